"""Warnings about p-values that suggest that the guarantee is void. They change no decision.

Most checks keep a running sum that never falls below 0 (Page 1954), and warn when it reaches a
limit. The sums are whole numbers, so they do not depend on how values are grouped into calls.
They are not saved: they begin at 0 whenever a partition is loaded.
"""

from collections import Counter
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from streamfdr.procedures import modes
from streamfdr.procedures.catalog import Procedure
from streamfdr.procedures.interface import Floats, Ints

CHECKS = ("few_large", "alike_neighbours", "many_ones", "rounded")
FEWEST_ROUNDED = 20  # p-values, to tell that they were rounded
_SLICE = 4096  # values at a time, since each warning makes a sum go over the rest again


class _RunningSum:
    """Begins again at 0 after it reaches its limit, so a lasting fault is counted repeatedly."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._value = 0

    def add(self, steps: Ints) -> int:
        """Return how often the sum reached its limit."""
        reached = 0
        while len(steps):
            sums = steps.cumsum() + self._value
            sums -= np.minimum(np.minimum.accumulate(sums), 0)
            if sums.max() < self._limit:
                self._value = int(sums[-1])
                break
            reached, self._value = reached + 1, 0
            steps = steps[int((sums >= self._limit).argmax()) + 1 :]
        return reached


class _Check(Protocol):
    message: str

    def add(self, ps: Floats) -> int:
        """Take the next p-values, and return how many warnings they raise."""


class _FewLarge:
    """A quarter of null p-values are above 0.75. The sum rises if under 1% of all p-values are."""

    message = (
        "Too few p-values are large. Unless nearly all the effects are real, tests are being "
        "filtered, sorted or stopped by their results, and the guarantee is void: send every "
        "test, once, in an order that does not depend on its result."
    )

    def __init__(self) -> None:
        self._sum = _RunningSum(1000)
        self._opening = 100  # to catch a short stream, also warn if none of these is above 0.25

    def add(self, ps: Floats) -> int:
        warnings = self._sum.add(1 - 101 * (ps > 0.75))
        if self._opening:
            first = ps[: self._opening]
            if first.max() > 0.25:
                self._opening = 0
            else:
                self._opening -= len(first)
                warnings += not self._opening
        return warnings


class _AlikeNeighbours:
    """Sorts blocks of large p-values, and counts the adjacent pairs that also arrived together.

    A shuffled block counts 15.4 on average, a sorted one 127, and a constant one 0.
    """

    message = (
        "Neighbouring p-values are alike, so the tests seem to be dependent or sorted, which "
        "voids the guarantee. Put them in an order that does not depend on their results, or use "
        "the default rule, relay, which allows for dependent neighbours."
    )
    BLOCK = 128
    TIE_RANK = 49 * np.arange(BLOCK) % BLOCK  # keeps tied neighbours apart
    TIE_ORDER = np.argsort(TIE_RANK)
    QUARTER = np.float64(0.25).view(np.int64)

    def __init__(self) -> None:
        self._sum = _RunningSum(40)
        self._waiting = np.zeros(0)

    def add(self, ps: Floats) -> int:
        large = np.concatenate([self._waiting, ps[ps > 0.25]])
        whole = len(large) - len(large) % self.BLOCK
        self._waiting = large[whole:]
        if not whole:
            return 0
        # A stable argsort, but much quicker. Positive floats are in the order of their bits, of
        # which the last 54 tell these apart, so there is room for a tie-breaker below them.
        keys = (large[:whole].view(np.int64).reshape(-1, self.BLOCK) - self.QUARTER) * self.BLOCK
        keys += self.TIE_RANK
        keys.sort()
        positions = self.TIE_ORDER[keys & (self.BLOCK - 1)]
        return self._sum.add((np.abs(np.diff(positions)) <= 8).sum(axis=1) - 22)


class _ManyOnes:
    """The sum rises if over 5% of p-values equal 1, which is more than rounding explains."""

    def __init__(self, procedure: Procedure) -> None:
        remedy = "Set `discard: false`" if "discard" in procedure.params else "Set `tau: 1`"
        if procedure.name in ("steady", "addis", "d-lord"):
            remedy = "Use the default rule, relay, or set `tau: 1`"
        self.message = (
            "Many p-values equal 1, as discrete and always-valid ones do. On those, "
            f"{procedure.name} has no guarantee with these parameters, and most of its "
            f"discoveries can be false. {remedy}."
        )
        self._sum = _RunningSum(500)

    def add(self, ps: Floats) -> int:
        return self._sum.add(np.where(ps == 1, 19, -1))


def has_three_decimals(ps: Floats) -> NDArray[np.bool_]:
    """Which p-values have at most three decimals, even if they were once kept in 32 bits."""
    return np.abs(ps - ps.round(3)) <= ps * 1e-7


class _Rounded:
    """Counts the blocks of p-values that include 0 and have at most three decimals.

    A block that is mostly 0 does not count, since a run of strong effects can underflow.
    """

    message = (
        "The p-values look rounded: they have at most three decimals, and some are 0, which "
        "passes any threshold. That voids the guarantee: send them with all their digits."
    )

    def __init__(self) -> None:
        self._waiting = np.zeros(0)

    def add(self, ps: Floats) -> int:
        ps = np.concatenate([self._waiting, ps])
        whole = len(ps) - len(ps) % FEWEST_ROUNDED
        self._waiting = ps[whole:]
        if not whole or ps.all():
            return 0
        blocks = ps[:whole].reshape(-1, FEWEST_ROUNDED)
        zeros = (blocks == 0).sum(axis=1)
        some_zeros = (zeros > 0) & (zeros <= FEWEST_ROUNDED // 2)
        return int(has_three_decimals(blocks[some_zeros]).all(axis=1).sum())


class StreamWarnings:
    """Runs the checks that apply to a rule on one partition's p-values."""

    def __init__(self, procedure: Procedure) -> None:
        self._checks: dict[str, _Check] = {}
        self._told: set[str] = set()
        if procedure.value_field == "p_value":
            self._checks["few_large"] = _FewLarge()
            self._checks["rounded"] = _Rounded()
            if _needs_unrelated_neighbours(procedure):
                self._checks["alike_neighbours"] = _AlikeNeighbours()
            if procedure.discards:
                self._checks["many_ones"] = _ManyOnes(procedure)

    def check(self, values: Floats) -> Counter[str]:
        """Take the next p-values, and count the warnings that each check raises."""
        raised: Counter[str] = Counter()
        for start in range(0, len(values), _SLICE):
            for name, check in self._checks.items():
                if count := check.add(values[start : start + _SLICE]):
                    raised[name] += count
        return raised

    def new_messages(self, raised: Counter[str]) -> list[str]:
        """The messages of these checks, each given only once until `forget_messages`."""
        new = [name for name in raised if name not in self._told]
        self._told.update(new)
        return [self._checks[name].message for name in new]

    def forget_messages(self) -> None:
        self._told.clear()


def _needs_unrelated_neighbours(procedure: Procedure) -> bool:
    """The other modes allow for dependent neighbours, or for any order inside a batch."""
    in_order = procedure.mode in (modes.SEQUENTIAL, modes.ASYNC, modes.DEADLINE)
    return in_order and procedure.entry.dependence == "none"
