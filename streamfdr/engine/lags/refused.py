"""The tests that a -lag rule has refused, which still have their places in later tests' lags."""

from collections import OrderedDict, deque
from typing import NamedTuple

from streamfdr.engine.dedup import DedupWindow
from streamfdr.events import MAX_COUNT

_WITHDRAWN = -1  # in place of a position: the test has since been sent again, and decided


class _Entry(NamedTuple):
    number: int  # in the log
    family: int  # its serial
    name: str  # as the dedup window has it; empty for a test with no id
    position: int  # how many tests the family had had decided

    @property
    def key(self) -> str | int:
        return self.name or self.number


class RefusedTests:
    """An index of a log of the partition's latest refusals, which has each test only once.

    It may forget a refusal, which can only get a later test refused. It must not count one twice.
    """

    def __init__(self, log: DedupWindow, first_offset: int) -> None:
        """Entries before `first_offset` were left by a run that an earlier release took over."""
        self._log = log
        self._entries: deque[_Entry] = deque()
        self._by_name: dict[str, _Entry] = {}
        self._by_family: dict[int, OrderedDict[str | int, int]] = {}  # positions, in order
        for text, position in log.items():
            number, offset, family, name = text.split(" ", 3)
            if int(offset) >= first_offset:
                self._index(_Entry(int(number), int(family), name, int(position)))

    def __contains__(self, name: str | None) -> bool:
        return name in self._by_name

    def add(self, offset: int, family: int, name: str | None, position: int) -> None:
        if name not in self:
            self._append(offset, family, name or "", position)

    def withdraw(self, offset: int, family: int, name: str | None) -> None:
        """A test has been decided. If it was refused before, it must not have two places."""
        if name and name in self:
            self._append(offset, family, name, _WITHDRAWN)

    def count(self, family: int, since: int) -> int:
        """How many were refused after the family's test number `since`, which must never fall."""
        positions = self._by_family.get(family, OrderedDict())
        while positions and next(iter(positions.values())) < since:
            positions.popitem(last=False)
        return len(positions)

    def _append(self, offset: int, family: int, name: str, position: int) -> None:
        entry = _Entry(self._log.count, family, name, position)
        self._log.add(f"{entry.number} {offset} {family} {name}", float(position))
        self._index(entry)
        while self._entries[0].number <= entry.number - self._log.size:
            oldest = self._entries.popleft()
            if not oldest.name or self._by_name.get(oldest.name) is oldest:
                self._remove(oldest)

    def _index(self, entry: _Entry) -> None:
        if earlier := self._by_name.get(entry.name):
            self._remove(earlier)
        self._entries.append(entry)
        if entry.position != _WITHDRAWN:
            self._by_family.setdefault(entry.family, OrderedDict())[entry.key] = entry.position
            if entry.name:
                self._by_name[entry.name] = entry

    def _remove(self, entry: _Entry) -> None:
        self._by_name.pop(entry.name, None)
        if (positions := self._by_family.get(entry.family)) is not None:
            positions.pop(entry.key, None)
            if not positions:
                del self._by_family[entry.family]


def for_next_epoch(text: str, first_offset: int, next_first: int) -> str:
    """A log entry as it is kept by an epoch that carries the wealth, and begins at `next_first`.

    A refusal no longer counts if that epoch reads its record again.
    """
    number, offset, rest = text.split(" ", 2)
    # One that was carried before has lost its offset, which came before `first_offset`.
    end = first_offset if int(offset) == MAX_COUNT else int(offset) + 1
    counts = int(offset) >= first_offset and end <= next_first
    return f"{number} {MAX_COUNT if counts else -1} {rest}"
