"""A column in which a bundle's tests share one item, such as their record's offset or key."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress, groupby
from operator import sub
from typing import Any, TypeVar

T = TypeVar("T")


class Runs(Sequence[T]):
    """Each of `items` fills the rows from the end of the one before, up to its place in `ends`."""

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
    return column.items if isinstance(column, Runs) else column


def runs_of(column: Sequence[T]) -> Iterator[tuple[T, range]]:
    """Each run's item and rows."""
    if isinstance(column, Runs):
        yield from zip(column.items, map(range, [0, *column.ends], column.ends), strict=True)
        return
    end = 0
    for item, run in groupby(column):
        yield item, range(end, end := end + len(list(run)))
