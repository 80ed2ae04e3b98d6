"""The names in a deduplication window, in order, and how they are saved."""

from collections.abc import Iterator

import msgspec

from streamfdr.engine.state.formats import IDS_IN_SEGMENT, Change, Field, Saved, Segment, Totals
from streamfdr.engine.state.parts import StatePart


class NameLog(StatePart):
    """The last `size` names that were added, each with a number. `DedupWindow` adds and finds them.

    It is saved in segments, so that a save writes only the newest. `label` is the prefix of
    their fields, and the name of its counter in `Totals`.
    """

    def __init__(self, label: str, size: int) -> None:
        self._label = label
        self._prefix = label.encode()
        self._size = size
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
        if self.count != count:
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
