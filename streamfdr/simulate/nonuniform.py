"""Streams whose null p-values are valid, but neither uniform nor uniformly conservative."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from streamfdr.simulate.streams import Stream

NULL_COUNT = 0.1  # a null's mean
LOOKS = 30
_LARGEST_COUNT = 200  # the p-value of this or any larger count is 0 in floating point


@dataclass(frozen=True, kw_only=True)
class Poisson:
    """Draws exact one-sided tests of a count. Nine in ten null p-values equal 1."""

    tests: int
    share: float
    mean: float = 3.0  # an effect's mean count

    def __call__(self, random: Generator) -> Stream:
        effect = random.random(self.tests) < self.share
        counts = random.poisson(np.where(effect, self.mean, NULL_COUNT))
        chances = np.cumprod(
            [math.exp(-NULL_COUNT), *NULL_COUNT / np.arange(1, _LARGEST_COUNT + 1)]
        )
        at_least = np.cumsum(chances[::-1])[::-1]
        at_least[0] = 1.0
        return Stream(at_least[np.minimum(counts, _LARGEST_COUNT)], effect)


@dataclass(frozen=True, kw_only=True)
class AlwaysValid:
    """Draws tests whose p-value at each look is 1 over the likelihood ratio, and at most 1."""

    tests: int
    share: float
    mean: float = 3.0  # an effect's mean z-score at the last look

    def __call__(self, random: Generator) -> Stream:
        effect = random.random(self.tests) < self.share
        time = np.arange(1, LOOKS + 1) / LOOKS
        noise = random.standard_normal((self.tests, LOOKS)).cumsum(axis=1) / math.sqrt(LOOKS)
        log_ratios = self.mean * noise + self.mean**2 * np.outer(effect - 0.5, time)
        ps = np.exp(-np.maximum(log_ratios, 0))
        return Stream(ps[:, -1].copy(), effect, running_p=ps)
