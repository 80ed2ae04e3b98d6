"""The processor for rules that decide each test as it arrives."""

from contextlib import suppress
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from streamfdr.engine.dedup import check_repeat
from streamfdr.engine.inputs import NO_EVENT, Event, Events, Rejections, rows_of
from streamfdr.engine.processors.base import Processor
from streamfdr.engine.results import Answers, StepResult
from streamfdr.engine.runs import as_array, once_each
from streamfdr.errors import Untestable
from streamfdr.procedures.interface import DecidesTests, Floats, Ints, Outcomes

_NO_TESTS = (NO_EVENT, "tick", "close_batch")

A = TypeVar("A", bound=DecidesTests)


class SequentialProcessor(Processor[A]):
    """Drops repeated tests, finds each test's family, and passes the test to the accounts."""

    def process_many(self, events: Events, rejections: Rejections) -> StepResult | None:
        """The fast path: decide plain tests as columns, with the same bits as one at a time.

        Returns None, having spent nothing, if the events need to go one by one.
        """
        tests, skipped = events, []
        if events.type.count("test") < len(events):
            if "start" in events.type or "retract" in events.type:
                return None
            skipped = sorted(chain(*(rows_of(kind, events.type) for kind in _NO_TESTS)))
            tests = events.without(skipped)
        if not tests or not self._has_room_for_families(tests):
            return None
        if not self._can_decide_as_columns(events, tests, latest := max(once_each(events.time))):
            return None
        result, names, values = StepResult(), self._names(tests), as_array(tests.value)
        if "features" in self._procedure.reads:
            # The accounts may yet refuse a test's features, and remembering ids cannot be undone.
            if not self.ids.all_new(names) or not _equally_long(tests.features):
                return None
        else:
            if repeats := self.ids.add_new(names, values, all_named=names is tests.id):
                tests = _without_repeats(events, skipped, repeats, result, rejections)
                values = np.delete(values, [place for place, _ in repeats])
            names = []
        try:
            outcomes = self._test_columns(events, tests, values)
        except Untestable:  # their family has another number of features
            return None
        if outcomes:
            if names:
                self.ids.add_many(names, values)
            answers = Answers.of_columns(self._resolved, tests, values, outcomes)
            result.answers.append(self._finished(answers))
        self.clock.now = max(self.clock.now, latest)
        return result

    def _can_decide_as_columns(self, events: Events, tests: Events, latest: int) -> bool:
        """Whether these events, which bring the clock to `latest`, are all just plain tests."""
        return True

    def _test_columns(self, events: Events, tests: Events, values: Floats) -> Outcomes | None:
        """Decide the new tests among these events. None if there are none."""
        if not tests:
            return None
        families, extra = self.families.use_many(tests.family), self._extra_columns(tests)
        return self.accounts.test_many(families, values, *extra, lags=self._lags(tests))

    def _lags(self, tests: Events) -> Ints | None:
        if "lag" not in self._procedure.reads or not any(once_each(tests.lag)):
            return None
        return np.array([lag or 0 for lag in tests.lag], np.int64)

    def _has_room_for_families(self, tests: Events) -> bool:
        known = self.families.by_name
        room = self._policy.limits.families - len(known)
        return len(tests) <= room or len(set(tests.family).difference(known)) <= room

    def _extra_columns(self, tests: Events) -> tuple[Floats | None, Floats | None]:
        """The weights and then the features, if the rule reads them."""
        weights = None
        if "weight" in self._procedure.reads and any(once_each(tests.weight)):
            weights = as_array([weight or 1.0 for weight in tests.weight])
        if not tests.features[0]:
            return weights, None
        flat = np.array(list(chain.from_iterable(tests.features)), np.float64)  # None gives NaN
        return weights, flat.reshape(len(tests), -1)

    def _names(self, tests: Events) -> list[str | None]:
        """`_name` for each of many tests. It is their own column only if each id is text."""
        if self._one_family:
            with suppress(TypeError):
                "".join(tests.id)  # the quickest way to see that all are text
                return tests.id
            return [None if id is None else f"{id}" for id in tests.id]
        pairs = zip(tests.family, tests.id, strict=True)
        return [None if id is None else f"{family}\0{id}" for family, id in pairs]

    def process_one(self, event: Event) -> bool:
        name = self._name(event)
        if name is not None and (earlier := self.ids.get(name)) is not None:
            return check_repeat(event, earlier)
        self._queue_test(event, name)
        return True

    def _queue_test(self, event: Event, name: str | None, batch: str | None = None) -> None:
        number = self.families.use(event.family).number
        self.accounts.test(
            number, event.value, event.weight or 1.0, event.features, event.lag or 0, batch
        )
        self._unanswered.append(event)
        if name is not None:
            self.ids.add(name, event.value)

    def _outcomes(self) -> Outcomes | None:
        return self.accounts.flush() if self._unanswered else None


def _without_repeats(
    events: Events,
    skipped: list[int],
    repeats: list[tuple[int, float]],
    result: StepResult,
    rejections: Rejections,
) -> Events:
    """The new tests. A repeat has its place among the rows not `skipped`, and its earlier value."""
    rows = np.delete(np.arange(len(events)), skipped) if skipped else range(len(events))
    left_out = skipped.copy()
    for place, earlier in repeats:
        left_out.append(row := int(rows[place]))
        try:
            check_repeat(event := events[row], earlier)
            result.add_duplicate(event)
        except Untestable as error:
            rejections[row] = error.detached()
    return events.without(sorted(left_out))


def _equally_long(features: list[Any]) -> bool:
    """Whether no test has features, or all have the same number."""
    return not any(features) or (all(features) and len(set(map(len, features))) == 1)
