"""A record once it has been read, alone and by column."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

from msgspec import Struct, structs

from streamfdr.engine.records import Headers
from streamfdr.events import Id

# The type of a tombstone or an unusable record. Like a tick, it can only move the clock.
NOTHING = "nothing"


class Event(Struct, gc=False):
    """None stands for a field that is absent, or that the policy does not read."""

    type: str
    id: Id | None
    family: str
    value: float
    weight: float | None
    features: list[float | None] | None
    batch: Id | None
    lag: int | None
    deadline: int | None
    time: int  # milliseconds; -1 where there is none
    data: bytes | None  # the `passthrough` fields, as JSON
    offset: int
    key: bytes | None
    headers: Headers | None


class Events(Struct):
    """A column for each field of `Event`, in the same order."""

    type: list[str]
    id: list[Any]
    family: list[Any]
    value: list[Any]
    weight: list[Any]
    features: list[Any]
    batch: list[Any]
    lag: list[Any]
    deadline: list[Any]
    time: Sequence[int]
    data: list[Any]
    offset: Sequence[int]
    key: Sequence[bytes | None]
    headers: Sequence[Headers | None]

    def __iter__(self) -> Iterator[Event]:
        return map(Event, *structs.astuple(self))

    def without(self, rows: list[int]) -> "Events":
        """All but a few rows, which are given in order."""
        columns = [list(column) for column in structs.astuple(self)]
        if len(rows) > 200:  # each deletion moves the rest of its column
            keep = [True] * len(self.type)
            for row in rows:
                keep[row] = False
            return Events(*[list(compress(column, keep)) for column in columns])
        for column in columns:
            for row in reversed(rows):
                del column[row]
        return Events(*columns)


def rows_of(item: object, column: Sequence[Any]) -> list[int]:
    """Where a column holds an item. It is quick when that is seldom."""
    rows: list[int] = []
    try:
        while True:
            rows.append(column.index(item, rows[-1] + 1 if rows else 0))
    except ValueError:
        return rows
