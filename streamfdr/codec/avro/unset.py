"""Finds a p-value that Avro's writer may have filled in.

A serializer writes a field's default if the producer gives no value, and so does Connect for a
null. If that default is 0, an unset p-value arrives as the strongest that there is.
"""

from typing import Any

from streamfdr.codec.layout import find


def defaults_to_zero(schema: Any, path: str, named: dict[str, Any]) -> bool:
    """Whether the field at a path can get 0 from a default, in any branch of a union.

    `schema` is as the registry has it. `named` has its records, by the last part of their names.
    """
    if isinstance(schema, list):
        return any(defaults_to_zero(branch, path, named) for branch in schema)
    if isinstance(schema, str):
        records = named.get(schema.rpartition(".")[2], ())
        return any(defaults_to_zero(record, path, named) for record in records)
    if "fields" not in schema:
        inner = schema.get("items", schema["type"])
        return defaults_to_zero(inner, path, named)
    head, _, rest = path.partition(".")
    for field in schema["fields"]:
        if field["name"] == head:
            filled = find({head: field.get("default")}, path)
            return _is_zero(filled) or bool(rest and defaults_to_zero(field["type"], rest, named))
    return False


def records_in(schema: Any, found: dict[str, Any]) -> dict[str, Any]:
    """`found`, with each record that a schema defines."""
    if isinstance(schema, list):
        for part in schema:
            records_in(part, found)
    elif isinstance(schema, dict):
        if "fields" in schema:
            found.setdefault(schema["name"].rpartition(".")[2], []).append(schema)
        records_in([schema.get(key) for key in ("type", "fields", "items", "values")], found)
    return found


def blank_zero(value: Any, path: str) -> None:
    """Replace a 0 with empty text at a path, which in a bundle may lead through a list."""
    head, _, rest = path.partition(".")
    for item in value if isinstance(value, list) else (value,):
        if not isinstance(item, dict):
            continue
        if rest:
            blank_zero(item.get(head), rest)
        elif item.get(head) in (0, "0", "0.0"):
            item[head] = ""


def _is_zero(default: Any) -> bool:
    """A decimal's default is its bytes, as text."""
    is_decimal_zero = isinstance(default, str) and set(default) == {"\0"}
    return is_decimal_zero or default in (0, "0", "0.0")
