"""Families' rows, of any lengths, in one array that compiled code can walk."""

import functools
from collections import defaultdict
from typing import cast

import numpy as np

from streamfdr.procedures.interface import Floats, Ints


class Rows:
    def __init__(self) -> None:
        self.heap = np.zeros(0, "<f8")
        self.spans = np.zeros((4, 2), np.int64)  # each family's start and end in the heap
        self._used = 0
        self._count = 0
        self._free_families: list[int] = []
        self._free_starts: defaultdict[int, list[int]] = defaultdict(list)  # by length

    def __getitem__(self, family: int) -> Floats:
        """A view, which must not be kept: `add` and `extend` may move the heap."""
        return self.heap[self.spans.item(family, 0) : self.spans.item(family, 1)]

    def trimmed(self, family: int) -> bytes:
        """The row's bytes less any zeros at their end, which are most of a young family's."""
        start, end = self.spans.item(family, 0), self.spans.item(family, 1)
        # numpy drops them from a string, several times faster than `rstrip` would.
        text = np.ndarray((), _string(8 * (end - start)), self.heap, 8 * start)
        return cast(bytes, text.item())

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
            start = self._used
            self._used += len(row)
            if self._used > len(self.heap):
                # In place and by small steps, so that memory never holds two copies.
                self.heap.resize(self._used + self._used // 16, refcheck=False)
        self.heap[start : start + len(row)] = row
        self.spans[family] = start, start + len(row)


@functools.lru_cache(maxsize=64)
def _string(length: int) -> np.dtype[np.bytes_]:
    return np.dtype(f"S{length}")
