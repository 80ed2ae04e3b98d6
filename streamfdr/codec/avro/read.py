"""One Avro record to a plain document: dicts, lists, text, numbers, booleans and None."""

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from io import BytesIO
from typing import Any
from uuid import UUID

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS
from fastavro.schema import SchemaParseException

from streamfdr.codec.avro.expansion import Expansion
from streamfdr.codec.avro.fields import WRITTEN, Fields
from streamfdr.codec.meaning import Meaning, Paths
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Schema
from streamfdr.errors import Untestable

_OURS = "streamfdr"  # a logical type, by which fastavro hands us a value to convert
_FIRST_DAY = date(1970, 1, 1).toordinal()
_BIG_DECIMAL = parse_schema(
    {
        "type": "record",
        "name": "BigDecimal",
        "fields": [{"name": "unscaled", "type": "bytes"}, {"name": "scale", "type": "int"}],
    }
)


def _bytes(data: bytes, schema: dict[str, Any], _: Any) -> Any:
    if "scale" in schema:
        return framing.decimal(data, schema["scale"])
    if schema.get("form") == "uuid" and len(data) == 16:
        return str(UUID(bytes=data))
    if schema.get("form") == "big-decimal":
        with suppress(EOFError, LookupError, ValueError, OverflowError):
            number: Any = schemaless_reader(BytesIO(data), _BIG_DECIMAL)
            return framing.decimal(**number)
    return framing.as_text(data)


def _date(days: int, *_: Any) -> str:
    """As text, since a number would be taken for seconds."""
    day = _FIRST_DAY + days
    return date.fromordinal(day).isoformat() if 0 < day <= date.max.toordinal() else f"day {days}"


_CONVERTERS: dict[str, Any] = {"bytes": _bytes, "fixed": _bytes, "int": _date}
LOGICAL_READERS.update({f"{kind}-{_OURS}": convert for kind, convert in _CONVERTERS.items()})


class AvroReader:
    """Reads the records of one schema. Raises `ValueError` if the schema is not valid.

    `earlier` is for records that version 1 or 2 of the rules decided.
    """

    def __init__(self, schema: Schema, paths: Paths | None = None, earlier: bool = False) -> None:
        named: dict[str, Any] = {}
        try:
            for part in schema.parts:
                parsed: Any = parse_schema(_simplified(json.loads(part), earlier), named)
            for kind in named.values():
                if "symbols" in kind:
                    kind["symbols"][:] = kind[WRITTEN]
            fields = Fields(parsed, named, earlier)
            self._meaning = fields.meaning(paths, schema.encryption) if paths else Meaning()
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

    def meaning(self, body: bytes) -> Meaning:
        return self._meaning

    def read(self, body: bytes) -> dict[str, Any]:
        return self._meaning.apply([self._as_written(body)])[0]

    def read_all(self, bodies: Sequence[bytes]) -> list[dict[str, Any]] | None:
        """Only the edits are quicker in bulk."""
        with suppress(Untestable):
            if self._meaning.edits:
                return self._meaning.apply(list(map(self._as_written, bodies)))
        return None

    def _as_written(self, body: bytes) -> dict[str, Any]:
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
        return document


def _mismatch(cause: str) -> Untestable:
    return Untestable(
        "malformed", f"The record {cause}, or was not written with the Avro schema that it names."
    )


def _simplified(schema: Any, earlier: bool) -> Any:
    """Only what reading needs, with our logical type in place of Avro's own.

    Those would fail on an odd value in a field that nobody reads, and so would a bad default.
    A timestamp stays a number.
    """
    if isinstance(schema, list):
        return [_simplified(branch, earlier) for branch in schema]
    if not isinstance(schema, dict):
        return {"type": "bytes", "logicalType": _OURS} if schema == "bytes" else schema
    kind, logical = schema["type"], schema.get("logicalType")
    if not isinstance(kind, str):
        return _simplified(kind, earlier)
    if schema.get("connect.name") == "io.debezium.time.Date":  # which has no logical type
        logical = "date"
    kept = {key: schema[key] for key in ("name", "namespace", "size") if key in schema}
    kept |= {key: _simplified(schema[key], earlier) for key in ("items", "values") if key in schema}
    if "fields" in schema:
        kept["fields"] = [
            {"name": x["name"], "type": _simplified(x["type"], earlier), WRITTEN: x}
            for x in schema["fields"]
        ]
    if "symbols" in schema:  # Java takes letters that fastavro does not, so it gets them later
        kept[WRITTEN] = symbols = list(map(str, schema["symbols"]))
        kept["symbols"] = [f"s{number}" for number in range(len(symbols))]
    if kind in ("bytes", "fixed") or (kind, logical) == ("int", "date"):
        kept["logicalType"] = _OURS
        if logical == "decimal":
            kept["scale"] = int(schema.get("scale", 0))
        elif not earlier:
            kept["form"] = logical
    elif kind not in ("record", "error", "enum", "array", "map"):
        return kind
    return kept | {"type": kind}
