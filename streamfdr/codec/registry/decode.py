"""Avro and Protobuf records to plain documents, which are then read as JSON's are."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from streamfdr.codec import sizes
from streamfdr.codec.json import document
from streamfdr.codec.layout import Layout
from streamfdr.codec.records import Records
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Schema, SchemaMissing, Schemas
from streamfdr.config.settings import Policy
from streamfdr.engine.state.as_decided import RejectedRanges
from streamfdr.errors import Untestable
from streamfdr.events import MAX_RECORD_BYTES, TICK_HEADER


class Reader(Protocol):
    """Turns the bytes after one schema's prefix into documents."""

    def read(self, body: bytes) -> dict[str, Any]:
        """Raises `Untestable`."""

    def read_all(self, bodies: Sequence[bytes]) -> list[dict[str, Any]] | None:
        """What `read` gives for each; or None, to have them read one at a time."""


class _WrongFormat(NamedTuple):
    """The `Reader` for a schema of another format than the policy's."""

    message: str

    def read(self, body: bytes) -> dict[str, Any]:
        raise Untestable("malformed", self.message)

    def read_all(self, bodies: Sequence[bytes]) -> None:
        return None


class Blocked(NamedTuple):
    """The first of some records that cannot be processed until a schema is at hand."""

    row: int
    error: SchemaMissing
    schema_id: str | None = None  # None if it is the answers' schema that is missing


class RegistryRecords:
    """Reads one partition's records, each with the schema that it was written with."""

    def __init__(
        self, policy: Policy, index: int, layout: Layout, schemas: Schemas, rejected: RejectedRanges
    ) -> None:
        self._policy, self._index, self._layout = policy, index, layout
        self._format = policy.rules.format
        self._schemas, self._rejected = schemas, rejected
        self._readers: dict[bytes, Reader] = {}  # by prefix
        self._unusable: dict[bytes, str] = {}  # why a schema that was fetched gives no reader

    def blocked(self, records: Records) -> Blocked | None:
        """Get the schemas that these records need, up to the first that is missing."""
        prefixes, _ = framing.split_all(records)
        return self._load(prefixes, self._unread(records, prefixes))

    def documents(self, records: Records) -> list[Any]:
        """For each record a dict, an `Untestable`, or None for a tombstone.

        Raises `SchemaMissing` if `blocked` would not return None.
        """
        prefixes, bodies = framing.split_all(records)
        unread = self._unread(records, prefixes)
        if blocked := self._load(prefixes, unread):
            place = f"partition {self._index}, offset {records.offsets[blocked.row]}"
            raise blocked.error.saying(f"Cannot read {place}. {blocked.error}")
        readers: dict[Any, Reader] = self._readers
        alike = not unread and len(set(prefixes)) == 1
        if alike and (regular := readers[prefixes[0]].read_all(bodies)):
            return regular
        documents: list[Any] = []
        for row, (prefix, body) in enumerate(zip(prefixes, bodies, strict=True)):
            try:
                documents.append(unread[row] if row in unread else readers[prefix].read(body))
            except Untestable as error:
                documents.append(error.detached())
        return documents

    def _load(self, prefixes: Sequence[bytes | None], unread: dict[int, Any]) -> Blocked | None:
        if self._readers.keys() >= set(prefixes):
            return None
        for row, prefix in enumerate(prefixes):
            if prefix and prefix not in self._readers and row not in unread:
                try:
                    self._readers[prefix] = self._reader(prefix)
                except SchemaMissing as error:
                    return Blocked(row, error.saying(str(error)), framing.schema_id(prefix))
        return None

    def _reader(self, prefix: bytes) -> Reader:
        schema_id = framing.schema_id(prefix)
        if prefix not in self._unusable:
            try:
                return self._build_reader(schema_id, self._schemas.by_id(schema_id))
            except ValueError as error:
                self._unusable[prefix] = " ".join(str(error).split())[:300].rstrip(".")
        # Another version of the library may take the schema, so its records are no dead letters.
        why = self._unusable[prefix]
        raise SchemaMissing("unknown_schema", f"The schema {schema_id} cannot be used: {why}.")

    def _build_reader(self, schema_id: str, schema: Schema) -> Reader:
        if schema.format != self._format:
            return _WrongFormat(
                f"The record's schema, {schema_id}, is for {schema.format}, and the policy has "
                f"`format: {self._format}`. Change one of them."
            )
        if self._format == "avro":
            from streamfdr.codec.avro.read import AvroReader

            path = self._policy.rules.fields.p_value
            names = {path, self._layout.old_names.get(path, path)}
            return AvroReader(schema, [name for name in names if name in self._layout.all_paths])
        from streamfdr.codec.protobuf.read import ProtobufReader

        return ProtobufReader(schema, self._policy, self._layout)

    def _unread(self, records: Records, prefixes: Sequence[bytes | None]) -> dict[int, Any]:
        """By row, what stands for each record that needs no schema."""
        found: dict[int, Any] = {}
        if None in prefixes or sizes.longest(records.values) > MAX_RECORD_BYTES:
            for row, value in enumerate(records.values):
                if value is None:
                    is_tick = TICK_HEADER in (records.headers[row] or ())
                    found[row] = {self._policy.rules.fields.type: "tick"} if is_tick else None
                elif len(value) > MAX_RECORD_BYTES:
                    found[row] = document.too_large(value)
                elif prefixes[row] is None:
                    found[row] = self._unframed(value)
        for entry in self._rejected.ranges:
            first, end = (bisect_left(records.offsets, x) for x in (entry.first, entry.last + 1))
            for row, prefix in enumerate(prefixes[first:end], first):
                if prefix and entry.schema_id in (None, schema_id := framing.schema_id(prefix)):
                    found.setdefault(row, _rejected(schema_id))
        return found

    def _unframed(self, value: bytes) -> Untestable:
        cause = "looks like JSON" if value.lstrip().startswith(b"{") else "names no schema"
        return Untestable(
            "malformed",
            f"The record {cause}, and the policy has `format: {self._format}`. Send it with a "
            "schema registry's serializer.",
        )


def _rejected(schema_id: str) -> Untestable:
    return Untestable(
        "unknown_schema",
        f"The record has the schema {schema_id}, and is listed in `rejected_records`. If it is a "
        "real test, send it again with a schema that the registry has.",
    )
