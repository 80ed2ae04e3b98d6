"""The ways to decide A/B tests that get a look every day."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamfdr.evidence import kernels
from streamfdr.evidence.arms import Arms, make_arms, make_options
from streamfdr.evidence.formulas import MISMATCH, Evidence, P
from streamfdr.evidence.rules import with_defaults
from streamfdr.procedures import catalog
from streamfdr.procedures.interface import Floats, Ints
from streamfdr.procedures.looks import Judge
from streamfdr.simulate.experiments import DAYS, Looks, ordinary
from streamfdr.simulate.methods import Method
from streamfdr.simulate.streams import Stream

# A test that has started: the day on which it will end, counted from 1, whether it will then be a
# discovery, and the call that ends it.
Run = tuple[int, bool, Callable[[], None]]
_NO_ARMS = (None, None, None, None, None, None, None, None)


def _days_found(stream: Looks, start: Callable[[int], Run]) -> Ints:
    """The day of each discovery, and 0 for the rest. Each day, tests end before new ones start."""
    days = np.zeros(len(stream.launches), np.int64)
    endings: defaultdict[int, list[Callable[[], None]]] = defaultdict(list)
    for test, launch in enumerate(stream.launches.tolist()):
        for end in endings.pop(launch, ()):
            end()
        day, found, end = start(test)
        days[test] = day * found
        endings[launch + max(day - 1, 1)].append(end)
    if stream.wins_only:
        totals = stream.totals[np.arange(len(days)), days - 1]
        days[totals[:, 4] <= totals[:, 1]] = 0
    return days


@dataclass(frozen=True)
class Peeking(Method):
    """Ends a test on the first day that its ordinary p-value is within its threshold."""

    patient: bool = False  # whether it looks only on the last day

    def prepare(self, alpha: float) -> Callable[[Stream], Any]:
        accounts: Any = None
        if self.procedure is not None:
            accounts = catalog.build(self.procedure, alpha, self.params).accounts()

        def start(family: int, p_values: Floats, test: int) -> Run:
            if accounts is None:
                return *_crossing(p_values[test], alpha), lambda: None
            ticket = accounts.start(family)
            day, found = _crossing(p_values[test], accounts.flush().thresholds[-1])
            return day, found, partial(accounts.result, family, ticket, p_values[test, day - 1])

        def decide(stream: Stream) -> Ints:
            assert isinstance(stream, Looks)
            p_values = ordinary(stream.totals)
            if self.patient:
                p_values[:, :-1] = math.inf
            family = accounts.open() if accounts else 0
            days = _days_found(stream, partial(start, family, p_values))
            if accounts:
                accounts.forget(family)
            return days

        return decide


def _crossing(p_values: Floats, threshold: float) -> tuple[int, bool]:
    crossed = p_values <= threshold
    return (int(crossed.argmax()) + 1, True) if crossed.any() else (DAYS, False)


@dataclass(frozen=True)
class Looking(Method):
    """Decides as `evidence: arms` does. Test j is in family j mod `partitions`."""

    procedure: str = catalog.DEFAULT
    planned: bool = True  # whether a test has a planned size
    ends: bool = False  # and a last day. The last look is `final` in any case
    patient: bool = False  # whether it has only a start and a result
    checks_split: bool = True
    estimates: bool = False  # whether it sends these, in place of the arms

    def prepare(self, alpha: float) -> Callable[[Stream], Any]:
        params = with_defaults(self.procedure, alpha, self.params)
        shards = self.partitions if self.shares_guarantee else 1
        accounts: Any = catalog.build(self.procedure, alpha, params).accounts(shards, has_arms=True)
        judge = Judge(accounts, "both", "high")
        judge.revised = self.checks_split
        kernels.warm_up()

        def end(held: tuple[int, int], evidence: Evidence) -> None:
            judge.aim(evidence)
            if evidence[MISMATCH]:
                accounts.cancel(*held)
            else:
                accounts.result(*held, evidence[P])

        def start(stream: Looks, families: list[int], test: int) -> Run:
            judge.register(self._options(stream))
            slot = judge.docket.keep()
            family = families[test % len(families)]
            held = family, accounts.start(family)
            accounts.flush()
            looks = list(self._looks(stream, test))
            looks[-1].final = True
            if self.patient:
                day, evidence = DAYS, judge.once(looks[-1], slot)
            else:
                for day, arms in enumerate(looks, 1):
                    ruling, evidence = judge.look(slot, arms, day, True, held)
                    if ruling in ("decision", "cancelled"):
                        break
            judge.docket.free(slot)
            found = evidence[P] <= accounts.threshold(*held)
            return day, found, partial(end, held, evidence)

        def decide(stream: Stream) -> Ints:
            assert isinstance(stream, Looks)
            families = [accounts.open() for _ in range(self.partitions)]
            days = _days_found(stream, partial(start, stream, families))
            for family in families:
                accounts.forget(family)
            return days

        return decide

    def _options(self, stream: Looks) -> Arms:
        planned = stream.planned if self.planned else None
        return make_options(planned, None, None, DAYS if self.ends else None, None)

    def _looks(self, stream: Looks, test: int) -> Iterator[Arms]:
        if self.estimates:
            assert stream.estimates is not None
            for estimate, error, n in stream.estimates[test].tolist():
                yield make_arms(*_NO_ARMS, estimate=estimate, error=error, n=n)
        else:
            for n0, m0, v0, n1, m1, v1 in stream.totals[test].tolist():
                yield make_arms(n0, None, m0, v0, n1, None, m1, v1)
