"""Recognising a test that has been sent before."""

from collections import Counter
from collections.abc import Iterator
from itertools import compress
from typing import Any

import msgspec

from streamfdr.engine.events import Event, rows_of
from streamfdr.engine.state.formats import IDS_IN_SEGMENT, Change, Field, Saved, Segment, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.errors import Untestable
from streamfdr.text import quote_json

_FEW = 16  # repeated names, for each of which it is worth searching a list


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
        # A set is much faster to update than a dict, so the dict is filled only for a repeat.
        self._known: set[str] = set()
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

    def get(self, name: str) -> float | None:
        if name not in self._known:
            return None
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
        new = set(names)
        suspects: set[str | None] = new & self._known
        if len(new) < len(names):
            suspects.update(name for name, count in Counter(names).items() if count > 1)
        suspects.discard(None)
        if len(suspects) <= _FEW:
            rows = sorted(row for name in suspects for row in rows_of(name, names))
        else:
            rows = [row for row, name in enumerate(names) if name in suspects]
        repeats, start = [], 0
        for row in rows:
            self.add_many(names[start:row], values[start:row])
            start = row
            if (earlier := self.get(names[row] or "")) is not None:
                repeats.append((row, earlier))
                start += 1
        self.add_many(names[start:], values[start:])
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
            del self._names[:gone], self._values[:gone]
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
