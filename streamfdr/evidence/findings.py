"""What answers say of their tests' evidence, once the rule has given its thresholds."""

import math
from collections.abc import Sequence
from itertools import chain, compress, count
from typing import Any, NamedTuple

import numpy as np

from streamfdr.events import (
    DESIGN_DIFFERS,
    HARM,
    OLD_LOOK,
    SAMPLE_RATIO,
    STOPPED_EARLY,
    TURNED,
    WIN,
)
from streamfdr.evidence.formulas import (
    BASELINE,
    BETTER,
    DIFFERS,
    EFFECT,
    FLAGS,
    HAS_BASELINE,
    HAS_TURNED,
    IS_EARLY,
    IS_OLD,
    MISMATCH,
    SIDE,
    UNITS,
    WIDTH,
    Evidence,
    Floats,
)
from streamfdr.evidence.kernels import kernels_for

_REASONS = {IS_EARLY: STOPPED_EARLY, IS_OLD: OLD_LOOK, DIFFERS: DESIGN_DIFFERS, HAS_TURNED: TURNED}
_NOTHING = (0.0,) * WIDTH


class Findings(NamedTuple):
    """Columns with an item for each answer, which is NaN or None where it has no such field."""

    estimates: Floats  # a row of effect, low and high
    reasons: list[str | None]
    verdicts: list[str | None]
    units: list[int | None]
    baselines: Floats
    confidences: Floats


def as_table(evidence: Sequence[Evidence | None] | Floats) -> Floats:
    """A row of `WIDTH` places for each, which are 0 where it has none."""
    if isinstance(evidence, np.ndarray):
        return evidence
    table = np.zeros((len(evidence), WIDTH))
    given = [x if len(x) == WIDTH else (*x, *_NOTHING)[:WIDTH] for x in filter(None, evidence)]
    flat = np.fromiter(chain.from_iterable(given), np.float64, len(given) * WIDTH)
    table[list(compress(count(), evidence))] = flat.reshape(-1, WIDTH)
    return table


def findings(
    evidence: Sequence[Evidence | None] | Floats,
    thresholds: Floats,
    discoveries: Any,
    opposite: Floats | None = None,
) -> Findings:
    """`opposite` has the threshold in each test's other account, or NaN if it has only one."""
    table = as_table(evidence)
    other = thresholds if opposite is None else np.where(np.isnan(opposite), thresholds, opposite)
    estimates = np.empty((len(table), 3))
    kernels_for(len(table)).fill_intervals(table, thresholds, other, estimates)
    misses = np.where(table[:, SIDE] != 0, thresholds + other, thresholds)
    known = table[:, BETTER] != 0
    bounded = known & ~np.isnan(estimates[:, 1] + estimates[:, 2])

    verdicts: list[str | None] = [None] * len(table)
    for row in np.flatnonzero(discoveries & known & (table[:, EFFECT] != 0)).tolist():
        verdicts[row] = WIN if table[row, EFFECT] * table[row, BETTER] > 0 else HARM
    reasons: list[str | None] = [None] * len(table)
    for row in np.flatnonzero(table[:, FLAGS] + table[:, MISMATCH]).tolist():
        flags = int(table[row, FLAGS]) & ~(IS_EARLY if discoveries[row] else 0)
        reasons[row] = SAMPLE_RATIO if table[row, MISMATCH] else _REASONS.get(flags & -flags)
    units: list[int | None] = table[:, UNITS].astype(np.int64).tolist()
    for row in np.flatnonzero(~known).tolist():
        units[row] = None
    return Findings(
        estimates,
        reasons,
        verdicts,
        units,
        np.where(table[:, HAS_BASELINE] != 0, table[:, BASELINE], math.nan),
        np.where(bounded, np.maximum(1 - misses, 0.0), math.nan),
    )
