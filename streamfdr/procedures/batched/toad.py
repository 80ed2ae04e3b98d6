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
        last_chances = np.clip(deadlines, np.arange(1, len(ps) + 1), len(ps)) - 1
        found = _discoveries_by_time(needs, last_chances)[last_chances]
        return np.asarray(shares * (found + (needs > found)))


def _discoveries_needed(ps: Floats, shares: Floats) -> Ints:
    """The least k ≥ 1 with p ≤ share·k, or a number above any count of discoveries."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        needs = np.clip(np.ceil(np.where(ps > 0, ps / shares, 0)), 1, len(ps) + 2)
    # The quotient may have rounded the other way from the product, which is what decides.
    needs -= (needs > 1) & (ps <= shares * (needs - 1))
    needs += ps > shares * needs
    return np.asarray(needs, np.int64)


def _discoveries_by_time(needs: Ints, last_chances: Ints) -> Ints:
    """The count after each arrival that is some test's last chance."""
    expiring: dict[int, list[int]] = {time: [] for time in last_chances.tolist()}
    hopeful: list[int] = []  # the needs of active tests that are not yet discoveries, sorted
    counts = np.zeros(len(needs), np.int64)
    found, news = 0, False
    for time, need in enumerate(needs.tolist()):
        if need <= len(needs):
            bisect.insort(hopeful, need)
            expiring[last_chances[time]].append(need)
            news = news or need <= found + len(hopeful)
        if time not in expiring:
            continue
        if news:
            within_reach = range(bisect.bisect(hopeful, found + len(hopeful)), 0, -1)
            new = next((k for k in within_reach if hopeful[k - 1] <= found + k), 0)
            del hopeful[:new]
            found, news = found + new, False
        counts[time] = found
        for missed in expiring[time]:
            if missed > found:
                del hopeful[bisect.bisect_left(hopeful, missed)]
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
