"""Streams of A/B tests that get a look every day, and the ways to decide them."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from streamfdr.evidence.arms import SIDES
from streamfdr.evidence.formulas import P, kernels
from streamfdr.procedures import catalog
from streamfdr.procedures.interface import Floats, Ints
from streamfdr.simulate.methods import Method
from streamfdr.simulate.streams import Stream, upper_tail

DAYS = 28
DAILY_UNITS = 1000.0  # in each arm; a unit's outcome has variance 1
UNITS = DAILY_UNITS * np.arange(1, DAYS + 1)
SPREAD = 4.0  # the standard deviation, over real effects, of the last day's mean z


@dataclass(frozen=True, kw_only=True)
class Looks(Stream):
    """Tests in order of launch. `p` has their ordinary p-values on the last day."""

    launches: Ints  # each test's day
    differences: Floats  # the treatment's mean minus the control's: a row of days for each test
    wins_only: bool  # whether only discoveries of wins are counted


@dataclass(frozen=True, kw_only=True)
class Experiments:
    """Draws one experiment a day. It moves all of its metrics or none."""

    count: int
    wins: float  # the share of experiments
    harms: float
    metrics: int = 1
    correlation: float = 0.0  # between the noise of one experiment's metrics
    wins_only: bool = False

    def __call__(self, random: Generator) -> Looks:
        roll, size = random.random(self.count), np.abs(random.normal(0, SPREAD, self.count))
        signs = np.select([roll < self.wins, roll < self.wins + self.harms], [1.0, -1.0])
        means = np.repeat(signs * size, self.metrics) * math.sqrt(2 / UNITS[-1])
        common = np.repeat(random.standard_normal((self.count, DAYS)), self.metrics, axis=0)
        own = random.standard_normal(common.shape)
        noise = math.sqrt(self.correlation) * common + math.sqrt(1 - self.correlation) * own
        differences = means[:, None] + noise.cumsum(axis=1) * math.sqrt(2 * DAILY_UNITS) / UNITS
        return Looks(
            ordinary(differences)[:, -1],
            means > 0 if self.wins_only else means != 0,
            launches=np.repeat(np.arange(self.count), self.metrics),
            differences=differences,
            wins_only=self.wins_only,
        )


def ordinary(differences: Floats) -> Floats:
    """Each day's two-sided z-test, as if no other day had one."""
    z = np.abs(differences) / np.sqrt(2 / UNITS)
    return 2 * upper_tail(z.ravel()).reshape(z.shape)


def last_day_only(differences: Floats) -> Floats:
    return np.where(np.arange(DAYS) == DAYS - 1, ordinary(differences), math.inf)


def from_looks(planned: bool, side: str = "both") -> Callable[[Floats], Floats]:
    """The p-values that `evidence: arms` gives. A first look has none."""
    design = (SIDES[side], 0.0, 2 * UNITS[-1].item() if planned else 0.0, 2 * DAILY_UNITS)

    def p_values(differences: Floats) -> Floats:
        weigh, sizes = kernels().weigh, UNITS[1:].tolist()
        return np.array(
            [
                [math.inf]
                + [
                    weigh(n, 0.0, 1.0, n, d, 1.0, *design)[P]
                    for n, d in zip(sizes, row, strict=True)
                ]
                for row in differences[:, 1:].tolist()
            ]
        )

    return p_values


@dataclass(frozen=True)
class Peeking(Method):
    """Ends a test on the first day that its p-value is within its threshold, or on its last."""

    p_values: Callable[[Floats], Floats] = ordinary

    def prepare(self, alpha: float) -> Callable[[Stream], Any]:
        """The function marks each discovery with the day on which it was made, and the rest 0."""
        accounts = None
        if self.procedure is not None:
            accounts = catalog.build(self.procedure, alpha, self.params).accounts()

        def decide(stream: Stream) -> Ints:
            assert isinstance(stream, Looks)
            p_values = self.p_values(stream.differences)
            if accounts is None:
                days = np.array([_day_found(row, alpha) for row in p_values])
            else:
                days = _days_found(accounts, stream.launches, p_values)
            if stream.wins_only:
                days[stream.differences[np.arange(len(days)), days - 1] <= 0] = 0
            return days

        return decide


def _day_found(p_values: Floats, threshold: float) -> int:
    """Counted from 1, or 0 for never."""
    crossed = p_values <= threshold
    return int(crossed.argmax()) + 1 if crossed.any() else 0


def _days_found(accounts: Any, launches: Ints, p_values: Floats) -> Ints:
    """Each day, the running tests get their looks, and then the new ones start."""
    family, days = accounts.open(), np.zeros(len(launches), np.int64)
    endings: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
    for test, launch in enumerate(launches.tolist()):
        for ticket, p_value in endings.pop(launch, ()):
            accounts.result(family, ticket, p_value)
        ticket = accounts.start(family)
        days[test] = found = _day_found(p_values[test], accounts.flush().thresholds[-1])
        last = (found or DAYS) - 1
        endings[launch + max(last, 1)].append((ticket, p_values[test, last]))
    accounts.forget(family)
    return days
