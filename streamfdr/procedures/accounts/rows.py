"""Families' rows, of any lengths, in one array that compiled code can walk."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from streamfdr.procedures.interface import Floats, Ints

_MANY_ZEROS, _SOME_ZEROS = bytes(960), bytes(64)
_MOST_SPARE = 1 << 22  # numbers; growing by more at once would be a long pause


class Rows:
    """An allocator of rows, by family number. It reuses the numbers and space of removed rows."""

    def __init__(self) -> None:
        self.heap = np.zeros(0, "<f8")
        self.spans = np.zeros((4, 2), np.int64)  # each family's start and end in the heap
        self.longest = 0  # the length of the longest row so far
        self._used = 0
        self._count = 0
        self._free_families: list[int] = []
        self._free_starts: defaultdict[int, list[int]] = defaultdict(list)  # by length

    def __getitem__(self, family: int) -> Floats:
        """A view, which must not be kept: `add` and `extend` may move the heap."""
        return self.heap[self.spans.item(family, 0) : self.spans.item(family, 1)]

    def trimmed(self, families: list[int]) -> Iterator[bytes]:
        """Each row's bytes without trailing zeros, which make up most of a new family's row."""
        starts, ends = self.spans[families].T.tolist()
        for start, end in zip(starts, ends, strict=True):
            data = self.heap[start:end].tobytes()
            if not data[-1]:  # `rstrip` goes a byte at a time, so remove long runs first
                data = data.removesuffix(_MANY_ZEROS).removesuffix(_SOME_ZEROS).rstrip(b"\0")
            yield data

    def get(self, family: int, field: int) -> int:
        return int(self.heap.item(self.spans.item(family, 0) + field))

    def column(self, families: Ints, field: int) -> Floats:
        return np.asarray(self.heap[self.spans[families, 0] + field])

    def add(self, row: Floats) -> int:
        if self._free_families:
            family = self._free_families.pop()
        else:
            family = self._count
            self._count += 1
            if family == len(self.spans):
                self.spans = np.concatenate([self.spans, np.zeros_like(self.spans)])
        self._place(family, row)
        return family

    def add_many(self, table: Floats) -> list[int]:
        """Add each row of a table, under new numbers and at the end of the heap."""
        count, length = table.shape
        first, self._count = self._count, self._count + count
        while self._count > len(self.spans):
            self.spans = np.concatenate([self.spans, np.zeros_like(self.spans)])
        start = self._claim(table.size)
        self.longest = max(self.longest, length)
        self.heap[start : start + table.size] = table.ravel()
        self.spans[first : self._count] = start + length * (np.arange(count)[:, None] + [0, 1])
        return list(range(first, self._count))

    def extend(self, family: int, more: Floats) -> None:
        longer = np.concatenate([self[family], more])
        self._release(family)
        self._place(family, longer)

    def remove(self, family: int) -> None:
        self._release(family)
        self._free_families.append(family)

    def _release(self, family: int) -> None:
        start, end = self.spans[family].tolist()
        self._free_starts[end - start].append(start)

    def _place(self, family: int, row: Floats) -> None:
        if free := self._free_starts.get(len(row)):
            start = free.pop()
        else:
            start = self._claim(len(row))
            self.longest = max(self.longest, len(row))
        self.heap[start : start + len(row)] = row
        self.spans[family] = start, start + len(row)

    def _claim(self, size: int) -> int:
        """The start of new space at the end of the heap."""
        start, self._used = self._used, self._used + size
        if self._used > len(self.heap):
            # In place and by small steps, so that memory never holds two copies.
            spare = min(self._used // 16, _MOST_SPARE)
            self.heap.resize(self._used + spare, refcheck=False)
        return start
