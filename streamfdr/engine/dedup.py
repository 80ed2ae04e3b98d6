"""Recognising a test that has been sent before."""

from array import array
from collections import deque
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfdr.engine import hash_chains
from streamfdr.engine.hash_chains import NEW, HashChains
from streamfdr.engine.inputs import Event
from streamfdr.engine.state.formats import IDS_IN_SEGMENT, Change, Field, Saved, Segment, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.errors import Untestable
from streamfdr.procedures.interface import Floats
from streamfdr.text import quote_json

_FEW = 32  # names, for which a dict that is up to date is quicker than a call of compiled code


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
        # The names that follow those, as counts and MessagePack. Most leave without being read
        # again, and as objects they would take longer to free than to check.
        self._packed: deque[tuple[int, bytes]] = deque()
        self._values = array("d")
        self._dropped = 0
        self._saved_count = 0

    @property
    def count(self) -> int:
        """How many names have ever been added."""
        return self._dropped + len(self._values)

    @property
    def size(self) -> int:
        return self._size

    def items(self) -> Iterator[tuple[str, float]]:
        """The names in the window with their numbers, oldest first."""
        self._unpack()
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
            self._values.fromlist(segment.values)
        if self.count != count:
            raise ValueError("it has the wrong number of ids")

    def _segments(self, count: int) -> range:
        """The segments that hold the window after `count` names. The oldest is kept whole."""
        if not self._size:
            return range(0)
        return range(max(0, count - self._size) // IDS_IN_SEGMENT, -(-count // IDS_IN_SEGMENT))

    def _unpack(self) -> None:
        while self._packed:
            self._names += msgspec.msgpack.decode(self._packed.popleft()[1])

    def _field(self, number: int) -> Field:
        self._unpack()
        start = number * IDS_IN_SEGMENT - self._dropped
        part = slice(start, start + IDS_IN_SEGMENT)
        segment = Segment(self._names[part], self._values[part].tolist())
        return b"%s:%d" % (self._prefix, number), msgspec.msgpack.encode(segment)


class DedupWindow(NameLog):
    """Finds whether a name is among the last `size` that were added, and with what number.

    The log is the only truth. It has two indexes, each brought up to date when it is used: a dict
    for one name at a time, and compiled chains of hashes for many.
    """

    def __init__(self, label: str, size: int) -> None:
        super().__init__(label, size)
        self.on_drop: Callable[[str], None] | None = None  # told of each name that `add` pushes out
        self._dict: dict[str, float] = {}
        self._behind = 0  # how many of the last names the dict lacks
        self._chains: HashChains | None = None

    def get(self, name: str) -> float | None:
        if self._behind:
            self._update_dict()
        return self._dict.get(name)

    def add(self, name: str, value: float) -> None:
        """Add a name that is not in the window."""
        if self._behind:
            self._update_dict()
        self._dict[name] = value
        self._names.append(name)
        self._values.append(value)
        if len(self._dict) > self._size:
            del self._dict[oldest := self._names[-1 - self._size]]
            if self.on_drop:
                self.on_drop(oldest)

    def all_new(self, names: list[str | None]) -> bool:
        """Whether no name is in the window, and none comes twice. None stands for no name."""
        self._update_dict()
        new = set(names)
        unnamed_copies = names.count(None) - 1 if None in new else 0
        return len(new) + unnamed_copies == len(names) and self._dict.keys().isdisjoint(new)

    def add_many(self, names: list[Any], numbers: ArrayLike) -> None:
        """Add names that are `all_new`."""
        values = np.asarray(numbers, float)
        if not all(names):
            names, values = list(filter(None, names)), values[list(map(bool, names))]
        self._append(names, values)

    def add_new(
        self, names: list[str | None], numbers: ArrayLike, all_named: bool = False
    ) -> list[tuple[int, float]]:
        """Add each name in turn unless it is in the window. Returns those rows and numbers."""
        values = np.asarray(numbers, float)
        if not (all_named or all(names)):
            rows = list(compress(range(len(names)), names))
            named = self.add_new(list(filter(None, names)), values[rows])
            return [(rows[row], earlier) for row, earlier in named]
        many = len(names) > _FEW or self._behind > _FEW
        if names and many and self._size and hash_chains.is_worth_it(len(names)):
            if (repeats := self._add_through_chains(names, values)) is not None:
                return repeats
            self._chains = None
        elif self.all_new(names):
            self._append(names, values)
            return []
        repeats = []
        for row, name in enumerate(filter(None, names)):
            if (earlier := self.get(name)) is None:
                self.add(name, values.item(row))
            else:
                repeats.append((row, earlier))
        return repeats

    def _add_through_chains(
        self, names: list[Any], values: Floats
    ) -> list[tuple[int, float]] | None:
        """`add_new`; or None, with nothing added to the log, if two names have one hash."""
        packed = len(names), msgspec.msgpack.encode(names)
        places = self._updated_chains(len(names)).add(*packed)
        if not (rows := np.flatnonzero(places != NEW).tolist()):
            self._packed.append(packed)
            self._append_values(values)
            return []
        self._unpack()
        before = len(self._names)
        for start, end in zip([-1, *rows], [*rows, len(names)], strict=True):
            self._append(names[start + 1 : end], values[start + 1 : end])
        earlier = (places[rows] - self._dropped).tolist()
        if any(self._names[place] != names[row] for row, place in zip(rows, earlier, strict=True)):
            self._behind -= len(self._names) - before
            del self._names[before:], self._values[before:]
            return None
        return [(row, self._values[place]) for row, place in zip(rows, earlier, strict=True)]

    def _updated_chains(self, coming: int) -> HashChains:
        chains, count = self._chains, self.count
        needed = min(self._size, count + coming)
        if chains is None or chains.room < needed or count - chains.count > self._size:
            chains = self._chains = HashChains(self._size, needed, max(count - self._size, 0))
        if chains.count < count:
            self._unpack()
            missed = self._names[chains.count - count :]
            chains.add(len(missed), msgspec.msgpack.encode(missed), all_new=True)
        return chains

    def _append(self, names: list[Any], values: Floats) -> None:
        self._unpack()
        self._names += names
        self._append_values(values)

    def _append_values(self, values: Floats) -> None:
        self._values.frombytes(values.tobytes())
        self._behind += len(values)

    def _update_dict(self) -> None:
        behind, self._behind = min(self._behind, self._size), 0
        if not behind:
            return
        self._unpack()
        if self._dict and behind < self._size:
            end = max(len(self._names) - self._size, 0)
            for name in self._names[max(end - behind, 0) : end]:
                del self._dict[name]
        else:
            self._dict, behind = {}, self._size
        self._dict.update(zip(self._names[-behind:], self._values[-behind:], strict=True))

    def trim(self) -> None:
        """Free the segments that have left the window, once that is worth moving the rest."""
        if self._behind > self._size // 2:  # then it is as quick to fill a new dict
            self._dict = {}
        kept = self._size + (self._behind if self._dict else 0)  # the dict must yet drop those
        most = (self.count - kept) // IDS_IN_SEGMENT * IDS_IN_SEGMENT - self._dropped
        if most > self._size // 4:
            gone = min(most, len(self._names))
            while self._packed and gone + self._packed[0][0] <= most:
                gone += self._packed.popleft()[0]
            del self._names[:gone], self._values[:gone]
            self._dropped += gone

    def restore(self, saved: Saved, totals: Totals) -> None:
        super().restore(saved, totals)
        self._behind = len(self._names)
        self._update_dict()
        if len(self._dict) != min(self.count, self._size):
            raise ValueError("it has the wrong number of ids")
