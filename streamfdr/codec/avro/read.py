"""One Avro record to a plain document: dicts, lists, text, numbers, booleans and None."""

import json
from collections.abc import Sequence
from datetime import date
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS
from fastavro.schema import SchemaParseException

from streamfdr.codec.avro import unset
from streamfdr.codec.avro.expansion import Expansion
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Schema
from streamfdr.errors import Untestable

_OURS = "streamfdr"  # a logical type, by which fastavro hands us a value to convert
_FIRST_DAY = date(1970, 1, 1).toordinal()


def _bytes(data: bytes, schema: dict[str, Any], _: Any) -> Any:
    return framing.decimal(data, schema["scale"]) if "scale" in schema else framing.as_text(data)


def _date(days: int, *_: Any) -> str:
    """As text, since a number would be taken for seconds."""
    day = _FIRST_DAY + days
    return date.fromordinal(day).isoformat() if 0 < day <= date.max.toordinal() else f"day {days}"


_CONVERTERS: dict[str, Any] = {"bytes": _bytes, "fixed": _bytes, "int": _date}
LOGICAL_READERS.update({f"{kind}-{_OURS}": convert for kind, convert in _CONVERTERS.items()})


class AvroReader:
    """Reads the records of one schema. Raises `ValueError` if the schema is not valid.

    At the paths `p_values`, a 0 that is the field's default is read as empty, and so absent.
    """

    def __init__(self, schema: Schema, p_values: Sequence[str] = ()) -> None:
        named: dict[str, Any] = {}
        try:
            parts = list(map(json.loads, schema.parts))
            for part in parts:
                parsed: Any = parse_schema(_simplified(part), named)
            records = unset.records_in(parts, {})
            self._unset = [x for x in p_values if unset.defaults_to_zero(parts[-1], x, records)]
            self._expansion = Expansion(parsed, named)
        except (SchemaParseException, LookupError, TypeError, RecursionError) as error:
            raise ValueError(f"it is not valid Avro ({error!r})") from None
        # fastavro parses a union or a bare name again for each record, and forgets references.
        # A record around it adds no bytes.
        self._schema = {
            "type": "record",
            "name": _OURS,
            "fields": [{"name": "value", "type": parsed}],
            "__fastavro_parsed": True,
            "__named_schemas": named,
        }

    def read(self, body: bytes) -> dict[str, Any]:
        stream = BytesIO(body)
        try:
            if self._expansion.is_possible:
                self._expansion.check(body)
            wrapped: Any = schemaless_reader(stream, self._schema)
        except Untestable:
            raise
        except UnicodeDecodeError:
            raise Untestable("malformed", "The record has text that is not UTF-8.") from None
        except (EOFError, LookupError, ValueError, OverflowError):
            raise _mismatch("is cut short or damaged") from None
        if stream.tell() != len(body):
            raise _mismatch("has bytes left over")
        document = wrapped["value"]
        if not isinstance(document, dict):
            raise Untestable("malformed", "The record is a single value. Send an Avro record.")
        for path in self._unset:
            unset.blank_zero(document, path)
        return document

    def read_all(self, bodies: Sequence[bytes]) -> None:
        """fastavro has no quicker way than one at a time."""


def _mismatch(cause: str) -> Untestable:
    return Untestable(
        "malformed", f"The record {cause}, or was not written with the Avro schema that it names."
    )


def _simplified(schema: Any) -> Any:
    """Only what reading needs, with our logical type in place of Avro's own.

    Those would fail on an odd value in a field that nobody reads, and so would a bad default.
    A timestamp stays a number.
    """
    if isinstance(schema, list):
        return list(map(_simplified, schema))
    if not isinstance(schema, dict):
        return {"type": "bytes", "logicalType": _OURS} if schema == "bytes" else schema
    kind, logical = schema["type"], schema.get("logicalType")
    if not isinstance(kind, str):
        return _simplified(kind)
    if schema.get("connect.name") == "io.debezium.time.Date":  # which has no logical type
        logical = "date"
    kept = {key: schema[key] for key in ("name", "namespace", "symbols", "size") if key in schema}
    kept |= {key: _simplified(schema[key]) for key in ("items", "values") if key in schema}
    if "fields" in schema:
        fields = schema["fields"]
        kept["fields"] = [{"name": x["name"], "type": _simplified(x["type"])} for x in fields]
    if kind in ("bytes", "fixed") or (kind, logical) == ("int", "date"):
        kept["logicalType"] = _OURS
        if logical == "decimal":
            kept["scale"] = int(schema.get("scale", 0))
    elif kind not in ("record", "error", "enum", "array", "map"):
        return kind
    return kept | {"type": kind}
