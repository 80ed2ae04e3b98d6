"""Saving the tests inside a long lag in segments, so that a save sends only those that changed."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from streamfdr.engine.families import Families, Family
from streamfdr.engine.state.formats import LAGGED_IN_SEGMENT, Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.engine.state.slices import Sliced
from streamfdr.procedures.accounts.lagged import LagAccounts

# Unlearnt tests. Fewer are saved in their family's field. It is part of the stored format.
LONG = 10_000


class _Span(NamedTuple):
    """A family's unlearnt tests, counted from 0 among all of its tests."""

    serial: int  # the family's, which tells it from a forgotten one of the same name
    start: int
    stop: int

    @property
    def segments(self) -> range:
        return range(self.start // LAGGED_IN_SEGMENT, -(-self.stop // LAGGED_IN_SEGMENT))


class LongLags(StatePart):
    """The families whose lag is long. A test's record does not change until it is learnt."""

    def __init__(self, accounts: LagAccounts, families: Families) -> None:
        accounts.dumps_apart_from = LONG
        self._accounts = accounts
        self._families = families
        self._names: set[str] = set()  # and of some whose lag has ended since the last save
        self._saved: dict[str, _Span] = {}

    def add(self, family: Family) -> None:
        """Call this when a family has `LONG` unlearnt tests or more."""
        self._names.add(family.name)

    def fields(self) -> Iterator[Field]:
        for name, span in self._spans().items():
            yield from (self._field(name, span, number) for number in span.segments)

    def changes(self) -> Iterator[Change]:
        spans = self._spans()
        for name, saved in self._saved.items():
            kept = spans[name].segments if name in spans else ()
            yield from ((_key(name, x), None) for x in saved.segments if x not in kept)
        for name, span in spans.items():
            old = self._saved.get(name)
            for number in span.segments:
                if old is None or _within(old, number) != _within(span, number):
                    yield self._field(name, span, number)

    def mark_saved(self) -> None:
        self._saved = self._spans()
        self._names = set(self._saved)

    def restore_in_slices(self, saved: Saved, totals: Totals) -> Sliced[None]:
        fields, numbers = saved.pop(b"lagged", {}), defaultdict(list)
        for key in fields:
            digits, _, name = key.partition(b":")
            numbers[name].append(int(digits))
        for name, found in numbers.items():
            self.add(family := self._families.by_name[name.decode()])
            for number in sorted(found):
                self._accounts.load_unlearnt(family.number, fields.pop(b"%d:%s" % (number, name)))
                yield
        if not self._accounts.fully_loaded:
            raise ValueError("tests inside a lag are missing")

    def _spans(self) -> dict[str, _Span]:
        spans, accounts = {}, self._accounts
        for name in sorted(self._names):
            family = self._families.by_name.get(name)
            if family and (unlearnt := accounts.unlearnt(family.number)) >= LONG:
                tests = accounts.tests(family.number)
                spans[name] = _Span(family.serial, tests - unlearnt, tests)
        return spans

    def _field(self, name: str, span: _Span, number: int) -> Field:
        _, start, stop = _within(span, number)
        family, part = self._families.by_name[name], slice(start - span.start, stop - span.start)
        return _key(name, number), self._accounts.dump_unlearnt(family.number, part)


def _within(span: _Span, segment: int) -> _Span:
    start = segment * LAGGED_IN_SEGMENT
    return _Span(span.serial, max(span.start, start), min(span.stop, start + LAGGED_IN_SEGMENT))


def _key(name: str, segment: int) -> bytes:
    return b"lagged:%d:%s" % (segment, name.encode())
