"""What the schema in Kafka Connect's envelope says about its payload."""

import base64
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from streamfdr.codec.json import document
from streamfdr.codec.json.document import ENVELOPE, PAYLOAD
from streamfdr.codec.meaning import Edit, Meaning, Paths, each, is_zero
from streamfdr.codec.registry import framing

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"


def read(value: Any, paths: Paths) -> tuple[dict[str, Any], Meaning]:
    """Like `document.parse`, with the meaning that it has applied."""
    if not isinstance(value, bytes):
        return document.parse(value, paths.read), Meaning()
    whole = document.parse(value, [PAYLOAD])
    event, meaning = document.without_envelope(whole, paths.read), Meaning()
    if whole.keys() != ENVELOPE or not (b'"default"' in value or b'Decimal"' in value):
        return event, meaning
    if isinstance(schema := whole["schema"], dict):
        root = {"fields": [schema | {"field": PAYLOAD}]} if event is whole else schema
        meaning = _meaning(root, paths)
    return meaning.apply([event])[0], meaning


def rewrapped(event: dict[str, Any], given: bytes, copies: Mapping[str, str]) -> dict[str, Any]:
    """The event, back in any envelope that it came in. `copies` has the source of new fields."""
    if b'"schema"' not in given or PAYLOAD in event:
        return event
    whole = document.parse(given, [PAYLOAD])
    if whole.keys() != ENVELOPE or not isinstance(schema := whole["schema"], dict):
        return event
    if not isinstance(fields := schema.get("fields"), list):
        return event
    added = [x | {"field": new} for new, old in copies.items() for _, x in _fields_at(schema, old)]
    return {"schema": schema | {"fields": fields + added}, PAYLOAD: event}


def _meaning(root: dict[str, Any], paths: Paths) -> Meaning:
    meaning = Meaning()
    for path in paths.numbers:
        for keys, field in _fields_at(root, path):
            default = field.get("default")
            if _items(field).get("name") in (_DECIMAL, _VARIABLE_DECIMAL):
                convert = each(partial(_decimal, _items(field)))
                meaning.edits.append(Edit(keys, convert))
                default = convert(default)
            if path in paths.claims and is_zero(default):
                meaning.doubt_zero(path, keys, "")  # None could change the length of a bundle
    return meaning


def _fields_at(schema: dict[str, Any], path: str) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """The keys that lead to a path, and the schema there. A flattened name has dots in it."""
    head, _, rest = path.partition(".")
    fields = _items(schema).get("fields")
    for field in fields if isinstance(fields, list) else ():
        name = field.get("field") if isinstance(field, dict) else None
        if name == path:
            yield [path], field
        elif name == head:
            yield from (([head, *keys], inner) for keys, inner in _fields_at(field, rest))


def _items(schema: dict[str, Any]) -> dict[str, Any]:
    return items if isinstance(items := schema.get("items"), dict) else schema


def _decimal(schema: dict[str, Any], value: Any) -> Any:
    """With `decimal.format: NUMERIC` it is a number already."""
    try:
        if isinstance(value, dict):
            text, scale = value["value"], value["scale"]
        else:
            text, scale = value, schema["parameters"]["scale"]
        return framing.decimal(base64.b64decode(text, validate=True), int(scale))
    except (LookupError, TypeError, ValueError, OverflowError):
        return value
