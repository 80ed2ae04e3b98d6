"""Recognising a test that has been sent before."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import msgspec
import numpy as np

from streamfdr.engine.events import Event
from streamfdr.engine.state.formats import IDS_IN_SEGMENT, Change, Field, Saved, Segment, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.errors import Untestable
from streamfdr.text import quote_json

# Searching the window once costs about as much as putting 1/500 of its names in a dict.
_SEARCH_SHARE = 500
_BLOCK = 128  # names that are added together, or one by one if they hold a repeat
_RECENT = 256  # names that are searched first, as a producer's retry comes soon
_CLOSE_REPEATS = 16  # after so many in a row, the dict is worth filling


def check_repeat(event: Event, earlier: float) -> bool:
    """Returns False for an exact duplicate of a known test, and rejects one with a new value."""
    if event.value == earlier:
        return False
    was = f"had the value {earlier!r}" if earlier >= 0 else "ended with no result"
    raise Untestable(
        "conflicting_id",
        f"Test {quote_json(event.id)} already {was}, and now has {event.value!r}. Testing until it "
        "passes would void the guarantee. If this is another hypothesis, give it its own id.",
    )


class DedupWindow(StatePart):
    """Exactly the last `size` names that were added, each with a number.

    It is saved in segments, so that a save writes only the newest. `label` is the prefix of
    their fields, and the name of its counter in `Totals`.
    """

    def __init__(self, label: str, size: int) -> None:
        self._label = label
        self._prefix = label.encode()
        self._size = size
        # A set is much faster to update than a dict, so a name's number is found only for a repeat:
        # by searching the names' hashes while repeats are rare, and in a dict while they are not.
        self._known: set[str] = set()
        self._hashes = bytearray()  # of the first of `_names`, cut to two bytes each
        self._count_at_repeat = 0
        self._close_repeats = 0
        self._looked_up: dict[str, float] = {}
        self._looked_up_count = 0
        # In order, with some that have left the window. `_dropped` more came before.
        self._names: list[str] = []
        self._values: list[float] = []
        self._dropped = 0
        self._saved_count = 0

    @property
    def count(self) -> int:
        """How many names have ever been added."""
        return self._dropped + len(self._names)

    @property
    def size(self) -> int:
        return self._size

    def items(self) -> Iterator[tuple[str, float]]:
        """The names in the window with their numbers, oldest first."""
        first = max(0, len(self._names) - self._size)
        return zip(self._names[first:], self._values[first:], strict=True)

    def get(self, name: str) -> float | None:
        return self._value_of(name) if name in self._known else None

    def _value_of(self, name: str) -> float:
        is_close = self.count - self._count_at_repeat <= self._size // _SEARCH_SHARE
        self._close_repeats = self._close_repeats + 1 if is_close else 0
        self._count_at_repeat = self.count
        return self._search(name) if self._close_repeats < _CLOSE_REPEATS else self._look_up(name)

    def _search(self, name: str) -> float:
        recent = self._names[: -1 - _RECENT : -1]
        if name in recent:
            return self._values[-1 - recent.index(name)]
        # Hashes differ from one process to the next, so they may only narrow the search.
        new = self._names[len(self._hashes) // 2 :]
        self._hashes += np.fromiter(map(hash, new), np.int64, len(new)).astype(np.uint16).tobytes()
        matches = np.frombuffer(self._hashes, np.uint16) == hash(name) & 0xFFFF
        rows = np.flatnonzero(matches).tolist()
        return self._values[max(row for row in rows if self._names[row] == name)]

    def _look_up(self, name: str) -> float:
        behind = self.count - self._looked_up_count
        if behind > self._size or len(self._looked_up) > 2 * self._size:
            self._looked_up, behind = {}, len(self._known)
        if behind:
            self._looked_up.update(zip(self._names[-behind:], self._values[-behind:], strict=True))
            self._looked_up_count = self.count
        return self._looked_up[name]

    def add(self, name: str, value: float) -> None:
        """Add a name that is not in the window."""
        self._known.add(name)
        self._names.append(name)
        self._values.append(value)
        if len(self._known) > self._size:
            self._known.remove(self._names[-1 - self._size])

    def all_new(self, names: list[str | None]) -> bool:
        """Whether no name is in the window, and none comes twice. None stands for no name."""
        new = set(names)
        unnamed_copies = names.count(None) - 1 if None in new else 0
        return len(new) + unnamed_copies == len(names) and self._known.isdisjoint(new)

    def add_new(self, names: list[str | None], values: list[float]) -> list[tuple[int, float]]:
        """Add each name in turn unless it is in the window. Returns those rows and numbers."""
        repeats = []
        for start in range(0, len(names), _BLOCK):
            block = names[start : start + _BLOCK]
            if self.all_new(block):
                self.add_many(block, values[start : start + _BLOCK])
                continue
            for row, name in enumerate(block, start):
                if name in self._known:
                    repeats.append((row, self._value_of(name)))
                elif name is not None:
                    self.add(name, values[row])
        return repeats

    def add_many(self, names: list[Any], values: list[float]) -> None:
        """Add names that are `all_new`."""
        if not all(names):
            names, values = list(filter(None, names)), list(compress(values, names))
        self._known.update(names)
        self._names += names
        self._values += values
        if len(self._known) > self._size:
            leaving = self._names[-len(self._known) : len(self._names) - self._size]
            self._known.difference_update(leaving)

    def trim(self) -> None:
        """Free the segments that have left the window, once that is worth moving the rest."""
        gone = (len(self._names) - self._size) // IDS_IN_SEGMENT * IDS_IN_SEGMENT
        if gone > self._size // 16:
            del self._names[:gone], self._values[:gone], self._hashes[: 2 * gone]
            self._dropped += gone

    def totals(self) -> dict[str, int]:
        return {self._label: self.count}

    def fields(self) -> Iterator[Field]:
        return map(self._field, self._segments(self.count))

    def changes(self) -> Iterator[Change]:
        segments = self._segments(self.count)
        for number in self._segments(self._saved_count):
            if number not in segments:
                yield b"%s:%d" % (self._prefix, number), None
        if self.count > self._saved_count:
            first = max(segments.start, self._saved_count // IDS_IN_SEGMENT)
            yield from map(self._field, range(first, segments.stop))

    def mark_saved(self) -> None:
        self._saved_count = self.count

    def restore(self, saved: Saved, totals: Totals) -> None:
        count = getattr(totals, self._label)
        segments = self._segments(count)
        self._dropped = segments.start * IDS_IN_SEGMENT if segments else count
        for number in segments:
            segment = msgspec.msgpack.decode(saved[self._prefix].pop(b"%d" % number), type=Segment)
            self._names += segment.names
            self._values += segment.values
        first = max(0, len(self._names) - self._size)
        self._known.update(self._names[first:])
        if self.count != count or len(self._known) != min(count, self._size):
            raise ValueError("it has the wrong number of ids")

    def _segments(self, count: int) -> range:
        """The segments that hold the window after `count` names. The oldest is kept whole."""
        if not self._size:
            return range(0)
        return range(max(0, count - self._size) // IDS_IN_SEGMENT, -(-count // IDS_IN_SEGMENT))

    def _field(self, number: int) -> Field:
        start = number * IDS_IN_SEGMENT - self._dropped
        part = slice(start, start + IDS_IN_SEGMENT)
        segment = Segment(self._names[part], self._values[part])
        return b"%s:%d" % (self._prefix, number), msgspec.msgpack.encode(segment)
