"""The common case by column: new plain tests, under a rule that learns each result at once.

It must give the same bits as `take` on each test in turn, and leaves all else to that.
"""

from itertools import chain
from typing import Any

import numpy as np

from streamfdr.config.settings import Policy
from streamfdr.engine.answers import Answers
from streamfdr.engine.events import NOTHING, Events, rows_of
from streamfdr.engine.processors.sequential import SequentialProcessor
from streamfdr.errors import Untestable
from streamfdr.procedures.interface import Accounts, Floats, Procedure


class Bulk:
    def __init__(
        self,
        policy: Policy,
        procedure: Procedure,
        accounts: Accounts,
        processor: SequentialProcessor,
    ) -> None:
        self.usable = (
            procedure.timing == "sequential"
            and procedure.horizon is None
            and policy.rules.forget_after is None
        )
        self._policy = policy
        self._reads = procedure.reads
        self._accounts = accounts
        self._processor = processor

    def take(self, events: Events) -> Answers | None:
        """Decide them all. None means that the desk must take them, and nothing was spent."""
        if not self.usable:
            return None
        tests = events
        if events.type.count("test") < len(events.type):
            others = rows_of(NOTHING, events.type) + rows_of("tick", events.type)
            tests = events.without(sorted(others))
        if not tests.type or not self._within_limit(tests):
            return None
        if "features" in self._reads and not _alike(tests.features):
            return None
        processor = self._processor
        names, values = self._names(tests)
        if not processor.ids.all_new(names):
            return None
        try:
            # Any family made here is one that the desk would make too, in the same order.
            families = processor.families.use_many(tests.family)
            outcomes = self._accounts.test_many(
                families, _floats(tests.value), *self._extras(tests)
            )
        except Untestable:  # features of another length than their family's
            return None
        processor.ids.add_many(names, values)
        processor.clock.now = max(processor.clock.now, max(events.time))
        return Answers.of_columns(tests, outcomes)

    def _within_limit(self, tests: Events) -> bool:
        known = self._processor.families.by_name
        room = self._policy.limits.families - len(known)
        return len(tests.type) <= room or len(set(tests.family).difference(known)) <= room

    def _names(self, tests: Events) -> tuple[list[str], list[float]]:
        """What each test that has an id is remembered by, and its value."""
        columns = [tests.id, tests.family, tests.value]
        if not all(tests.id):
            rows = [row for row, id in enumerate(tests.id) if id is not None]
            columns = [[column[row] for row in rows] for column in columns]
        ids, families, values = columns
        if self._policy.rules.family == "topic":
            return [f"{id}" for id in ids], values
        return [f"{family}\0{id}" for family, id in zip(families, ids, strict=True)], values

    def _extras(self, tests: Events) -> list[Floats | None]:
        """The weights and then the features, as far as the rule reads them."""
        weights = None
        if "weight" in self._reads:
            weights = _floats([weight or 1.0 for weight in tests.weight])
        if not tests.features[0]:
            return [weights]
        flat = np.array(list(chain.from_iterable(tests.features)), np.float64)  # None gives NaN
        return [weights, flat.reshape(len(tests.features), -1)]


def _floats(numbers: list[float]) -> Floats:
    return np.fromiter(numbers, np.float64, len(numbers))


def _alike(features: list[Any]) -> bool:
    """Whether no test has features, or all have as many."""
    return not any(features) or (all(features) and len(set(map(len, features))) == 1)
