"""The spending sequence γ, with the tables that let `schedule` sum it in constant time.

From `FIRST_FITTED_AGE` on, γ(a) = Σₖ wₖ·exp(−rₖ·a). For the `power` γ, the weights come from
writing a⁻ˢ as an integral over rates. For `log` and `log-cubed`, scripts/fit_gamma.py fits them by
least squares. A rule that discounts by δ adds −log δ to every rate.
"""

import functools
import hashlib
import math
from typing import NamedTuple

import numpy as np

from streamfdr.jit.marks import compiled, inlined
from streamfdr.ledger import fitted, shapes
from streamfdr.ledger.account import Floats
from streamfdr.ledger.portable import exp, expm1_near_zero, log, logs

BLOCK = 16  # charges between updates of the exponential terms
FIRST_FITTED_AGE = BLOCK + 2
STEP = 0.28
RATES: Floats = 2.3 * exp(-STEP * np.arange(120.0))
RADIX = 256
PAGE = 1024

# The rows of `Gamma.terms`, which has a column for each exponential term.
RATE = 0
KEEP = 1  # over a block, x becomes x·KEEP − x·LOSS
LOSS = 2
ENTRY = 3  # + charge in the block: the worth of a unit deposit where the exact part ends
FINE = ENTRY + BLOCK  # + n: the decay over n charges
COARSE = FINE + RADIX  # + n: the decay over n·RADIX charges


class Gamma(NamedTuple):
    """A spending sequence: its formula, its first terms, and its fit by exponentials."""

    kind: int
    s: float
    c: float
    span: int  # charges from a block's start for which deposits are written out exactly
    table: Floats  # γ(1), γ(2), ...
    terms: Floats
    spread: Floats  # [k, n]: the decay of term k over n < BLOCK charges


@inlined
def at(gamma: Gamma, j: float) -> float:
    """γ(j), for a whole number j ≥ 1."""
    if j <= len(gamma.table):
        return float(gamma.table[int(j) - 1])
    if gamma.kind == shapes.LIST:
        return 0.0
    return _untabulated(gamma.kind, gamma.s, gamma.c, j)


@compiled
def _untabulated(kind: int, s: float, c: float, j: float) -> float:
    return float(c * shapes.shape(kind, s, j, log(j)))


def look_up(gamma: Gamma, j: int) -> float:
    """`at` for code that is not compiled, where the formula is slow one term at a time."""
    if j <= len(gamma.table) or gamma.kind == shapes.LIST:
        return at(gamma, j)
    return _page(gamma.kind, gamma.s, gamma.c, j // PAGE)[j % PAGE]


@functools.lru_cache(maxsize=64)
def _page(kind: int, s: float, c: float, number: int) -> list[float]:
    j = PAGE * number + np.arange(float(PAGE))
    return list((c * shapes.shape(kind, s, j, logs(j))).tolist())


def first(gamma: Gamma, count: int) -> Floats:
    """γ(1) to γ(count)."""
    j = np.arange(len(gamma.table) + 1.0, count + 1)
    if gamma.kind == shapes.LIST:
        return np.concatenate([gamma.table[:count], np.zeros(len(j))])
    rest = gamma.c * shapes.shape(gamma.kind, gamma.s, j, logs(j))
    return np.concatenate([gamma.table[:count], rest])


def total_with_logs(gamma: Gamma, last: int | None) -> float:
    """Σ γ(j)·(1 + log j) up to `last`, or over all j."""
    if gamma.kind == shapes.LIST:
        return math.fsum(gamma.table * (1 + logs(np.arange(1.0, len(gamma.table) + 1))))
    formula = gamma.kind, gamma.s, last
    return gamma.c * (shapes.total(*formula) + shapes.log_weighted_total(*formula))


@functools.lru_cache(maxsize=16)
def from_formula(kind: int, s: float, c: float) -> Gamma:
    rates, weights = exponentials(kind, s)
    table = c * shapes.first_terms(kind, s)
    return Gamma(kind, s, c, 2 * BLOCK, table, *_tables(rates, c * weights))


def from_list(values: Floats) -> Gamma:
    table = np.concatenate([values, np.zeros(BLOCK)])
    return Gamma(shapes.LIST, 0.0, 1.0, len(table), table, *_tables(np.zeros(0), np.zeros(0)))


def discounted(gamma: Gamma, delta: float) -> Gamma:
    """δʲ·γ(j), for a ledger in which no test stays open: `at` does not know of δ."""
    table = gamma.table[: gamma.span] * _flush_tiny(np.cumprod(np.full(gamma.span, delta)))
    if gamma.kind == shapes.LIST:
        return gamma._replace(table=table)
    rates, weights = exponentials(gamma.kind, gamma.s)
    terms, spread = _tables(rates - log(delta), gamma.c * weights)
    return gamma._replace(table=table, terms=terms, spread=spread)


def digest(gamma: Gamma) -> str:
    """Changes if a release, or a faulty machine, arrives at other constants."""
    constants = np.concatenate([gamma.table[: gamma.span], gamma.terms[:FINE].ravel()])
    return hashlib.sha256(constants.astype("<f8").tobytes()).hexdigest()[:16]


def exponentials(kind: int, s: float) -> tuple[Floats, Floats]:
    """The rates and weights of a formula with c = 1."""
    if kind != shapes.POWER:
        return RATES, np.array(fitted.LOG if kind == shapes.LOG else fitted.LOG_CUBED)
    # a⁻ˢ is in proportion to ∫ rˢ·exp(−r·a) d(log r), here by the trapezoid rule. The last term
    # stands for all slower ones too, with their total weight and their mean rate.
    rates, weights = RATES.copy(), exp(s * logs(RATES))
    weights[-1] /= 1 - exp(-STEP * s)
    rates[-1] *= (1 - exp(-STEP * s)) / (1 - exp(-STEP * (s + 1)))
    at_64 = math.fsum(weights * exp(-64 * rates))
    return rates, weights * (shapes.first_terms(kind, s)[63] / at_64)


def _tables(rates: Floats, weights: Floats) -> tuple[Floats, Floats]:
    def decay(charges: Floats) -> Floats:
        return _flush_tiny(exp(-np.outer(charges, rates)))

    # A factor next to 1 would round a slow term's rate away, so its loss is subtracted instead.
    slow = BLOCK * rates < 0.35
    keep = np.where(slow, 1.0, decay(np.array([BLOCK]))[0])
    loss = np.where(slow, -expm1_near_zero(-BLOCK * rates), 0.0)
    entry = weights * decay(2 * BLOCK + 1 - np.arange(float(BLOCK)))
    charges = np.arange(float(RADIX))
    fine, coarse = decay(charges), decay(RADIX * charges)
    return np.vstack([rates, keep, loss, entry, fine, coarse]), fine[:BLOCK].T.copy()


def _flush_tiny(factors: Floats) -> Floats:
    """Round tiny factors to 0, since their products would be denormal numbers, which are slow."""
    return np.where(factors < 1e-100, 0.0, factors)
