"""Streams of tests whose truth is known. Each is a function of a random generator alone."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.random import Generator

from streamfdr.procedures.interface import Bools, Floats, Ints

# Before each test, the chance that a burst begins or ends.
BURST_BEGINS, BURST_ENDS = 0.001, 0.02
FEATURES = 3


@dataclass(frozen=True)
class Stream:
    """A sequence of tests, as one array per field. `effect` marks the non-null ones."""

    p: Floats
    effect: Bools | None  # None for real data
    e: Floats | None = None
    weights: Floats | None = None
    features: Floats | None = None  # a row for each test
    delays: Ints | None = None  # how many later tests start before each result comes
    unsent_effects: int = 0  # effects that the producer left out; they count as missed
    running_p: Floats | None = None  # a row for each test: its always-valid p-value at each look


def upper_tail(z: Floats) -> Floats:
    """Return Φ(−z). numpy has no erfc; this loop costs about as much as running one rule."""
    return np.fromiter(map(math.erfc, (z / math.sqrt(2)).tolist()), np.float64, len(z)) / 2


@dataclass(frozen=True, kw_only=True)
class Gaussian:
    """Draws one-sided z-tests. Optional fields are drawn last, so they change no p-value."""

    tests: int
    share: float
    mean: float = 3.0
    null_mean: float = 0.0
    quiet: float = 0.0  # the share of the stream, at its start, that has no effects
    bursts: bool = False
    spread: float = 0.0  # the standard deviation of the effects' means
    batch: int = 1
    correlation: float = 0.0  # between any two tests of a batch
    autocorrelation: float = 0.0  # between each test and the next, as in an AR(1) series
    delay: float = 0.0  # the mean of a geometric distribution
    e_values: bool = False
    weights: bool = False
    features: bool = False

    def __call__(self, random: Generator) -> Stream:
        n = self.tests
        effect = random.random(n) < self.share
        z = random.standard_normal(n)
        effect[: round(self.quiet * n)] = False
        if self.bursts:
            effect &= _in_a_burst(random.random(n))
        if self.autocorrelation:
            z = _autoregressive(z, self.autocorrelation)
        if self.correlation:
            common = random.standard_normal(math.ceil(n / self.batch))[np.arange(n) // self.batch]
            z = math.sqrt(self.correlation) * common + math.sqrt(1 - self.correlation) * z
        z += np.where(effect, self.mean, self.null_mean)
        if self.spread:
            z += effect * self.spread * random.standard_normal(n)
        e = weights = features = delays = None
        if self.e_values:  # the likelihood ratio, kept finite
            e = np.exp(np.minimum(self.mean * z - self.mean**2 / 2, 600))
        if self.weights or self.features:
            clues = random.standard_normal((n, FEATURES))
            clues[:, 0] += effect
            weights = np.exp(clues[:, 0] - 0.5) if self.weights else None  # mean 1 on nulls
            features = clues if self.features else None
        if self.delay:
            delays = random.geometric(1 / (1 + self.delay), n) - 1
        return Stream(upper_tail(z), effect, e, weights, features, delays)


def _autoregressive(noise: Floats, correlation: float) -> Floats:
    """Each value is still standard normal."""
    fresh = math.sqrt(1 - correlation**2)
    series = accumulate(noise.tolist(), lambda last, new: correlation * last + fresh * new)
    return np.fromiter(series, np.float64, len(noise))


def _in_a_burst(draws: Floats) -> Bools:
    flips = np.zeros(len(draws), bool)
    on = False
    for at in np.flatnonzero(draws < BURST_ENDS).tolist():
        if on or draws[at] < BURST_BEGINS:
            flips[at], on = True, not on
    return np.logical_xor.accumulate(flips)
