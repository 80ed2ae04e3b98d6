"""Which tests a retraction withdraws, for those who read answers in the order of their writing."""

from collections.abc import Container, Iterator, Sequence
from typing import Generic, TypeVar

Name = tuple[int, str, str]  # an input partition, a family and an id
NOWHERE = -1  # in place of a partition

T = TypeVar("T")


class Retractions(Generic[T]):
    """A retraction withdraws the test of its family and id in every partition.

    That of its own partition goes at once. The others go at the end, since their answers may come
    later. `standing` has the tests that can be withdrawn, and the caller takes them out of it.
    """

    def __init__(self, *standing: Container[Name]) -> None:
        self._standing = standing
        self._latest: dict[tuple[str, str], tuple[int, T]] = {}  # with the partition that answered
        self._found: set[tuple[str, str]] = set()  # those that have withdrawn a test

    def add(self, name: Name, note: T) -> bool:
        """Return whether it withdraws a test now."""
        self._latest[name[1:]] = name[0], note
        if stands := self._stands(name):
            self._found.add(name[1:])
        return stands

    def settle(self, partitions: Sequence[int]) -> Iterator[tuple[Name, T]]:
        """The other tests to withdraw. A retraction that has found none gives one in `NOWHERE`."""
        for test, (answered, note) in self._latest.items():
            names = [(x, *test) for x in partitions if x != answered and self._stands((x, *test))]
            if not names and test not in self._found:  # it was no discovery, or is not known
                names = [(NOWHERE, *test)]
            yield from ((name, note) for name in names)
        self._latest, self._found = {}, set()

    def _stands(self, name: Name) -> bool:
        return any(name in tests for tests in self._standing)
