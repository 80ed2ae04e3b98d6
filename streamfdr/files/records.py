"""A file or a frame as the records of a topic, in chunks of columns.

`replay`, `send`, `demo` and `streamfdr.decide` all read through this.
"""

from collections.abc import Iterator
from itertools import chain, islice, tee
from operator import itemgetter
from typing import Any

import numpy as np
from msgspec.json import encode

from streamfdr.engine.runs import same
from streamfdr.errors import InputError
from streamfdr.events import MAX_RECORD_BYTES
from streamfdr.files import experiments, jsonl, typed
from streamfdr.files.batches import Added, CloseAfterLastRow, CloseAtNextBatch
from streamfdr.files.cells import Codes
from streamfdr.files.chunk import CHUNK_ROWS, Chunk
from streamfdr.files.columns import NEED_NO_VALUE, RequiredColumns, listed, no_values
from streamfdr.files.file_warnings import ValueCheck
from streamfdr.files.numbers import Numbers
from streamfdr.files.order import SAMPLE
from streamfdr.files.overlap import starts_and_ends
from streamfdr.files.spellings import SpellingCheck
from streamfdr.files.table import Table
from streamfdr.procedures import modes

Source = Table | jsonl.JsonLines | typed.TypedTable


class EventTable:
    """Gives a source's rows their keys, partitions and offsets, and adds the events they imply.

    It checks all the rows before it gives any, except those of a pipe or a frame that need not be
    kept.
    """

    _is_streamed = False  # whether somebody may act on some rows' results before the last is read

    def __init__(
        self, source: Source, required: RequiredColumns, name: str, partitions: int = 1
    ) -> None:
        self.source, self.columns, self.name = source, source.columns, name
        self._required = required
        self.rows = 0
        self.has_starts = self._has_results = False
        self.has_retractions = False  # among the rows that have been checked
        self.has_spans = "start" in (roles := self.columns.roles)  # each row is a whole test
        self._offsets = [0] * partitions
        self._placed = self._checked = 0
        self._checked_ahead = False
        if self.has_spans and "type" in roles:
            raise InputError(
                f"{name} has a column {roles['type']!r}, but with `start` and `end` each row is a "
                "whole test. If that column means something else, add --field type=none."
            )
        self.keyed_by_id = "key" not in roles and partitions > 1 and "id" in roles
        if self.keyed_by_id:
            roles["key"] = roles["id"]
            self.columns.notes.append(f"Records are keyed by {roles['id']!r}.")
        self.closes_batches = required.closes_batches and "batch" in roles and not self.has_types()
        named = {"family": "key" if required.family == "key" else "family", "batch": "batch"}
        self._values = [
            ValueCheck(x, self.columns, required) for x in ("p_value", "e_value") if x in roles
        ][:1]
        self._watchers: list[ValueCheck | SpellingCheck] = [*self._values]
        self._watchers += [SpellingCheck(what, roles[x]) for what, x in named.items() if x in roles]
        self.looks = None
        if required.of_arms and required.default_type == "look":
            self.looks = experiments.LookCheck(required.of_arms)
        # In JSON lines, values may come far later than the first lines, which give the header.
        self._lacks_values = not isinstance(source, jsonl.JsonLines) and not (
            required.evidence_columns(self.columns.header)
        )
        # Most files that we refuse are so refused before any rule has been loaded.
        rest = self._read_chunks()
        self._chunks = chain(list(islice(rest, 1)), rest)

    def where(self, line: int) -> str:
        return f"{'row' if isinstance(self.source, typed.TypedTable) else 'line'} {line}"

    def has_types(self) -> bool:
        return "type" in self.columns.roles

    @property
    def may_retract(self) -> bool:
        """Whether any row is a `retract`, or one that is yet to come from a pipe could be."""
        return self.has_retractions or (not self._checked_ahead and "type" in self.columns.roles)

    @property
    def notes(self) -> list[str]:
        """How the rows were read. Complete once they have been read to their end."""
        used = {*self.columns.sources.values(), *self.columns.roles.values()}
        unused = [name for name in self.columns.header if name not in used]
        return self.columns.notes + [f"Unused columns: {listed(unused)}."] * bool(unused)

    @property
    def warnings(self) -> list[str]:
        found = [x for watcher in self._watchers for x in watcher.warnings()]
        return self.columns.warnings + found + (self.looks.warnings() if self.looks else [])

    def types(self, chunk: Chunk) -> list[Any]:
        """Each row's type of event; None where it has the default."""
        return chunk.column(self._required.fields.type)

    def chunks(self) -> Iterator[Chunk]:
        return self._chunks

    def _read_chunks(self) -> Iterator[Chunk]:
        batches: CloseAfterLastRow | CloseAtNextBatch | None = None
        if self.closes_batches:
            overlap = self._required.mode is modes.MIXED
            closer = CloseAfterLastRow if overlap else CloseAtNextBatch
            batches = closer(self._required, self.columns.roles)
        previewing = batches if isinstance(batches, CloseAfterLastRow) else None
        ahead, chunks = self._readings(must_preview=bool(previewing))
        self._checked_ahead = ahead is not None
        for early in ahead or ():
            self._check(early)
            if previewing:
                previewing.preview(early)
        self._refuse_if_void(ended=True)
        chunk = None
        for chunk in chunks:
            if ahead is None:
                self._check(chunk)
                if self._is_streamed:
                    self._refuse_if_void()
            added = self._place(chunk) + (list(batches.closed_before(chunk)) if batches else [])
            yield self._numbered(_with_added(chunk, added, len(chunk)) if added else chunk)
        self._refuse_if_void(ended=True)
        if batches and chunk and (closers := batches.closed_at_end()):
            yield self._numbered(_with_added(chunk, [(0, closer) for closer in closers], 0))

    def _readings(self, must_preview: bool) -> tuple[Iterator[Chunk] | None, Iterator[Chunk]]:
        """The events twice, one reading after the other. The first is None if there is only one."""
        if not (must_preview or self._is_streamed or self.has_types() or self.looks):
            return None, self._events(self.source)
        ahead, again = tee(self._events(self.source))
        return ahead, again

    def _events(self, source: Source) -> Iterator[Chunk]:
        chunks: Iterator[Chunk] = map(self._within_limits, source.chunks(CHUNK_ROWS))
        if source is self.source:
            chunks = map(self._counted, chunks)
        if self._required.of_arms:
            chunks = (experiments.without_gaps(x, self._required, self.columns) for x in chunks)
        if self.has_spans:
            chunks = starts_and_ends(chunks, self._required, self.columns, CHUNK_ROWS)
        if self._required.fixed_size:
            chunks = (experiments.as_tests(chunk, self._required) for chunk in chunks)
        return map(self._keyed, chunks)

    def _check(self, chunk: Chunk) -> None:
        if self._lacks_values:
            rows = zip(self.types(chunk), chunk.problems, strict=True)
            if any(kind not in NEED_NO_VALUE and not problem for kind, problem in rows):
                raise no_values(self.columns.header, self._required, self.name)
        types = self.types(chunk)
        self.has_retractions |= "retract" in types
        self.has_starts |= "start" in types
        self._has_results |= "result" in types
        if self.looks:
            self.looks.add(chunk)
        for values in self._values if not self._checked else ():
            source, head = self.source, chunk.take(range(min(len(chunk), SAMPLE)))
            cells = source.output_cells(head) if isinstance(source, jsonl.JsonLines) else head.cells
            values.order.see_columns(source.header, cells)
        self._checked += len(chunk)
        tests = chunk.unbundled()
        for watcher in self._watchers:
            watcher.add(tests)

    def _refuse_if_void(self, ended: bool = False) -> None:
        is_late = self._is_streamed and self._placed > 0
        late = " Discard the decisions on its earlier rows." * is_late
        for values in self._values:
            # Tests that have a start may rightly send a result only once it is significant.
            whole = ended and not (self.has_starts or self._has_results)
            if refusal := values.refusal() or (whole and values.filtering()):
                raise InputError(f"{self.name} {refusal}{late}")
        if self.looks and (fault := self.looks.refusal(ended)):
            raise InputError(f"{self.name}, {self.where(fault[0])}, {fault[1]}{late}")

    def _counted(self, chunk: Chunk) -> Chunk:
        self.rows += len(chunk) + sum(count - 1 for count in chunk.bundled if count)
        return chunk

    def _within_limits(self, chunk: Chunk) -> Chunk:
        if self.has_spans and chunk.bundled:
            raise InputError(f"{self.name} has a bundle, whose tests cannot have starts and ends.")
        if _may_be_over_limit(chunk):
            for line, value in zip(chunk.lines, chunk.values(), strict=True):
                if len(value) > MAX_RECORD_BYTES:
                    raise InputError(
                        f"{self.name}, {self.where(line)}: as a record, this row is over the limit "
                        "of 1 MiB. Leave out its large cells."
                    )
        return chunk

    def _keyed(self, chunk: Chunk) -> Chunk:
        chunk.keys = same(None, len(chunk))
        if key := self.columns.roles.get("key"):
            names = self._keys_of_bundles(chunk, key) if chunk.bundled else chunk.column(key)
            chunk.keys = list(map(_key, names))
        return chunk

    def _place(self, chunk: Chunk) -> list[tuple[int, Added]]:
        """Give each row its partition. A tick with no key is copied to all the others."""
        count, first = len(self._offsets), self._placed
        self._placed += len(chunk)
        chunk.partitions = same(0, len(chunk))
        if count == 1:
            return []
        from confluent_kafka import murmur2  # slow to import

        chunk.partitions = [
            turn % count if key is None else murmur2(key, count)
            for turn, key in enumerate(chunk.keys, first)
        ]
        ticks = [i for i, x in enumerate(self.types(chunk)) if x == "tick" and not chunk.keys[i]]
        return [
            (row, (other, None, value))
            for row, value in zip(ticks, chunk.take(ticks).values(), strict=True)
            for other in range(count)
            if other != chunk.partitions[row]
        ]

    def _keys_of_bundles(self, chunk: Chunk, column: str) -> Iterator[Any]:
        """A bundle stays one record, so it has one key. Its ids cannot stand in for that."""
        for line, count, key in zip(chunk.lines, chunk.bundled, chunk.column(column), strict=True):
            if count is None or not isinstance(key, list):
                yield key
            elif self.keyed_by_id or not key:
                yield None
            elif len(set(map(_key, key))) == 1:
                yield key[0]
            else:
                raise InputError(
                    f"{self.name}, {self.where(line)}: the bundle's tests differ in {column!r}, "
                    "but a record has one key. Make a bundle for each key."
                )

    def _numbered(self, chunk: Chunk) -> Chunk:
        ends = self._offsets
        if len(ends) == 1:
            chunk.offsets, ends[0] = range(ends[0], ends[0] + len(chunk)), ends[0] + len(chunk)
            return chunk
        chunk.offsets = offsets = []
        for partition in chunk.partitions:
            offsets.append(ends[partition])
            ends[partition] += 1
        return chunk


def _may_be_over_limit(chunk: Chunk) -> bool:
    """JSON may spell a character with six bytes, and a record repeats the columns' names."""
    texts = [column for column in chunk.cells if not isinstance(column, Numbers | Codes)]
    room = MAX_RECORD_BYTES // 8 - sum(map(len, chunk.fields))
    room -= Codes.LONGEST * (len(chunk.cells) - len(texts))
    blocks = ([x[row : row + 1024] for x in texts] for row in range(0, len(chunk), 1024))
    return any(
        sum(len("".join(column)) for column in block) > room  # which is quicker to rule out
        and sum(max(map(len, column)) for column in block) > room
        for block in blocks
    )


def _with_added(chunk: Chunk, added: list[tuple[int, Added]], rows: int) -> Chunk:
    """The first `rows` rows, with each added record before the row that it names."""
    added = sorted(added, key=itemgetter(0))
    whole = chunk.take(np.insert(np.arange(rows), [row for row, _ in added], -1).tolist())
    whole.partitions, whole.keys = partitions, keys = list(whole.partitions), list(whole.keys)
    has_given = any(chunk.given)
    for earlier, (row, record) in enumerate(added):
        at = row + earlier
        partitions[at], keys[at], value = record
        if isinstance(value, bytes):
            whole.given[at] = value
        elif has_given:
            whole.given[at] = encode(value)
        else:  # or every record would have to be written as JSON, and read again
            for name, field in value.items():
                if name not in whole.fields:
                    whole.fields[name] = [None] * len(whole)
                whole.fields[name][at] = field
    return whole


def _key(value: Any) -> bytes | None:
    return None if value is None or value == "" else str(value).encode(errors="backslashreplace")
