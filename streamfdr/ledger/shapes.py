"""The formulas for the spending sequence γ, without their constant c, and their sums."""

import functools
import math
from typing import Any

import numpy as np

from streamfdr.jit.marks import inlined
from streamfdr.ledger.account import Floats
from streamfdr.ledger.portable import exp, log, logs

LOG, POWER, LOG_CUBED, LIST = range(4)
KINDS = {"log": LOG, "power": POWER, "log-cubed": LOG_CUBED, "list": LIST}
TABULATED = 2**16  # terms that are looked up, not computed
LOG_2 = log(2.0)


@inlined
def shape(kind: int, s: float, j: Any, log_j: Any) -> Any:
    if kind == POWER:
        return exp(-s * log_j)
    floored = np.maximum(log_j, LOG_2)
    if kind == LOG:
        return floored / (j * exp(np.sqrt(log_j)))
    return 1.0 / (j * (floored * floored * floored))


@functools.lru_cache(maxsize=8)
def first_terms(kind: int, s: float) -> Floats:
    j = np.arange(1.0, TABULATED + 1)
    return np.asarray(shape(kind, s, j, logs(j)))


@functools.lru_cache(maxsize=64)
def total(kind: int, s: float, last: int | None = None) -> float:
    """The sum of the terms up to `last`, or of all."""
    head = math.fsum(first_terms(kind, s)[:last].tolist())
    if last is not None and last <= TABULATED:
        return head
    # So far out, a term and the integral over the unit around it agree to rounding.
    unused = 0.0 if last is None else _integral(kind, s, last + 0.5)
    return head + (_integral(kind, s, TABULATED + 0.5) - unused)


def log_weighted_total(kind: int, s: float, last: int | None = None) -> float:
    """The same, with term j multiplied by log j."""
    terms = first_terms(kind, s)[:last]
    head = math.fsum((terms * logs(np.arange(1.0, len(terms) + 1))).tolist())
    if last is not None and last <= TABULATED:
        return head
    unused = 0.0 if last is None else _log_weighted_integral(kind, s, last + 0.5)
    return head + (_log_weighted_integral(kind, s, TABULATED + 0.5) - unused)


def _integral(kind: int, s: float, start: float) -> float:
    u = log(start)
    if kind == POWER:
        return float(exp((1 - s) * u)) / (s - 1)
    return 2 * _upper_gamma(3, math.sqrt(u)) if kind == LOG else 0.5 / (u * u)


def _log_weighted_integral(kind: int, s: float, start: float) -> float:
    u = log(start)
    if kind == POWER:
        return _integral(kind, s, start) * (u + 1 / (s - 1))
    return 2 * _upper_gamma(5, math.sqrt(u)) if kind == LOG else 1 / u


def _upper_gamma(n: int, start: float) -> float:
    """The integral of vⁿ·exp(−v) from `start` on."""
    polynomial = 0.0
    for k in range(n + 1):
        polynomial = polynomial * start + math.perm(n, k)
    return polynomial * float(exp(-start))
