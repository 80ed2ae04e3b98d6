"""TOAD and online BH: a test may still become a discovery later, on the strength of others."""

import bisect
from typing import NamedTuple

import numpy as np

from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.interface import Floats, Ints
from streamfdr.procedures.params import Params


class Toad(NamedTuple):
    alpha: float
    gamma: Gamma

    def thresholds(self, ps: Floats, deadlines: Ints) -> Floats:
        """Each test's last threshold. A deadline before a test's arrival counts as its arrival."""
        shares = self.alpha * sequence.first(self.gamma, len(ps))
        needs = _discoveries_needed(ps, shares)
        due = np.clip(deadlines, np.arange(1, len(ps) + 1), len(ps)) - 1
        found = _discoveries_by_time(needs, due)[due]
        return np.asarray(shares * (found + (needs > found)))


def _discoveries_needed(ps: Floats, shares: Floats) -> Ints:
    """The least k ≥ 1 with p ≤ share·k, or a number above any count of discoveries."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        needs = np.clip(np.ceil(np.where(ps > 0, ps / shares, 0)), 1, len(ps) + 2)
    # The quotient may have rounded the other way from the product, which is what decides.
    needs -= (needs > 1) & (ps <= shares * (needs - 1))
    needs += ps > shares * needs
    return np.asarray(needs, np.int64)


def _discoveries_by_time(needs: Ints, due: Ints) -> Ints:
    """The number of discoveries after each arrival that is some test's deadline."""
    expiring: dict[int, list[int]] = {time: [] for time in due.tolist()}
    candidates: list[int] = []  # the needs of active tests that are not yet discoveries, sorted
    counts = np.zeros(len(needs), np.int64)
    found, may_find = 0, False
    for time, need in enumerate(needs.tolist()):
        if need <= len(needs):
            bisect.insort(candidates, need)
            expiring[due[time]].append(need)
            may_find = may_find or need <= found + len(candidates)
        if time not in expiring:
            continue
        if may_find:
            within_reach = range(bisect.bisect(candidates, found + len(candidates)), 0, -1)
            new = next((k for k in within_reach if candidates[k - 1] <= found + k), 0)
            del candidates[:new]
            found, may_find = found + new, False
        counts[time] = found
        for missed in expiring[time]:
            if missed > found:
                del candidates[bisect.bisect_left(candidates, missed)]
    return counts


def configure(given: Params) -> Toad:
    return Toad(given.alpha, read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="toad",
        configure=configure,
        use="A decision can wait until a later test, named by its `deadline`.",
        formula="α·γ(t)·(discoveries by the test's deadline, plus 1 if it is not one of them)",
        guarantee="fdr",
        assumes=INDEPENDENT,
        source="Fisher (2022)",
        mode=modes.DEADLINE,
        reads=frozenset({"deadline"}),
    ),
    CatalogEntry(
        name="online-bh",
        configure=configure,
        use="A test may become a discovery at any later time.",
        formula="α·γ(t)·(discoveries by the end, plus 1 if the test is not one of them)",
        guarantee="fdr",
        assumes=INDEPENDENT,
        source="Fischer, Xu and Ramdas (2024)",
        mode=modes.DEADLINE,
    ),
]
