"""The arithmetic that turns two arms' totals into a p-value, an effect and an interval.

docs/explanation/looks.md derives it. It uses only + − × ÷ √ and the portable exp and log, in a
fixed order, so every machine gives the same bits. Importing this does not import numba.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamfdr.jit.marks import compiled
from streamfdr.ledger import portable

Floats = NDArray[np.float64]

LEAST_UNITS = 100.0  # in each arm, before the normal approximation is trusted
FOR_PEEKING, FOR_THE_END = 0.2, 0.8  # how a plan divides a test's threshold
PLAN_TUNING = 25.0  # the mixture is tuned to effects whose z would be about 5 at the plan
LEAST_TUNING = 1000.0  # with no plan it is tuned to the first look's size, but to no less
MISMATCH_LEVEL = 0.001  # of the sample-ratio check
ONE_LOOK = -1.0  # in place of the first look's size, for a test that is looked at only once
FROM_ARMS = -1.0  # in place of a standard error that is not given
NO_PLAN, BEFORE_PLAN, AT_PLAN = 0.0, 1.0, 2.0  # a look's stage
LEAST_CHANGE = 1.02  # in the ratio of the arms' sizes, for a split to count as changed
# How far, as a share of a mean, rounding can move it: in 32 bits, and in a long sum of 64 bits.
SINGLE_ROUNDING, SUM_ROUNDING = 1e-6, 1e-10

# What `weigh_look` finds. A tuple, or a row of a table. Its places:
Evidence = tuple[float, ...]
P = 0
EFFECT = 1
ERROR = 2  # the effect's standard error; 0 if there is no estimate
RATIO = 3  # the mixture's r; 0 for a test of fixed size
LEVEL = 4  # the interval's level, as a multiple of the test's threshold
MISMATCH = 5  # 0, or why the arms' sizes cancel the test:
WRONG_SHARE, SPLIT_CHANGED = 1.0, 2.0
NO_EVIDENCE: Evidence = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
# Version 3 of the rules appends these places.
UNITS = 6
BASELINE = 7
HAS_BASELINE = 8
SIDE = 9  # the sign of the effects that the p-value is for; 0 for both
BETTER = 10  # the sign of a win, so never 0
EITHER = 11  # 1 if the test's `side` is both
FLAGS = 12
WIDTH = 13
IS_EARLY, IS_OLD, DIFFERS, HAS_TURNED = 1, 2, 4, 8  # in FLAGS

_ROOT_TWO_OVER_PI = 0.7978845608028654
_LEAST_LEVEL = 1e-290  # the portable exp stops near 1e-304


@compiled
def tail(z: float) -> float:
    """P(|Z| ≥ |z|) for a standard normal Z, by a series near 0 and a continued fraction beyond."""
    x = abs(z)
    density = _ROOT_TWO_OVER_PI * portable.exp_of_negative(-x * x / 2)
    if x < 2.5:
        total = 1.0
        for k in range(40, 0, -1):
            total = 1 + total * x * x / (2 * k + 1)
        return 1 - density * x * total
    total = x
    for k in range(80, 0, -1):
        total = x + k / total
    return density / total


@compiled
def mix(z: float, r: float) -> float:
    """1 over the likelihood ratio, averaged over effects that give z a mean drawn from N(0, r)."""
    return math.sqrt(1 + r) * portable.exp_of_negative(-z * z * r / (2 * (1 + r)))


@compiled
def critical_value(level: float, r: float) -> float:
    """The |z| at which `mix(z, r)` falls to `level`; or `tail(z)` does, if r is 0."""
    log_level = portable.log(level)
    if r > 0:
        return math.sqrt(max(0.0, (1 + r) / r * (portable.log(1 + r) - 2 * log_level)))
    if level >= 1:
        return 0.0
    # Newton's method on log tail, which is concave: from above the root it cannot overshoot.
    c = math.sqrt(-2 * log_level)
    for _ in range(6):
        beyond = tail(c)
        density = _ROOT_TWO_OVER_PI * portable.exp_of_negative(-c * c / 2)
        last, c = c, c + (portable.log(beyond) - log_level) * beyond / density
        if c == last:
            break
    return c


@compiled
def split_changed(n0: float, n1: float, first0: float, first1: float, r: float) -> bool:
    """Whether the units added since the first look were split otherwise than those before it."""
    added0, added1 = n0 - first0, n1 - first1
    added, before = added0 + added1, first0 + first1
    if min(first0, first1) == 0 or min(added0, added1) < 0 or added < 2 * LEAST_UNITS:
        return False
    one, other = added1 * first0, added0 * first1
    if max(one, other) <= LEAST_CHANGE * min(one, other):
        return False
    q = n1 / (n0 + n1)
    # If q rounds to 0 or 1, numpy's 0 gives an infinity, where Python's would raise.
    y = (added1 / added - first1 / before) / np.sqrt(q * (1 - q) * (1 / added + 1 / before))
    return bool(mix(y, r) <= MISMATCH_LEVEL)


@compiled
def is_constant(m0: float, v0: float, m1: float, v1: float) -> bool:
    """Whether every unit has the same value, so that only rounding sets the means apart."""
    size, d = max(abs(m0), abs(m1)), abs(m1 - m0)
    spread = math.sqrt(max(v0, v1))
    return d <= SINGLE_ROUNDING * size and spread <= max(d, SUM_ROUNDING * size)


@compiled
def weigh_look(
    n0: float,
    m0: float,
    v0: float,
    n1: float,
    m1: float,
    v1: float,
    error: float,
    side: float,
    share: float,
    planned: float,
    first: float,
    stage: float,
    first0: float,
    first1: float,
    revised: float,
) -> Evidence:
    """The evidence in the size, mean and variance of the control (0) and the treatment (1).

    `error` is the effect's standard error, or `FROM_ARMS`. `side` is the sign of the effects that
    may be discovered, or 0 for both. `share` and `planned` are 0 if not given. `first` is the size
    of the test's first look, or `ONE_LOOK`, and `first0` and `first1` are its arms' sizes, or 0.
    `revised` is 0 before version 3 of the rules.
    """
    n = n0 + n1
    r, part = 0.0, 1.0
    if first != ONE_LOOK:
        r = PLAN_TUNING * n / planned if planned else n / max(first, LEAST_TUNING)

    if share and n * min(share, 1 - share) >= LEAST_UNITS:
        y = (n1 - n * share) / math.sqrt(n * share * (1 - share))
        if (mix(y, r) if r else tail(y)) <= MISMATCH_LEVEL:
            return (1.0, 0.0, 0.0, 0.0, 0.0, WRONG_SHARE)
    if split_changed(n0, n1, first0, first1, r):
        return (1.0, 0.0, 0.0, 0.0, 0.0, SPLIT_CHANGED)
    if min(n0, n1) < LEAST_UNITS:
        return NO_EVIDENCE

    d = m1 - m0
    if error == FROM_ARMS:
        if revised and is_constant(m0, v0, m1, v1):
            return NO_EVIDENCE
        # With rare events and uneven arms, either variance alone can be far too small.
        pooled = (n0 * v0 + n1 * v1) / n + (n0 / n) * (n1 / n) * d * d
        error = math.sqrt(max(v0 / n0 + v1 / n1, pooled / n0 + pooled / n1))
    if error == 0:
        return NO_EVIDENCE
    z = d / error

    if stage != NO_PLAN:
        r, part = (r, FOR_PEEKING) if stage == BEFORE_PLAN else (0.0, FOR_THE_END)
    if not side:
        p = mix(z, r) if r else tail(z)
    elif not side * d > 0:
        p = 1.0
    elif not r:
        p = tail(z) / 2
    else:
        p = mix(z, r)
        if p < 2 * part:  # or else the result is 1, and `tail` is slow
            p /= 2 - tail(z * math.sqrt(r / (1 + r)))
    return (min(1.0, p / part), d, error, r, 2 * part if side else part, 0.0)


def fill_intervals(evidence: Floats, thresholds: Floats, others: Floats, found: Floats) -> None:
    """Write each row's effect and its interval to `found`, or NaN for what does not exist.

    The end that could prove the other direction is set by that direction's threshold, in `others`.
    """
    for i in range(len(thresholds)):
        row, estimate = evidence[i], found[i]
        down = up = _reach(row, thresholds[i])
        if others[i] != thresholds[i] and row[SIDE] < 0:
            down = _reach(row, others[i])
        elif others[i] != thresholds[i]:
            up = _reach(row, others[i])
        estimate[0] = row[EFFECT] if row[ERROR] else math.nan
        estimate[1], estimate[2] = row[EFFECT] - down, row[EFFECT] + up


@compiled
def _reach(evidence: Floats, threshold: float) -> float:
    level = evidence[LEVEL] * threshold
    if not (evidence[ERROR] and level >= _LEAST_LEVEL):
        return math.nan
    return float(critical_value(level, evidence[RATIO]) * evidence[ERROR])
