"""Columns that need no object for each row.

A column is a list, unless one of these saves work: `Same`, `Runs`, a `range` of offsets, or a
`memoryview` of floats that has no gap. Whoever changes a column makes a list of it first.
"""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import compress, count, groupby, islice
from operator import ne, sub
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")


class Same(tuple[Any, ...]):
    """One item in every row, such as the None of an absent field. It is searched in no time."""

    __slots__ = ()

    def __contains__(self, item: object) -> bool:
        return item in self[:1]

    def count(self, item: object) -> int:
        return len(self) * (item in self)


@lru_cache(maxsize=32, typed=True)
def same(item: Hashable, count: int) -> Any:
    return Same([item] * count)


class Runs(Sequence[T]):
    """Items that a bundle's tests share, such as their record's offset or key.

    Each of `items` fills the rows from the end of the one before, up to its place in `ends`.
    """

    def __init__(self, items: Sequence[T], ends: list[int]) -> None:
        self.items, self.ends = items, ends

    def __len__(self) -> int:
        return self.ends[-1] if self.ends else 0

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, int) and row >= 0:
            return self.items[bisect_right(self.ends, row)]
        return self.flat[row]

    def __iter__(self) -> Iterator[T]:
        return iter(self.flat)

    @cached_property
    def flat(self) -> list[T]:
        flat: list[T] = []
        for item, length in zip(self.items, self.lengths(), strict=True):
            flat += [item] * length
        return flat

    def lengths(self) -> list[int]:
        return list(map(sub, self.ends, [0, *self.ends]))

    def without(self, rows: list[int]) -> "Runs[T]":
        """A copy that lacks `rows`, which must be in ascending order. No run is left empty."""
        ends = [end - bisect_left(rows, end) for end in self.ends]
        left = Runs(self.items, ends).lengths()
        return Runs(list(compress(self.items, left)), list(compress(ends, left)))


def once_each(column: Sequence[T]) -> Sequence[T]:
    """A column's items, where it does not matter how often each comes."""
    if type(column) is Same:
        return column[:1]
    return column.items if type(column) is Runs else column


def part_of(column: Any, rows: slice) -> Any:
    if type(column) is Same and column:
        return same(column[0], len(range(len(column))[rows]))
    return column[rows]


def gaps_in(column: Sequence[Any]) -> int:
    """`column.count(None)`, which is slow where there is none."""
    return 0 if type(column) is memoryview or all(column) else column.count(None)


def as_array(column: Sequence[float], kind: Literal["d", "q"] = "d") -> NDArray[Any]:
    """A column of floats, or with "q" of integers."""
    if type(column) is range:
        return np.arange(column.start, column.stop, dtype=kind)
    if type(column) is Runs:
        return as_array(column.items, kind).repeat(column.lengths())
    if type(column) is memoryview:
        return np.asarray(column, kind)
    array = np.empty(len(column), kind)
    packer = struct.Struct(f"{len(column)}{kind}")  # twice as quick as numpy
    packer.pack_into(array.data, 0, *column)
    return array


def changes_in(column: Sequence[Any]) -> Iterable[int]:
    """The rows whose item differs from the one before."""
    if column and column[0] == column[-1] and column.count(column[0]) == len(column):
        return ()
    return compress(count(1), map(ne, column, islice(column, 1, None)))


def runs_of(column: Sequence[T]) -> Iterator[tuple[T, range]]:
    """Each run's item and rows."""
    if isinstance(column, Runs):
        yield from zip(column.items, map(range, [0, *column.ends], column.ends), strict=True)
        return
    end = 0
    for item, run in groupby(column):
        yield item, range(end, end := end + len(list(run)))
