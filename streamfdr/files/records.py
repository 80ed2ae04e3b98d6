"""Reads a file as the records of a topic. `replay`, `send` and `demo` all use this.

with EventFile("tests.csv", RequiredColumns.by(policy)) as file:
    for chunk in file.chunks():
        for record in chunk: ...
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain, islice
from typing import Any, Self

from msgspec import Struct

from streamfdr.codec.layout import find
from streamfdr.errors import InputError
from streamfdr.events import MAX_RECORD_BYTES
from streamfdr.files import jsonl
from streamfdr.files.batches import BatchCloser
from streamfdr.files.cells import NumberedLines
from streamfdr.files.columns import RequiredColumns, listed
from streamfdr.files.lines import Lines
from streamfdr.files.rows import Row
from streamfdr.files.spellings import SpellingCheck
from streamfdr.files.table import Table

HEAD_LINES = 1000  # the start of a file, from which its format is detected
HEAD_BYTES = 1 << 18
CHUNK_RECORDS = 4096
CHUNK_BYTES = 1 << 21


class Record(Struct, gc=False):
    """A record as `send` would write it, with the row of the file that it came from."""

    partition: int
    offset: int
    key: bytes | None
    value: bytes
    row: Row | None  # None for a record that we added: a close_batch, or a copy of a tick


class EventFile:
    """An open table or JSON lines file, read in chunks of records.

    `key` names the column of record keys. With several partitions, it defaults to the id column.
    """

    def __init__(
        self, path: str, required: RequiredColumns, partitions: int = 1, key: str | None = None
    ) -> None:
        if required.family == "key" and key is None:
            raise InputError("The policy has `family: key`. Name the keys' column with --key.")
        self._required = required
        self._offsets = [0] * partitions
        self.rows = 0
        with ExitStack() as stack:
            self.lines = stack.enter_context(closing(Lines(path)))
            self.source = _source(self.lines, required, key)
            self.columns = self.source.columns
            roles = self.columns.roles
            if key is None and partitions > 1 and "id" in roles:
                roles["key"] = roles["id"]
                self.columns.notes.append(f"Records are keyed by {roles['id']!r}.")
            self.closes_batches = (
                required.closes_batches
                and "batch" in roles
                and not self.source.has_types
                and not self._has_types_later(path)
            )
            family = roles.get("key" if required.family == "key" else "family")
            named = {"family": family, "batch": roles.get("batch")}
            self._spelling_checks = [
                SpellingCheck(role, name) for role, name in named.items() if name
            ]
            # Read the first chunk now, so that most bad files fail before a rule is compiled.
            rest = self._read_chunks()
            self._chunks = chain(list(islice(rest, 1)), rest)
            self.close = stack.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _has_types_later(self, path: str) -> bool:
        """Whether any line of a JSON lines file has a `type`, which no header can tell us.

        A pipe cannot be read twice, so only its first lines count.
        """
        if isinstance(self.source, Table) or self.lines.size is None:
            return False
        with closing(Lines(path)) as lines:
            rows = _source(lines, self._required, None)
            return any(find(row.event, self._required.fields.type) is not None for row in rows)

    @property
    def notes(self) -> list[str]:
        """How the file was read. Complete once it has been read to its end."""
        notes = list(self.columns.notes)
        if self.lines.text.used_windows_1252:
            notes.append("Text that is not UTF-8 is read as Windows-1252.")
        if self.columns.unused:
            notes.append(f"Unused columns: {listed(self.columns.unused)}.")
        return notes

    @property
    def warnings(self) -> list[str]:
        return self.columns.warnings + [x.warning for x in self._spelling_checks if x.warning]

    def kind(self, row: Row) -> Any:
        """The row's event type."""
        column = self.columns.roles.get("type", self._required.fields.type)
        return find(row.event, column) or "test"

    def chunks(self) -> Iterator[list[Record]]:
        return self._chunks

    def _read_chunks(self) -> Iterator[list[Record]]:
        chunk: list[Record] = []
        size = 0
        for record in self._records():
            chunk.append(record)
            size += len(record.value) + (len(record.row.cells) if record.row else 0)
            if len(chunk) == CHUNK_RECORDS or size > CHUNK_BYTES:
                yield chunk
                chunk, size = [], 0
        if chunk:
            yield chunk

    def _records(self) -> Iterator[Record]:
        partitions = len(self._offsets)
        if partitions > 1:
            from confluent_kafka import murmur2  # slow to import, and most replays do without
        key_column = self.columns.roles.get("key")
        batches = BatchCloser(self._required, self.columns.roles) if self.closes_batches else None
        for row in self.source:
            key = _key(find(row.event, key_column)) if key_column else None
            if len(row.value) > MAX_RECORD_BYTES:
                raise self.lines.error(
                    row.line,
                    "as a record, this row is over the limit of 1 MiB. Leave out its large cells.",
                )
            partition = 0
            if partitions > 1:
                partition = self.rows % partitions if key is None else murmur2(key, partitions)
            self.rows += 1
            for check in self._spelling_checks:
                check.add(row)
            if batches and (closing_record := batches.close_before(partition, key, row)):
                yield self._record(*closing_record)
            yield self._record(partition, key, row.value, row)
            if partitions > 1 and key is None and self.kind(row) == "tick":
                others = (other for other in range(partitions) if other != partition)
                yield from (self._record(other, None, row.value) for other in others)
        if batches:
            yield from (self._record(*closing_record) for closing_record in batches.close_all())

    def _record(
        self, partition: int, key: bytes | None, value: bytes, row: Row | None = None
    ) -> Record:
        offset = self._offsets[partition]
        self._offsets[partition] = offset + 1
        return Record(partition, offset, key, value, row)


def _source(lines: Lines, required: RequiredColumns, key: str | None) -> Table | jsonl.JsonLines:
    rest = iter(lines)
    head = _head(rest)
    if not any(line.strip() for _, line in head):
        raise InputError(f"{lines.name} is empty. It needs a header and rows, or JSON lines.")
    reader = jsonl.JsonLines if jsonl.is_json(head) else Table
    return reader(lines, head, rest, required, key)


def _head(lines: NumberedLines) -> list[tuple[int, str]]:
    head = []
    size = 0
    for number, line in lines:
        head.append((number, line))
        size += len(line)
        if number >= HEAD_LINES or (size > HEAD_BYTES and number >= 3):
            break
    return head


def _key(value: Any) -> bytes | None:
    return None if value is None or value == "" else str(value).encode(errors="backslashreplace")
