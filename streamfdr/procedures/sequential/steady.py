"""Our own rule: ADDIS, but the older the stream, the longer a reward is made to last.

docs/explanation/steady.md has the proof.
The brackets and the order of each sum are part of the rule.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamfdr.jit.marks import inlined
from streamfdr.ledger import account
from streamfdr.ledger.account import (
    CHARGED,
    DISCOVERIES,
    DISCOVERY,
    HEADER,
    PAYLOAD,
    TESTS,
    THRESHOLD,
    VALUE,
    WEALTH,
    WEIGHT,
    Floats,
)
from streamfdr.procedures import modes
from streamfdr.procedures.entry import CONSERVATIVE, CatalogEntry, delayed
from streamfdr.procedures.params import Params

COUNT = 20  # of pots
POTS = HEADER  # in a row
STAKES = PAYLOAD  # in a test's record: what it took from each pot
LIFE = np.array([float(4**k) for k in range(1, COUNT + 1)])  # of each pot, in charged tests
SHARE = 1 / LIFE  # staked at a weight of 1; exact, as these are powers of two
INITIAL_SHAPE = np.array([3**k / 4**k for k in range(1, COUNT + 1)])
LONGEST_REACH = 16384.0  # keeps an old stream quick to follow a burst
TINY = 1e-200  # a pot with less is emptied, since denormal numbers are slow


class Steady(NamedTuple):
    """Keeps its wealth in pots that are spent at different speeds. A test stakes part of each."""

    alpha: float
    w0: float
    first_reward: float
    lambda_: float
    tau: float

    def initial_state(self, shards: int) -> Floats:
        row = account.initial_row(0.0, POTS + COUNT)
        _deposit(row, self.w0 / shards, INITIAL_SHAPE, 1.0)
        return row

    def threshold(self, row: Floats, test: Floats) -> float:
        weight, total = test[WEIGHT], 0.0
        for k in range(COUNT):
            # At a weight of 1 the formula gives exactly SHARE, so we can skip the division.
            share = SHARE[k] if weight == 1 else weight / (weight + (LIFE[k] - 1.0))
            test[STAKES + k] = row[POTS + k] * share
            total += test[STAKES + k]
        return min(self.lambda_, (self.tau - self.lambda_) * total)

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / (self.tau - self.lambda_))

    def reserve(self, row: Floats, test: Floats) -> None:
        for k in range(COUNT):
            left = row[POTS + k] - test[STAKES + k]
            row[POTS + k] = 0.0 if left < TINY else left

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return bool((self.lambda_ < test[VALUE]) & (test[VALUE] <= self.tau))

    def settle(self, row: Floats, test: Floats) -> None:
        returned = 1.0 - test[CHARGED]  # a factor, since a branch on it would be mispredicted
        for k in range(COUNT):
            row[POTS + k] += returned * test[STAKES + k]
        if test[DISCOVERY]:
            # The proof needs a shape that depends on the number of tests, never on their results.
            reach = min(8 * math.sqrt(row[TESTS]), LONGEST_REACH)
            credit = self.first_reward if row[DISCOVERIES] == 1 else self.alpha
            _deposit(row, credit, SHARE, reach)

    def capped(self, test: Floats) -> bool:
        return bool(test[THRESHOLD] >= self.lambda_)

    def explain(self, row: Floats) -> list[str]:
        pots = row[POTS : POTS + COUNT]
        upper = f" and at most {self.tau:g}" if self.tau < 1 else ""
        return [
            f"The rule keeps the wealth in {COUNT} pots. Some are spent quickly, and some are made "
            "to last.",
            "A test of ordinary weight borrows a quarter of the first pot, a sixteenth of the "
            f"second, and so on. That stake comes to s = {(pots * SHARE).sum():.6g}.",
            f"The stake is lost if the p-value is above {self.lambda_:g}{upper}, "
            "or if the test is cancelled. Otherwise it goes back.",
        ]


@inlined
def _deposit(row: Floats, credit: float, shape: Floats, scale: float) -> None:
    """Divide `credit` among the pots, in proportion to min(scale·shape, 1)."""
    total = 0.0
    for k in range(COUNT):
        total += min(scale * shape[k], 1.0)
    for k in range(COUNT):
        row[POTS + k] += (credit / total) * min(scale * shape[k], 1.0)
    row[WEALTH] += credit


def configure(given: Params) -> Steady:
    alpha, w0 = given.alpha, given.w0(0.8 * given.alpha)
    lambda_, tau = given.lambda_and_tau(0.15, 1.0)
    if given.flag("plus_one", False):
        return Steady(alpha, alpha, alpha, lambda_, tau)
    return Steady(alpha, w0, alpha - w0, lambda_, tau)


def terms(entry: CatalogEntry, params: Mapping[str, Any]) -> dict[str, Any]:
    """What `entry` assumes with these parameters."""
    assumes = entry.assumes
    if params["plus_one"] and entry.guarantee == "fdr":
        assumes += "; with `plus_one`, the proof is our own and is not published"
    elif params["plus_one"]:
        assumes += "; with `plus_one`, the mfdr is over E[discoveries] + 1"
    return {"assumes": assumes}


STEADY = CatalogEntry(
    name="steady",
    configure=configure,
    use="A long stream of independent tests. Any valid p-values will do, unless `tau` is below 1.",
    formula="min(λ, (τ − λ)·s), where s is the test's stake from the pots that hold the wealth",
    guarantee="fdr",
    assumes=f"{CONSERVATIVE}; any weights are independent of them",
    source="our own, on the theorem of Tian and Ramdas (2019)",
    splits="w0",
    async_twin="steady-async",
    reads=frozenset({"weight"}),
    weighted=True,
    payload=COUNT,
)
STEADY_ASYNC = delayed(
    STEADY,
    modes.ASYNC,
    assumes="each null p-value is valid given what was known at its start, its weight included, "
    "and uniformly conservative",
)
STEADY_MINIBATCH = delayed(
    STEADY,
    modes.MINIBATCH,
    assumes="each null p-value is valid given its weight and the batches that closed before it, "
    "and uniformly conservative; any dependence inside a batch is allowed",
)
ENTRIES = [
    replace(entry, adjust=partial(terms, entry))
    for entry in (STEADY, STEADY_ASYNC, STEADY_MINIBATCH)
]
