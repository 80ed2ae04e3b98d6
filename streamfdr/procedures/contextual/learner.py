"""What a learner is, and the arithmetic that the learners share.

A family's learner is a `scores` scale for each feature, followed by its net: the count of tests
learnt from, the parameters, the averages, and any sums for a step that is yet to be taken. This
layout is saved, so it may not change. `work` is scratch space that lasts from `weigh` to `learn`;
it begins with the test's d scores and a 1.

For the same bits on every machine we use + − × ÷ √ alone, and add in index order.
"""

import functools
from typing import Any, Literal, Protocol

import numpy as np

from streamfdr.jit.marks import hook, inlined
from streamfdr.ledger.account import Floats

COUNT = 0
PARAMETERS = 1
WORK = 20 * 1025  # enough for either learner, with the most features that a test may have
METHODS = ("name", "parameters", "averages", "sums", "valid_averages", "weigh", "learn")


class Learner(Protocol):
    """A model that turns a test's features into its weight, and learns from each result.

    It is a NamedTuple with these methods, which are not compiled, and the two hooks below.
    """

    def name(self) -> Literal["default", "mlp"]: ...

    def parameters(self, d: int) -> Floats:
        """The initial parameters, for `d` features."""

    def averages(self, d: int) -> Floats:
        """The initial running averages."""

    def sums(self, d: int) -> Floats:
        """The initial sums for the next step. A saved model leaves them out."""

    def valid_averages(self, averages: Floats) -> bool:
        """Whether a saved model's averages are in the ranges that learning can produce."""


@hook
def weigh(self: Any, net: Floats, work: Floats, d: int) -> float:
    """The test's weight. Must leave `net` as it is."""
    raise NotImplementedError


@hook
def learn(
    self: Any, scales: Floats, net: Floats, work: Floats, d: int, test: Floats, capped: bool
) -> None:
    """Learn from a decided test. If `capped`, a greater weight would give the same threshold."""


@inlined
def exp(s: float) -> float:
    """A portable approximation of exp(s): (1 + s/2¹⁶) to the power 2¹⁶."""
    power = 1 + s / 65536
    for _ in range(16):
        power *= power
    return power


@inlined
def clip(value: float, low: float, high: float) -> float:
    """NaN becomes `low`, so that no fault in a net can reach the wealth."""
    return min(value, high) if value > low else low


@functools.lru_cache(maxsize=8)
def draws(count: int) -> Floats:
    """The same numbers from −1 to 1 every time, by Lehmer's generator."""
    modulus, state = 2**31 - 1, 1
    values = np.empty(count)
    for i in range(count):
        state = 48271 * state % modulus
        values[i] = 2 * state / modulus - 1
    return values
