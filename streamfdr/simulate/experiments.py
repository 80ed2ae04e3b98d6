"""Streams of A/B tests that get a look every day."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from streamfdr.procedures.interface import Bools, Floats, Ints
from streamfdr.simulate.streams import Stream, upper_tail

DAYS = 28
SPREAD = 4.0  # the standard deviation, over real effects, of the last day's mean z


@dataclass(frozen=True, kw_only=True)
class Looks(Stream):
    """Tests in order of launch. `p` has their ordinary p-values on the last day."""

    launches: Ints  # each test's day
    totals: Floats  # by test and day: the control's n, mean and variance, then the treatment's
    planned: float  # the size that each test was meant to reach
    wins_only: bool = False  # whether only discoveries of wins are counted
    # For a ratio, by test and day: the estimate, its standard error and the number of users.
    estimates: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Experiments:
    """Draws one experiment a day. It moves all of its metrics or none.

    A unit's outcome has variance 1.
    """

    count: int
    wins: float  # the share of experiments
    harms: float
    size: float | None = None  # of every effect, as the mean z at the plan; None to draw each
    metrics: int = 1
    correlation: float = 0.0  # between the noise of one experiment's metrics
    wins_only: bool = False
    daily: int = 2000  # the units that are planned for each day, in both arms together
    traffic: float = 1.0  # the share of them that come
    first_share: float | None = None  # the treatment's, until half time, in every other experiment
    drift: float = 0.0  # what both arms' means gain at half time

    def __call__(self, random: Generator) -> Looks:
        roll, size = random.random(self.count), np.abs(random.normal(0, SPREAD, self.count))
        signs = np.select([roll < self.wins, roll < self.wins + self.harms], [1.0, -1.0])
        planned, late = float(self.daily * DAYS), np.arange(DAYS) >= DAYS // 2
        effects = np.repeat(signs * (self.size or size), self.metrics) * 2 / math.sqrt(planned)
        arms = []
        for units, effect in zip(self._units(random, late), (0.0, effects[:, None]), strict=True):
            units = np.repeat(units, self.metrics, axis=0)
            common = np.repeat(random.standard_normal((self.count, DAYS)), self.metrics, axis=0)
            own = random.standard_normal(common.shape)
            noise = math.sqrt(self.correlation) * common + math.sqrt(1 - self.correlation) * own
            sums = units * (effect + self.drift * late) + np.sqrt(units) * noise
            n = units.cumsum(axis=1)
            arms += [n, sums.cumsum(axis=1) / n, np.ones_like(n)]
        totals = np.stack(arms, axis=2)
        return Looks(
            ordinary(totals)[:, -1],
            effects > 0 if self.wins_only else effects != 0,
            launches=np.repeat(np.arange(self.count), self.metrics),
            totals=totals,
            planned=planned,
            wins_only=self.wins_only,
        )

    def _units(self, random: Generator, late: Bools) -> tuple[Floats, Floats]:
        """Those that each arm of each experiment gains each day."""
        daily, shares = round(self.daily * self.traffic), np.full((self.count, DAYS), 0.5)
        if self.first_share is not None:
            shares[::2] = np.where(late, 0.5, self.first_share)
        treated = random.binomial(daily, shares).astype(float)
        return daily - treated, treated


@dataclass(frozen=True, kw_only=True)
class Ratios:
    """Draws one A/A test a day, of clicks per session. Users are randomised, and differ.

    A user has a geometric number of sessions, with mean 5, and a click rate from Beta(1, 4). The
    totals take sessions for the units, which is wrong, and the estimates take users.
    """

    count: int
    daily: int = 100  # users in each arm

    def __call__(self, random: Generator) -> Looks:
        shape = (2, self.count, DAYS, self.daily)
        sessions = random.geometric(0.2, shape)
        clicks = random.binomial(sessions, random.beta(1, 4, shape))
        products = (sessions, clicks, sessions**2, sessions * clicks, clicks**2)
        s, c, ss, sc, cc = (x.sum(axis=3).cumsum(axis=2).astype(float) for x in products)
        rate = c / s
        variance = (cc - 2 * rate * sc + rate**2 * ss) / s**2  # of the ratio, by the delta method
        users = np.broadcast_to(2.0 * self.daily * np.arange(1, DAYS + 1), s.shape[1:])
        arms = [x[arm] for arm in (0, 1) for x in (s, rate, rate * (1 - rate))]
        totals = np.stack(arms, axis=2)
        return Looks(
            ordinary(totals)[:, -1],
            np.zeros(self.count, bool),
            launches=np.arange(self.count),
            totals=totals,
            planned=2.0 * self.daily * DAYS,
            estimates=np.stack([rate[1] - rate[0], np.sqrt(variance.sum(axis=0)), users], axis=2),
        )


def ordinary(totals: Floats) -> Floats:
    """Each day's two-sided z-test, as if no other day had one."""
    n0, m0, v0, n1, m1, v1 = np.moveaxis(totals, 2, 0)
    z = np.abs(m1 - m0) / np.sqrt(v0 / n0 + v1 / n1)
    return 2 * upper_tail(z.ravel()).reshape(z.shape)
