"""Long work in short slices, so that a worker can poll between them.

Such work is a generator. It yields between slices, and returns its result. The slices are cut by
count and never by time, and the result does not depend on where the caller pauses.
"""

from collections.abc import Generator, Iterator
from typing import TypeVar

T = TypeVar("T")
K = TypeVar("K")

Sliced = Generator[None, None, T]

SIZE = 2000  # items in a slice: some milliseconds of work


def complete(work: Sliced[T]) -> T:
    """Do all the work now, and return its result."""
    try:
        while True:
            next(work)
    except StopIteration as done:
        result: T = done.value
        return result


def drain(items: dict[K, T]) -> Iterator[list[tuple[K, T]]]:
    """A dict's items in slices. They are removed from it, to spare memory."""
    while items:
        yield [items.popitem() for _ in range(min(SIZE, len(items)))]


def ranges(count: int) -> Iterator[slice]:
    return (slice(start, start + SIZE) for start in range(0, count, SIZE))
