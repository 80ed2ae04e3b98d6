"""Recognising a test that has been sent before."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import msgspec
import numpy as np

from streamfdr.engine.bloom import BloomFilter
from streamfdr.engine.inputs import Event
from streamfdr.engine.state.formats import IDS_IN_SEGMENT, Change, Field, Saved, Segment, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.errors import Untestable
from streamfdr.procedures.interface import Ints
from streamfdr.text import quote_json

# Searching the window once costs about as much as putting 1/500 of its names in a dict.
_SEARCH_SHARE = 500
_BLOCK = 128  # names that are added together, or one by one if they hold a repeat
_RECENT = 256  # names that are searched first, as a producer's retry comes soon
_CLOSE_REPEATS = 16  # after so many in a row, each soon after the last, the dict is worth filling
# The filter pays for many names at once, in a window that is large but still quick to search.
_FILTERED_NAMES = 512
_FILTERED_SIZES = range(10_000, 250_001)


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


def _hashes_of(names: list[Any]) -> Ints:
    return np.fromiter(map(hash, names), np.int64, len(names))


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


class DedupWindow(NameLog):
    """Finds whether a name is among the last `size` that were added, and with what number.

    The log is the only truth. The rest are indexes of it, each brought up to date when it is used.

    - Is the name there? A set says. Many names at once go through a Bloom filter instead, which
      is quicker still, and only those that it suspects are searched for.
    - With what number? A set is much faster to update than a dict, so this is found only for a
      repeat: by searching the names' hashes while repeats are rare, and else in a dict.
    """

    def __init__(self, label: str, size: int) -> None:
        super().__init__(label, size)
        self._set: set[str] = set()
        self._set_behind = 0  # how many of the last names the set lacks
        self._filter: BloomFilter | None = None
        self._filter_count = 0  # `count` when the filter was last brought up to date
        self._dict: dict[str, float] = {}
        self._dict_count = 0  # likewise
        self._hashes = bytearray()  # of the first of `_names`, eight bytes each
        self._count_at_repeat = 0
        self._close_repeats = 0  # in a row

    def get(self, name: str) -> float | None:
        if self._set_behind:
            self._update_set()
        return self._value_of(name) if name in self._set else None

    def _update_set(self) -> None:
        end = len(self._names) - self._size
        if self._set:
            self._set.difference_update(self._names[max(0, end - self._set_behind) : max(0, end)])
        behind = min(self._set_behind, self._size) if self._set else self._size
        self._set.update(self._names[-behind:])
        self._set_behind = 0

    def _value_of(self, name: str) -> float:
        """The number of a name that is in the set."""
        is_close = self.count - self._count_at_repeat <= self._size // _SEARCH_SHARE
        self._close_repeats = self._close_repeats + 1 if is_close else 0
        self._count_at_repeat = self.count
        if self._close_repeats >= _CLOSE_REPEATS:
            return self._value_from_dict(name)
        value = self._search(name)
        assert value is not None
        return value

    def _search(self, name: str) -> float | None:
        """Like `get`, without the set."""
        recent = self._names[: -1 - min(_RECENT, self._size) : -1]
        if name in recent:
            return self._values[-1 - recent.index(name)]
        # Hashes differ from one process to the next, so they may only narrow the search.
        rows = np.flatnonzero(self._all_hashes() == hash(name)).tolist()
        first = len(self._names) - self._size
        return next((self._values[x] for x in rows if x >= first and self._names[x] == name), None)

    def _all_hashes(self) -> Ints:
        """One for each of `_names`. They cannot grow until this view is dropped."""
        self._hashes += _hashes_of(self._names[len(self._hashes) // 8 :]).data
        return np.frombuffer(self._hashes, np.int64)

    def _value_from_dict(self, name: str) -> float:
        behind = self.count - self._dict_count
        if behind > self._size or len(self._dict) > 2 * self._size:
            self._dict, behind = {}, len(self._set)
        if behind:
            self._dict.update(zip(self._names[-behind:], self._values[-behind:], strict=True))
            self._dict_count = self.count
        return self._dict[name]

    def add(self, name: str, value: float) -> None:
        """Add a name that is not in the window."""
        if self._set_behind:
            self._update_set()
        self._set.add(name)
        self._names.append(name)
        self._values.append(value)
        if len(self._set) > self._size:
            self._set.remove(self._names[-1 - self._size])

    def all_new(self, names: list[str | None]) -> bool:
        """Whether no name is in the window, and none comes twice. None stands for no name."""
        if self._set_behind:
            self._update_set()
        new = set(names)
        unnamed_copies = names.count(None) - 1 if None in new else 0
        return len(new) + unnamed_copies == len(names) and self._set.isdisjoint(new)

    def add_new(self, names: list[str | None], values: list[float]) -> list[tuple[int, float]]:
        """Add each name in turn unless it is in the window. Returns those rows and numbers."""
        if len(names) >= _FILTERED_NAMES and self._size in _FILTERED_SIZES and all(names):
            hashes = _hashes_of(names)
            if len(suspects := self._suspects(hashes)) <= len(names) // _BLOCK:
                return self._add_filtered(names, values, hashes, suspects)
        repeats = []
        for start in range(0, len(names), _BLOCK):
            block = names[start : start + _BLOCK]
            if self.all_new(block):
                self.add_many(block, values[start : start + _BLOCK])
                continue
            for row, name in enumerate(block, start):
                if name in self._set:
                    repeats.append((row, self._value_of(name)))
                elif name is not None:
                    self.add(name, values[row])
        return repeats

    def _suspects(self, hashes: Ints) -> list[int]:
        """The rows that may repeat an earlier name. Their hashes all go into the filter."""
        known, behind = self._all_hashes(), self.count - self._filter_count
        if self._filter is None or self._filter.is_full or behind > self._size:
            self._filter, behind = BloomFilter(2 * self._size), self._size  # it cannot forget
        if behind > 0:
            self._filter.add(known[-behind:])
        self._filter_count = self.count
        suspect, ordered = self._filter.add(hashes), np.sort(hashes)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            rows = np.flatnonzero(np.isin(hashes, twice))
            suspect[np.delete(rows, np.unique(hashes[rows], return_index=True)[1])] = True
        return np.flatnonzero(suspect).tolist()

    def _add_filtered(
        self, names: list[Any], values: list[float], hashes: Ints, suspects: list[int]
    ) -> list[tuple[int, float]]:
        """`add_new`, where only `suspects` can be repeats."""
        repeats, start = [], 0
        for row in (*suspects, len(names)):
            self._names += names[start:row]
            self._values += values[start:row]
            self._hashes += hashes[start:row].data
            self._set_behind += row - start
            start = row
            if row < len(names) and (earlier := self._search(names[row])) is not None:
                repeats.append((row, earlier))
                start += 1
        self._filter_count = self.count
        if self._set_behind > self._size // 4:  # then it is as quick to fill a new set
            self._set.clear()
        return repeats

    def add_many(self, names: list[Any], values: list[float]) -> None:
        """Add names that are `all_new`."""
        if self._set_behind:
            self._update_set()
        if not all(names):
            names, values = list(filter(None, names)), list(compress(values, names))
        self._set.update(names)
        self._names += names
        self._values += values
        if len(self._set) > self._size:
            leaving = self._names[-len(self._set) : len(self._names) - self._size]
            self._set.difference_update(leaving)

    def trim(self) -> None:
        """Free the segments that have left the window, once that is worth moving the rest."""
        kept = self._size + (self._set_behind if self._set else 0)  # the set must yet drop those
        gone = (len(self._names) - kept) // IDS_IN_SEGMENT * IDS_IN_SEGMENT
        if gone > self._size // 16:
            del self._names[:gone], self._values[:gone], self._hashes[: 8 * gone]
            self._dropped += gone

    def restore(self, saved: Saved, totals: Totals) -> None:
        super().restore(saved, totals)
        self._set.update(self._names[max(0, len(self._names) - self._size) :])
        if len(self._set) != min(self.count, self._size):
            raise ValueError("it has the wrong number of ids")
