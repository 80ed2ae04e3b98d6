"""What an Avro schema says about a policy's paths: aliases, defaults, enums and tags."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import UUID

from streamfdr.codec.layout import find
from streamfdr.codec.meaning import Edit, Meaning, Paths, each, is_zero, mark_rounded_zeros
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Encryption

WRITTEN = "streamfdr"  # under this key, a parsed field or enum has what the registry gave


class _Step(NamedTuple):
    """A field that a path leads through, or ends at."""

    keys: list[str]  # as the path spells them, up to this field
    rest: str
    record: str
    field: dict[str, Any]  # as it was written
    type: Any  # as it was parsed


class Fields:
    """The fields of a parsed schema. `earlier` is for versions 1 and 2 of the rules."""

    def __init__(self, schema: Any, named: dict[str, Any], earlier: bool) -> None:
        self._schema, self._named, self._earlier = schema, named, earlier

    def meaning(self, paths: Paths, encryption: Encryption) -> Meaning:
        meaning = Meaning()
        for path in paths.p_values if self._earlier else [*paths.named, *paths.copied]:
            steps = list(self._along(self._schema, path, []))
            for step in steps:
                if step.field["name"] != step.keys[-1]:
                    meaning.edits.append(Edit(step.keys, lambda x: x, step.field["name"]))
                tags = step.field.get("confluent:tags") or ()
                hidden = encryption.covers(f"{step.record}.{step.field['name']}", tags)
                if hidden and not step.rest and path in (*paths.read, *paths.compared):
                    meaning.encrypted.append(path)
            if path in paths.claims and any(map(_defaults_to_zero, steps)):
                meaning.doubt_zero(path, path.split("."), "" if self._earlier else None)
            for step in steps:
                for kind in () if step.rest or self._earlier else self._branches(step.type):
                    _read_type(meaning, paths, path, kind)
        return meaning

    def _along(self, schema: Any, path: str, before: list[str]) -> Iterator[_Step]:
        head, _, rest = path.partition(".")
        keys = [*before, head]
        for kind in self._branches(schema):
            if "values" in kind and rest and not self._earlier:
                yield from self._along(kind["values"], rest, keys)
            fields = kind.get("fields", ())
            found = [x for x in fields if x["name"] == head]
            if not (found or self._earlier):
                found = [x for x in fields if head in (x[WRITTEN].get("aliases") or ())]
            for field in found[:1]:
                yield _Step(keys, rest, kind["name"], field[WRITTEN], field["type"])
                if rest:
                    yield from self._along(field["type"], rest, keys)

    def _branches(self, schema: Any) -> Iterator[dict[str, Any]]:
        """The definitions that a value, or an item of it, may have."""
        if isinstance(schema, list):
            for branch in schema:
                yield from self._branches(branch)
        elif isinstance(schema, dict):
            yield from self._branches(schema["items"]) if "items" in schema else [schema]
        elif self._earlier:  # which did not tell namespaces apart
            yield from (x for name, x in self._named.items() if _short(name) == _short(schema))
        elif schema in self._named:
            yield self._named[schema]


def _read_type(meaning: Meaning, paths: Paths, path: str, kind: dict[str, Any]) -> None:
    if "symbols" in kind and path in paths.claims:
        meaning.read_symbols(paths, path, _short(kind["name"]), kind["symbols"], None)
    elif kind.get("scale") in (2, 3) and path in paths.p_values:
        meaning.edits.append(Edit(path.split("."), mark_rounded_zeros))
    elif kind.get("form") == "uuid" and path in paths.families:
        meaning.edits.append(Edit(path.split("."), each(_as_bytes)))


def _as_bytes(uuid: Any) -> Any:
    """A family's wealth is stored under its name, so every version must spell that alike."""
    with suppress(AttributeError, TypeError, ValueError):
        return framing.as_text(UUID(uuid).bytes)
    return uuid


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def _defaults_to_zero(step: _Step) -> bool:
    """A decimal's default is its bytes, as text. A `big-decimal` has a length before them."""
    default = find({"it": step.field.get("default")}, f"it.{step.rest}" if step.rest else "it")
    if isinstance(default, str) and "big-decimal" in str(step.field["type"]):
        return default.startswith("\2\0")
    return is_zero(default) or (isinstance(default, str) and set(default) == {"\0"})
