"""Exactly the last so many names, each with a number, in segments so that a save rewrites few."""

from collections import deque
from collections.abc import Iterator

import msgspec

from streamfdr.engine.stored import IDS_IN_SEGMENT, Change, Field, Saved, Segment


def scoped(family: str, name: object) -> str:
    """An id or a batch's name, as text and local to its family, whose name never has a NUL."""
    return f"{family}\0{name}"


class Window:
    def __init__(self, kind: bytes, size: int) -> None:
        self.count = 0  # of names ever added
        self._kind = kind
        self._size = size
        self._values: dict[str, float] = {}
        # The oldest segment stays whole until its last name has left the window.
        self._segments: dict[int, Segment] = {}
        self._saved_count = 0
        self.get = self._values.get

    def add(self, name: str, value: float) -> None:
        """Add a name that is not in the window."""
        if not self._size:
            return
        self._values[name] = value
        number, place = divmod(self.count, IDS_IN_SEGMENT)
        if not place:
            self._segments[number] = Segment([], [])
        segment = self._segments[number]
        segment.names.append(name)
        segment.values.append(value)
        if self.count >= self._size:
            number, place = divmod(self.count - self._size, IDS_IN_SEGMENT)
            del self._values[self._segments[number].names[place]]
            if place == IDS_IN_SEGMENT - 1:
                del self._segments[number]
        self.count += 1

    def add_if_all_new(self, names: list[str], values: list[float]) -> bool:
        """Add them all, or none if one of them is in the window or comes twice."""
        if not self._size:
            return True
        known = self._values
        before = len(known)
        deque(map(known.setdefault, names, values), maxlen=0)
        if len(known) - before < len(names):
            while len(known) > before:
                known.popitem()  # the newest goes first
            return False

        first = self.count
        self.count += len(names)
        for number, start, stop in _spans(first, self.count):
            segment = self._segments.setdefault(number, Segment([], []))
            shift = number * IDS_IN_SEGMENT - first
            segment.names += names[start + shift : stop + shift]
            segment.values += values[start + shift : stop + shift]
        for number, start, stop in _spans(self._oldest(first), self._oldest(self.count)):
            deque(map(known.pop, self._segments[number].names[start:stop]), maxlen=0)
            if stop == IDS_IN_SEGMENT:
                del self._segments[number]
        return True

    def fields(self) -> Iterator[Field]:
        return map(self._field, self._segments)

    def changes(self) -> Iterator[Change]:
        saved = self._saved_count
        for number, _, _ in _spans(self._oldest(saved), saved):
            if number not in self._segments:
                yield b"%s:%d" % (self._kind, number), None
        for number, _, _ in _spans(max(saved, self._oldest(self.count)), self.count):
            yield self._field(number)

    def mark_saved(self) -> None:
        self._saved_count = self.count

    def restore(self, saved: Saved, count: int) -> None:
        self.count = count
        for number, start, stop in _spans(self._oldest(count), count):
            segment = msgspec.msgpack.decode(saved[self._kind].pop(b"%d" % number), type=Segment)
            if len(segment.names) != stop:
                raise ValueError("a segment of ids has the wrong length")
            self._segments[number] = segment
            self._values.update(zip(segment.names[start:], segment.values[start:], strict=True))
        if len(self._values) != count - self._oldest(count):
            raise ValueError("an id is remembered twice")

    def _oldest(self, count: int) -> int:
        return max(0, count - self._size)

    def _field(self, number: int) -> Field:
        return b"%s:%d" % (self._kind, number), msgspec.msgpack.encode(self._segments[number])


def _spans(first: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The segments that hold names `first` up to `end`, and the part of each that does."""
    while first < end:
        number, start = divmod(first, IDS_IN_SEGMENT)
        stop = min(IDS_IN_SEGMENT, start + end - first)
        yield number, start, stop
        first += stop - start
