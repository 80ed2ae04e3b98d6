"""Exactly the last so many names, each with a number, saved in segments that seldom change."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import msgspec

from streamfdr.engine.stored import IDS_IN_SEGMENT, Change, Field, Saved, Segment


class Window:
    def __init__(self, kind: bytes, size: int) -> None:
        self._kind = kind
        self._size = size
        # A dict that has had a key of another type stores its keys' hashes, and so need not
        # fetch each name from memory as it probes and grows. That is a fifth quicker.
        self._known: dict[Any, float] = {None: 0.0}
        del self._known[None]
        self.get = self._known.get
        # In order, with some that have left the window. The first is number `_dropped`.
        self._names: list[str] = []
        self._values: list[float] = []
        self._dropped = 0
        self._saved_count = 0

    @property
    def count(self) -> int:
        """Of names ever added."""
        return self._dropped + len(self._names)

    def add(self, name: str, value: float) -> None:
        """Add a name that is not in the window."""
        self._known[name] = value
        self._names.append(name)
        self._values.append(value)
        if len(self._known) > self._size:
            del self._known[self._names[-1 - self._size]]

    def claim(self, names: list[str], values: list[float]) -> bool:
        """Begin to add many, unless one is in the window or comes twice. Then `keep` or `undo`."""
        before = len(self._known)
        deque(map(self._known.setdefault, names, values), maxlen=0)
        if (added := len(self._known) - before) < len(names):
            self.undo(added)
        return added == len(names)

    def undo(self, count: int) -> None:
        for _ in range(count):
            self._known.popitem()  # the newest goes first

    def keep(self, names: list[str], values: list[float]) -> None:
        self._names += names
        self._values += values
        if len(self._known) > self._size:
            leaving = self._names[-len(self._known) : len(self._names) - self._size]
            deque(map(self._known.pop, leaving), maxlen=0)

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
        self._known.update(zip(self._names[first:], self._values[first:], strict=True))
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
