"""A partition's families: their names, their accounts, and how long each has been idle."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from msgspec import Struct

from streamfdr.engine.clock import Clock
from streamfdr.engine.shares import Shares
from streamfdr.engine.state import slices
from streamfdr.engine.state.formats import FAMILY, Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.procedures.accounts.mixed import MixedAccounts
from streamfdr.procedures.interface import Accounts, Ints

MANY = 10_000  # changed families, beyond which it may be quicker to save all


class Family(Struct, gc=False):
    """A group of tests that share one wealth and one guarantee."""

    name: str
    number: int  # by which the accounts know it
    serial: int  # its place in the order of creation
    last_time: int = -1
    last_event: int = 0
    horizon_used: int = 0


class Families(StatePart):
    """Every family of one partition. A family is created by its first test."""

    def __init__(self, accounts: Accounts, clock: Clock, forget_after: int | None) -> None:
        self.by_name: dict[str, Family] = {}  # oldest first
        self.created = 0
        self.events = 0
        self.shares: Shares | None = None
        self._accounts = accounts
        self._clock = clock
        self._forget_after = forget_after
        self._by_idleness: OrderedDict[str, Family] = OrderedDict()
        self._numbers: Ints | None = None
        self._forgotten: list[int] = []
        self._changed: set[str] = set()
        self._deleted: set[str] = set()
        self._saved_created = 0

    def use(self, name: str) -> Family:
        """The family of an event that has just arrived, created if it is new."""
        family = self.by_name.get(name) or self._create(name)
        self._changed.add(name)
        if self._forget_after is not None:
            self.events += 1
            family.last_time, family.last_event = self._clock.now, self.events
            self._by_idleness[name] = family
            self._by_idleness.move_to_end(name)
        return family

    def use_many(self, names: list[str]) -> Ints:
        """The numbers of many events' families. Not for a policy with `forget_after`."""
        if names.count(names[0]) == len(names):
            return np.full(len(names), self.use(names[0]).number, np.int64)
        self._changed.update(names)
        get, create = self.by_name.get, self._create
        return np.array([(get(name) or create(name)).number for name in names], np.int64)

    def admits(self, names: Iterable[str]) -> bool:
        """Whether `use` would take all of these families."""
        return self.shares is None or self.shares.admits(names)

    def new_account(self, name: str) -> int:
        """An account as a new family of this name would get it."""
        if self.shares is None:
            return self._accounts.open()
        assert isinstance(self._accounts, MixedAccounts)
        return self._accounts.open_with(self.shares.of(name, self.by_name))

    def change(self, name: str) -> Family:
        """A family whose account is about to change with no event of its own."""
        self._changed.add(name)
        return self.by_name[name]

    def next_due(self) -> int | None:
        if self._forget_after is None or not self._by_idleness:
            return None
        return self._clock.deadline(self.longest_idle().last_time, self._forget_after)

    def longest_idle(self) -> Family:
        return next(iter(self._by_idleness.values()))

    def forget(self, family: Family) -> None:
        del self.by_name[family.name], self._by_idleness[family.name]
        self._numbers = None
        self._forgotten.append(family.number)
        self._changed.discard(family.name)
        if family.serial < self._saved_created:
            self._deleted.add(family.name)

    def release_forgotten(self) -> None:
        """Drop forgotten families' accounts. Call it after their queued events are decided."""
        while self._forgotten:
            self._accounts.forget(self._forgotten.pop())

    def numbers(self) -> Ints:
        """Every family's number, oldest first."""
        if self._numbers is None:
            self._numbers = np.array([family.number for family in self.by_name.values()], np.int64)
        return self._numbers

    def oldest_names(self, count: int) -> Iterator[str]:
        return islice(self.by_name, count)

    def totals(self) -> dict[str, int]:
        return {
            "families": len(self.by_name),
            "families_created": self.created,
            "family_events": self.events,
        }

    def fields(self) -> Iterator[Field]:
        return self._fields(self.by_name.values())

    def changes(self) -> Iterator[Change]:
        for name in sorted(self._deleted - self._changed):
            yield b"family:" + name.encode(), None
        yield from self._fields(map(self.by_name.__getitem__, self._changed))

    def mark_saved(self) -> None:
        self._changed.clear()
        self._deleted.clear()
        self._saved_created = self.created

    def mostly_changed(self) -> bool:
        return len(self._changed) > max(MANY, 2 * len(self.by_name) // 3)

    def restore_in_slices(self, saved: Saved, totals: Totals) -> slices.Sliced[None]:
        self.created, self.events = totals.families_created, totals.family_events
        fields = saved.pop(b"family", {})
        if len(fields) != totals.families:
            raise ValueError("it has the wrong number of families")
        families: list[Family] = []
        numbers, serials, last_events = np.zeros((3, len(fields)), np.int64)
        for part in slices.drain(fields):
            loaded = self._accounts.load_many([data[FAMILY.size :] for _, data in part])
            new = [
                Family(name.decode(), number, *FAMILY.unpack_from(data))
                for (name, data), number in zip(part, loaded, strict=True)
            ]
            rows = slice(len(families), len(families) + len(new))
            numbers[rows] = loaded
            serials[rows] = [family.serial for family in new]
            last_events[rows] = [family.last_event for family in new]
            families += new
            yield
        oldest_first = serials.argsort()
        self._numbers = numbers[oldest_first]
        yield from _fill(self.by_name, families, oldest_first)
        if self._forget_after is not None:
            yield from _fill(self._by_idleness, families, last_events.argsort())

    def _create(self, name: str) -> Family:
        if self.shares and not self.shares.admits([name]):
            raise self.shares.refusal(name)
        family = self.by_name[name] = Family(name, self.new_account(name), self.created)
        self.created += 1
        self._numbers = None
        return family

    def _fields(self, chosen: Iterable[Family]) -> Iterator[Field]:
        remaining, pack = iter(chosen), FAMILY.pack
        while families := list(islice(remaining, slices.SIZE)):
            accounts = self._accounts.dump([family.number for family in families])
            for family, account in zip(families, accounts, strict=True):
                own = pack(family.serial, family.last_time, family.last_event, family.horizon_used)
                yield b"family:" + family.name.encode(), own + account


def _fill(by_name: dict[str, Family], families: list[Family], order: Ints) -> slices.Sliced[None]:
    for part in slices.ranges(len(order)):
        for row in order[part].tolist():
            family = families[row]
            by_name[family.name] = family
        yield
