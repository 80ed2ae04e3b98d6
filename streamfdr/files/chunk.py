"""Consecutive rows of a file as columns. Every kind of file is read into this."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from msgspec import Struct
from msgspec.json import encode

from streamfdr.codec.json.flat import FlatRecords
from streamfdr.codec.records import Records
from streamfdr.engine.runs import same
from streamfdr.files.numbers import Numbers

CHUNK_ROWS = 4096


class Chunk(Struct):
    """Each column has an entry for each record. None stands for an absent value."""

    lines: Sequence[int]  # 0 for a record that we added: a close_batch, or a copy of a tick
    cells: list[Sequence[str]]  # the file's own columns; for JSON lines, one with the lines
    fields: dict[str, list[Any]]  # the events, by the names under which a policy looks for them
    given: list[bytes | None]  # a record to send as it stands, in place of one made of `fields`
    problems: list[str | None]  # why a row is no event; its record then becomes a dead letter
    keys: Sequence[bytes | None] = ()
    partitions: Sequence[int] = ()
    offsets: Sequence[int] = ()
    bundled: Sequence[int | None] = ()  # how many tests each record has that is a bundle, if any is

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, name: str | None) -> list[Any]:
        return self.fields.get(name or "") or same(None, len(self))

    def take(self, rows: Sequence[int]) -> "Chunk":
        """These rows, in this order. The row -1 is a blank one."""
        has_blank, getter = -1 in rows, itemgetter(*rows, 0, 0)  # which then always gives a tuple

        def pick(column: Sequence[Any], blank: Any = None) -> Any:
            if isinstance(column, Numbers):
                return column.take(rows)
            if column and column[0] is blank and column.count(blank) == len(column):
                return [blank] * len(rows)
            return list(getter([*column, blank] if has_blank else column)[:-2]) if column else []

        rest: Any = (
            self.given,
            self.problems,
            self.keys,
            self.partitions,
            self.offsets,
            self.bundled,
        )
        return Chunk(
            pick(self.lines, 0),
            [pick(column, "") for column in self.cells],
            {name: pick(column) for name, column in self.fields.items()},
            *[pick(x) for x in rest],
        )

    def unbundled(self) -> "Chunk":
        """A row for each test, with its part of its bundle's `fields`. It is not for sending."""
        if not self.bundled:
            return self
        tests = [(row, x) for row, count in enumerate(self.bundled) for x in range(count or 1)]
        rows = self.take([row for row, _ in tests])
        for column in rows.fields.values():
            for at, (_, index) in enumerate(tests):
                if isinstance(value := column[at], list) and 0 < len(value) == rows.bundled[at]:
                    column[at] = value[index]
        return rows

    def reject(self, row: int, problem: str, cells: Sequence[str] = ()) -> None:
        """Make a row unusable. Its record is a list of its cells, which loses nothing."""
        self.problems[row] = problem
        self.given[row] = encode(cells or [column[row] for column in self.cells])
        for name, column in self.fields.items():
            if not isinstance(column, list):
                column = self.fields[name] = list(column)
            column[row] = None

    def values(self) -> Sequence[bytes]:
        """The records' values, as JSON. They are encoded only if somebody reads them."""
        made = FlatRecords(self.fields, len(self))
        if self.given.count(None) == len(self):
            return made
        pairs = zip(self.given, self.given if all(self.given) else made, strict=True)
        return [given or other or b"" for given, other in pairs]

    def records(self, timestamp: int) -> Records:
        headers, timestamps = same(None, len(self)), same(timestamp, len(self))
        return Records(self.offsets, self.values(), self.keys, headers, timestamps)
