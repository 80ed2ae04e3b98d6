"""Avro and Protobuf records to plain documents, which are then read as JSON's are."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from streamfdr.codec import sizes
from streamfdr.codec.json import document
from streamfdr.codec.layout import Layout
from streamfdr.codec.meaning import Meaning, Paths
from streamfdr.codec.records import Records
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Encrypted, Schema, SchemaMissing, Schemas, subject_of
from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.state.as_decided import RejectedRanges, RulesVersion
from streamfdr.errors import Untestable
from streamfdr.events import MAX_RECORD_BYTES, TICK_HEADER


class Reader(Protocol):
    """Turns the bytes after one schema's prefix into documents."""

    def meaning(self, body: bytes) -> Meaning:
        """That of the record's type. `read` has applied it."""

    def read(self, body: bytes) -> dict[str, Any]:
        """Raises `Untestable`."""

    def read_all(self, bodies: Sequence[bytes]) -> list[dict[str, Any]] | None:
        """What `read` gives for each; or None, to have them read one at a time."""


class _WrongFormat(NamedTuple):
    """The `Reader` for a schema of another format than the policy's."""

    message: str

    def meaning(self, body: bytes) -> Meaning:
        return Meaning()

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
    """Reads one partition's records, each with its schema and its version of the rules."""

    def __init__(
        self,
        resolved: ResolvedPolicy,
        index: int,
        schemas: Schemas,
        version: RulesVersion,
        rejected: RejectedRanges,
    ) -> None:
        self._version = version
        self._earlier, self._present = (
            _Reading(resolved, index, schemas, rejected, earlier) for earlier in (True, False)
        )

    def blocked(self, records: Records) -> Blocked | None:
        """Get the schemas that these records need, up to the first that is missing."""
        for first, reading, part in self._parts(records):
            if blocked := reading.blocked(part):
                return blocked._replace(row=first + blocked.row)
        return None

    def documents(self, records: Records) -> list[Any]:
        """For each record a dict, an `Untestable`, or None for a tombstone.

        Raises `SchemaMissing` if `blocked` would not return None.
        """
        found: list[Any] = []
        for _, reading, part in self._parts(records):
            found += reading.documents(part)
        return found

    def meaning(self, record: Records) -> Meaning:
        """That of one record, for which `documents` has given a dict."""
        [(_, reading, _)] = self._parts(record)
        return reading.meaning(record)

    def _parts(self, records: Records) -> list[tuple[int, "_Reading", Records]]:
        cut = bisect_left(records.offsets, 3, key=self._version.at)
        if not cut:
            return [(0, self._present, records)]
        parts = [(0, self._earlier, records[:cut]), (cut, self._present, records[cut:])]
        return parts if cut < len(records) else parts[:1]


class _Reading:
    """`RegistryRecords` under the present rules, or under versions 1 and 2 if it is `earlier`."""

    def __init__(
        self,
        resolved: ResolvedPolicy,
        index: int,
        schemas: Schemas,
        rejected: RejectedRanges,
        earlier: bool,
    ) -> None:
        self._policy = policy = resolved.policy
        self._index, self._earlier = index, earlier
        self._paths = Paths(policy, Layout(resolved, revised=not earlier))
        self._format = policy.rules.format
        self._schemas, self._rejected = schemas, rejected
        self._subject = None if earlier else subject_of(policy.input)
        self._readers: dict[bytes, Reader] = {}  # by prefix
        self._unusable: dict[bytes, str] = {}  # why a schema that was fetched gives no reader
        self._encrypting: set[bytes] = set()  # the schemas that have a rule to encrypt fields

    def blocked(self, records: Records) -> Blocked | None:
        prefixes, bodies = framing.split_all(records)
        return self._load(prefixes, bodies, self._unread(records, prefixes))

    def meaning(self, record: Records) -> Meaning:
        prefix, body = framing.split(record.values[0], record.headers[0])
        return self._readers[prefix].meaning(body) if prefix else Meaning()

    def documents(self, records: Records) -> list[Any]:
        prefixes, bodies = framing.split_all(records)
        unread = self._unread(records, prefixes)
        if blocked := self._load(prefixes, bodies, unread):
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

    def _load(
        self, prefixes: Sequence[bytes | None], bodies: Sequence[bytes], unread: dict[int, Any]
    ) -> Blocked | None:
        if self._readers.keys() - self._encrypting >= set(prefixes):
            return None
        for row, prefix in enumerate(prefixes):
            if prefix and row not in unread:
                try:
                    if prefix not in self._readers:
                        self._readers[prefix] = self._reader(prefix)
                    if prefix in self._encrypting:
                        _require_plain(prefix, self._readers[prefix].meaning(bodies[row]))
                except SchemaMissing as error:
                    return Blocked(row, error.saying(str(error)), framing.schema_id(prefix))
        return None

    def _reader(self, prefix: bytes) -> Reader:
        if prefix not in self._unusable:
            try:
                schema = self._schemas.by_id(framing.schema_id(prefix), self._subject)
                return self._build_reader(prefix, schema)
            except ValueError as error:
                self._unusable[prefix] = " ".join(str(error).split())[:300].rstrip(".")
        # Another version of the library may take the schema, so its records are no dead letters.
        raise _unusable(prefix, self._unusable[prefix])

    def _build_reader(self, prefix: bytes, schema: Schema) -> Reader:
        if schema.format != self._format:
            return _WrongFormat(
                f"The record's schema, {framing.schema_id(prefix)}, is for {schema.format}, and "
                f"the policy has `format: {self._format}`. Change one of them."
            )
        if schema.encryption.payload and not self._earlier:
            raise _encrypted(prefix, "the whole record")
        if schema.encryption.rules and not self._earlier:
            self._encrypting.add(prefix)
        if self._format == "avro":
            from streamfdr.codec.avro.read import AvroReader

            return AvroReader(schema, self._paths, self._earlier)
        from streamfdr.codec.protobuf.read import ProtobufReader

        return ProtobufReader(schema, self._paths, self._earlier)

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


def _require_plain(prefix: bytes, meaning: Meaning) -> None:
    """An encrypted name differs in every record, and each new family would get fresh wealth."""
    if meaning.encrypted:
        raise _encrypted(prefix, f"`{meaning.encrypted[0]}`, which the policy reads")


def _encrypted(prefix: bytes, what: str) -> Encrypted:
    return Encrypted(
        "unknown_schema",
        f"The rules of the schema {framing.schema_id(prefix)} encrypt {what}, and a worker cannot "
        "decrypt.",
    )


def _unusable(prefix: bytes, why: str) -> SchemaMissing:
    message = f"The schema {framing.schema_id(prefix)} cannot be used: {why}."
    return SchemaMissing("unknown_schema", message)


def _rejected(schema_id: str) -> Untestable:
    return Untestable(
        "unknown_schema",
        f"The record has the schema {schema_id}, and is listed in `rejected_records`. If it is a "
        "real test, send it again with a schema that the registry has.",
    )
