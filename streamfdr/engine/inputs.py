"""The input of a partition's step: decoded events, one at a time and as columns."""

from collections.abc import Iterator, Sequence
from itertools import compress
from operator import itemgetter
from typing import Any

from msgspec import Struct, structs

from streamfdr.engine.runs import Runs, Same, part_of, same
from streamfdr.errors import Untestable
from streamfdr.events import Headers, Id
from streamfdr.evidence.arms import FIELDS as ARMS_FIELDS
from streamfdr.evidence.arms import OPTIONS
from streamfdr.evidence.formulas import Evidence

# The type given to a tombstone or a rejected record. Like a tick, it can only advance the clock.
NO_EVENT = "no_event"
# In its place under a -lag rule, for a rejected test whose id and family are known.
REFUSED_TEST = "refused_test"

# The types of event in which each field has a meaning.
READ_IN = {
    "id": ("test", "start", "result", "cancel", "look", "retract"),
    "family": ("test", "start", "result", "cancel", "close_batch", "look", "retract"),
    "value": ("test", "result"),
    "weight": ("test", "start", "look"),
    "features": ("test",),
    "batch": ("test", "start", "look", "close_batch"),
    "lag": ("test", "start", "look"),
    "deadline": ("test",),
    "time": ("test", "start", "result", "cancel", "close_batch", "tick", "look", "retract"),
    **dict.fromkeys(("arms", *ARMS_FIELDS), ("test", "result", "look")),
    **dict.fromkeys(OPTIONS, ("test", "start", "result", "look")),
}

Rejections = dict[int, Untestable]  # why events cannot be tested, by their row in `Events`


class Event(Struct, gc=False):
    """One decoded event. A field is None if it is absent, or if the policy does not read it."""

    type: str
    id: Id | None
    family: str
    value: float  # the p-value or e-value
    weight: float | None
    features: list[float | None] | None
    batch: Id | None
    lag: int | None
    deadline: int | None
    time: int  # milliseconds; -1 where there is none
    data: bytes | None  # the `passthrough` fields, as a JSON object
    offset: int
    key: bytes | None
    headers: Headers | None
    arms: Any  # under `evidence: arms`, an `Arms`; for a start, with only its options
    evidence: Evidence | None  # what the engine has found in `arms`, which gives `value`
    index: int | None  # a test's place in its bundle, whose events all have its offset
    note: str | None  # of a retraction


class Events(Struct):
    """Consecutive events, with a column for each field of `Event`, in the same order.

    Under `evidence: arms`, the engine may change `type`, `value` and `evidence`. Any other column
    may be one of those in `runs`.
    """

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
    arms: Any  # an `ArmsColumn` under `evidence: arms`
    evidence: list[Any]
    index: list[Any]
    note: list[Any]

    def __len__(self) -> int:
        return len(self.type)

    def __iter__(self) -> Iterator[Event]:
        return map(Event, *structs.astuple(self))

    def __getitem__(self, row: int) -> Event:
        return Event(*map(itemgetter(row), structs.astuple(self)))

    def between(self, first: int, end: int) -> "Events":
        return Events(*[part_of(column, slice(first, end)) for column in structs.astuple(self)])

    def without(self, rows: list[int]) -> "Events":
        """A copy that lacks `rows`, which must be in ascending order."""
        keep = None
        if len(rows) > 200:  # each deletion would move the rest of its column
            keep = [True] * len(self)
            for row in rows:
                keep[row] = False

        def shorter(column: Sequence[Any]) -> Any:
            if type(column) is Runs:
                return column.without(rows)
            if type(column) is Same and rows:
                return same(column[0], len(column) - len(rows))
            if keep:
                return list(compress(column, keep))
            copy = list(column)
            for row in reversed(rows):
                del copy[row]
            return copy

        return Events(*map(shorter, structs.astuple(self)))


def rows_of(item: object, column: Sequence[Any]) -> list[int]:
    """The rows at which a column holds an item. This is fast when there are few."""
    if type(column) is Same:
        return list(range(column.count(item)))
    rows: list[int] = []
    try:
        while True:
            rows.append(column.index(item, rows[-1] + 1 if rows else 0))
    except ValueError:
        return rows
