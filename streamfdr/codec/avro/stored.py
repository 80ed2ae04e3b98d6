"""Turns the Avro records of an output topic into the JSON that would have been written."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgspec

from streamfdr.codec.avro import answer_schema
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import (
    NO_REGISTRY,
    Schema,
    SchemaMissing,
    Schemas,
    is_installed,
    require_extra,
)
from streamfdr.errors import Untestable
from streamfdr.events import Headers

if TYPE_CHECKING:
    from streamfdr.codec.avro.read import AvroReader

_OUR_SCHEMAS = [Schema("avro", (text.encode(),)) for text in answer_schema.VERSIONS]


class AvroAnswers:
    """Reads one policy's, whatever `output_format` is now, since that may change in an epoch.

    If the registry has forgotten a schema or is no longer named, ours are tried. Answers that
    were overlooked would be given again after a rebuild.
    """

    def __init__(self, policy: str, schemas: Schemas, subject: str | None = None) -> None:
        self._schemas, self._subject = schemas, subject
        self._claim = msgspec.json.encode({"policy": policy})
        self._beginning = _avro_text(policy)
        self._readers: dict[bytes, list[AvroReader]] = {}

    def as_json(self, value: bytes, headers: Headers | None) -> bytes:
        """Any other record comes back unchanged. Raises `SchemaMissing` during an outage."""
        if value.startswith(b'{"'):  # even with a schema's header, which an earlier release copied
            return value
        prefix, body = framing.split(value, headers)
        if prefix is None:
            return value
        ours = body.startswith(self._beginning)
        if ours and not self._readers.get(prefix):
            require_extra("avro")
        for reader in self._readers_for(prefix):
            with suppress(Untestable, ValueError, TypeError):
                return msgspec.json.encode(_as_in_json(reader.read(body)))
        return self._claim if ours else value

    def _readers_for(self, prefix: bytes) -> "list[AvroReader]":
        if prefix not in self._readers and is_installed("avro"):
            from streamfdr.codec.avro.read import AvroReader

            schemas, self._readers[prefix] = self._possible_schemas(prefix), []
            with suppress(ValueError):
                self._readers[prefix] = [AvroReader(x) for x in schemas if x.format == "avro"]
        return self._readers.get(prefix, [])

    def _possible_schemas(self, prefix: bytes) -> list[Schema]:
        try:
            return [self._schemas.by_id(framing.schema_id(prefix), self._subject)]
        except SchemaMissing as error:
            if error.reason == "unknown_schema" or self._schemas is NO_REGISTRY:
                return _OUR_SCHEMAS
            raise


def _avro_text(text: str) -> bytes:
    """A string of under 8,192 bytes, as Avro writes it."""
    data = text.encode()
    high, low = divmod(2 * len(data), 128)
    return bytes([low | 128, high] if high else [low]) + data


def _as_in_json(record: dict[str, Any]) -> dict[str, Any]:
    columns = record.pop("columns", None)
    fields = record | (columns or {})
    if isinstance(data := fields.get("data"), list):
        fields["data"] = list(map(msgspec.json.decode, data))
    elif data is not None:
        fields["data"] = msgspec.json.decode(data)
    always = ("id", "wealth")
    return {name: x for name, x in fields.items() if x is not None or name in always}
