"""Exactly the last so many names, each with a number, saved in segments that seldom change."""

from collections.abc import Iterator

import msgspec

from streamfdr.engine.state.formats import IDS_IN_SEGMENT, Change, Field, Saved, Segment


class DedupWindow:
    def __init__(self, kind: bytes, size: int) -> None:
        self._kind = kind
        self._size = size
        # A set is much quicker to churn than a dict, and only a repeat needs its number.
        self._known: set[str] = set()
        self._looked_up: dict[str, float] = {}
        self._looked_up_count = 0
        # In order, with some that have left the window. The first is number `_dropped`.
        self._names: list[str] = []
        self._values: list[float] = []
        self._dropped = 0
        self._saved_count = 0

    @property
    def count(self) -> int:
        """Of names ever added."""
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

    def all_new(self, names: list[str]) -> bool:
        """Whether none is in the window, and none comes twice."""
        new = set(names)
        return len(new) == len(names) and self._known.isdisjoint(new)

    def add_many(self, names: list[str], values: list[float]) -> None:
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

    def fields(self) -> Iterator[Field]:
        return map(self._field, self._segments(self.count))

    def changes(self) -> Iterator[Change]:
        segments = self._segments(self.count)
        for number in self._segments(self._saved_count):
            if number not in segments:
                yield b"%s:%d" % (self._kind, number), None
        if self.count > self._saved_count:
            first = max(segments.start, self._saved_count // IDS_IN_SEGMENT)
            yield from map(self._field, range(first, segments.stop))

    def mark_saved(self) -> None:
        self._saved_count = self.count

    def restore(self, saved: Saved, count: int) -> None:
        segments = self._segments(count)
        self._dropped = segments.start * IDS_IN_SEGMENT if segments else count
        for number in segments:
            segment = msgspec.msgpack.decode(saved[self._kind].pop(b"%d" % number), type=Segment)
            self._names += segment.names
            self._values += segment.values
        first = max(0, len(self._names) - self._size)
        self._known.update(self._names[first:])
        if self.count != count or len(self._known) != min(count, self._size):
            raise ValueError("it has the wrong number of ids")

    def _segments(self, count: int) -> range:
        """Those that hold the window after `count` names. The oldest stays whole."""
        if not self._size:
            return range(0)
        return range(max(0, count - self._size) // IDS_IN_SEGMENT, -(-count // IDS_IN_SEGMENT))

    def _field(self, number: int) -> Field:
        start = number * IDS_IN_SEGMENT - self._dropped
        part = slice(start, start + IDS_IN_SEGMENT)
        segment = Segment(self._names[part], self._values[part])
        return b"%s:%d" % (self._kind, number), msgspec.msgpack.encode(segment)
