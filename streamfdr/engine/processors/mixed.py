"""The processor for `relay`, which takes every kind of event."""

from collections.abc import Iterator
from itertools import pairwise

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.inputs import Event, Events, rows_of
from streamfdr.engine.processors.asynchronous import AsyncProcessor
from streamfdr.engine.processors.grouped import closed_batch, scoped
from streamfdr.engine.results import Answers
from streamfdr.engine.runs import as_array, changes_in
from streamfdr.engine.state.parts import StatePart
from streamfdr.engine.state.timers import Timers
from streamfdr.procedures.accounts.mixed import MixedAccounts
from streamfdr.procedures.interface import LATE_LAG, Floats, Outcomes

BATCHES_STAY_OPEN = (
    "Tests name batches that are not being closed. A discovery earns no wealth until its batch "
    "closes, so thresholds keep falling. Send `close_batch` after each batch, or set `max_wait`. "
    "If `batch` means something else, point `fields.batch` at another name."
)


class MixedProcessor(AsyncProcessor):
    """Adds batches to tests that may overlap. No answer waits for its batch to close."""

    accounts: MixedAccounts

    def __init__(self, resolved: ResolvedPolicy, accounts: MixedAccounts) -> None:
        super().__init__(resolved, accounts)
        self._max_wait = resolved.policy.rules.max_wait
        self._timers = Timers()  # of open batches, only under `max_wait`
        self._warned = False

    def state_parts(self) -> list[StatePart]:
        return [*super().state_parts(), self._timers]

    def _can_decide_as_columns(self, events: Events, tests: Events, latest: int) -> bool:
        if tests.type.count("test") < len(tests) or not self.families.admits(tests.family):
            return False
        if _has_batches(events) and (self._max_wait or not self._batches_are_open(events, tests)):
            return False
        if self._open and not self._open.keys().isdisjoint(self._names(tests)):
            return False
        if latest <= self.clock.now or not (self._timeout or self._max_wait):
            return True
        due = self.next_due()
        return self.clock.first >= 0 and (due is None or latest < due)

    def _batches_are_open(self, events: Events, tests: Events) -> bool:
        """Whether no test or close comes after its batch has closed."""
        closing: set[str] = set()
        for family, batch, first, end in _in_runs(events, tests):
            if batch is not None:
                if (name := scoped(family, batch)) in closing or self.closed.get(name) is not None:
                    return False
                if first == end:
                    closing.add(name)
        return True

    def _test_columns(self, events: Events, tests: Events, values: Floats) -> Outcomes | None:
        if not _has_batches(events):
            return super()._test_columns(events, tests, values)
        weights = self._extra_columns(tests)[0] if tests else None
        table = self.accounts.pack_tests(values, weights, self._lags(tests))
        for family, batch, first, end in _in_runs(events, tests):
            if first < end:
                self.accounts.test_run(self.families.use(family).number, batch, table[first:end])
            else:
                self._close(scoped(family, str(batch)))
        outcomes = self.accounts.flush()
        return outcomes if tests else None

    def _close_batch(self, event: Event) -> bool:
        name = scoped(event.family, str(event.batch))
        if self.closed.get(name) is not None:
            return False
        if event.family in self.families.by_name:
            self.families.use(event.family)
        self._close(name)
        return True

    def _close(self, name: str) -> None:
        family, _, batch = name.partition("\0")
        self._timers.discard(name)
        self.closed.add(name, 0.0)
        if family in self.families.by_name:
            self.accounts.close_batch(self.families.change(family).number, batch)

    def _join_batch(self, event: Event) -> str | None:
        if event.batch is None:
            return None
        name = scoped(event.family, batch := str(event.batch))
        if self.closed.get(name) is not None:
            raise closed_batch(batch)
        if self._max_wait and self.families.admits([event.family]):
            self._timers.start(name, self.clock.now)
        return batch

    def time_open_batches(self) -> None:
        for name, family in self.families.by_name.items() if self._max_wait else ():
            for batch in self.accounts.stored_batches(family.number):
                self._timers.start(scoped(name, batch), self.clock.now)

    def _outcomes(self) -> Outcomes | None:
        return self.accounts.flush()  # a close is queued too, though it has no answer

    def _finished(self, answers: Answers) -> Answers:
        weights = answers.outcomes.weights
        if weights is not None and not weights.all():
            answers.reasons = [None if weight else LATE_LAG for weight in weights.tolist()]
        return answers

    def warnings(self) -> list[str]:
        if self._warned or self._max_wait or not self.accounts.batches_stay_open():
            return []
        self._warned = True
        return [BATCHES_STAY_OPEN]

    def repeat_warnings(self) -> None:
        self._warned = False

    def shortest_timeout(self) -> float:
        shortest = super().shortest_timeout()
        return min(shortest, self._max_wait or shortest)

    def _open_due(self) -> int | None:
        return min(_known(super()._open_due(), self._batch_due()), default=None)

    def _batch_due(self) -> int | None:
        if self._max_wait is None or (oldest := self._timers.oldest()) is None:
            return None
        return self.clock.deadline(oldest[1], self._max_wait)

    def _end_oldest(self) -> None:
        if (oldest := self._timers.oldest()) and self._batch_due() == self._open_due():
            self._close(oldest[0])
        else:
            super()._end_oldest()


def _has_batches(events: Events) -> bool:
    return events.batch.count(None) < len(events)


def _in_runs(events: Events, tests: Events) -> Iterator[tuple[str, str | None, int, int]]:
    """The family, batch, first row and end of each run of tests. A close is a run of none."""
    closes = rows_of("close_batch", events.type)
    places = as_array(tests.offset).searchsorted([events.offset[x] for x in closes], "right")
    closes, before = closes[::-1], places[::-1].tolist()  # how many tests come before each
    edges = {0, len(tests), *before, *changes_in(tests.family), *changes_in(tests.batch)}
    for first, end in pairwise([*sorted(edges), 0]):
        while closes and before[-1] == first:
            yield events.family[closes[-1]], str(events.batch[closes.pop()]), before.pop(), first
        if end:
            batch = tests.batch[first]
            yield tests.family[first], None if batch is None else str(batch), first, end


def _known(*times: int | None) -> Iterator[int]:
    return (time for time in times if time is not None)
