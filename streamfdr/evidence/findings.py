"""What answers say of their tests' evidence, once the rule has given its thresholds."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streamfdr.events import DESIGN_DIFFERS, HARM, OLD_LOOK, STOPPED_EARLY, TURNED, WIN
from streamfdr.evidence import formulas
from streamfdr.evidence.arms import SAMPLE_RATIO
from streamfdr.evidence.formulas import EFFECT, MISMATCH, Evidence, Floats

# Version 3 of the rules appends these places to what `formulas.weigh_look` finds.
UNITS = 6
BASELINE = 7
HAS_BASELINE = 8
SIDE = 9  # the sign of the effects that the p-value is for; 0 for both
BETTER = 10  # the sign of a win, so never 0
EITHER = 11  # 1 if the test's `side` is both
FLAGS = 12
WIDTH = 13

IS_EARLY, IS_OLD, DIFFERS, HAS_TURNED = 1, 2, 4, 8  # in FLAGS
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


def findings(
    evidence: Sequence[Evidence | None],
    thresholds: Floats,
    discoveries: Any,
    opposite: Floats | None = None,
) -> Findings:
    """`opposite` has the threshold in each test's other account, or NaN if it has only one."""
    rows = [x if x and len(x) == WIDTH else (*(x or ()), *_NOTHING)[:WIDTH] for x in evidence]
    table = np.fromiter(chain.from_iterable(rows), np.float64, len(rows) * WIDTH)
    table = table.reshape(-1, WIDTH)
    estimates, other = _intervals(table, thresholds), thresholds
    if opposite is not None:
        # The end that could prove the other direction is set by that direction's threshold.
        other = np.where(np.isnan(opposite), thresholds, opposite)
        ends = np.arange(len(rows)), np.where(table[:, SIDE] < 0, 1, 2)
        estimates[ends] = _intervals(table, other)[ends]
    misses = np.where(table[:, SIDE] != 0, thresholds + other, thresholds)
    known = table[:, BETTER] != 0
    bounded = known & ~np.isnan(estimates).any(axis=1)

    verdicts: list[str | None] = [None] * len(rows)
    for row in np.flatnonzero(discoveries & known & (table[:, EFFECT] != 0)).tolist():
        verdicts[row] = WIN if rows[row][EFFECT] * rows[row][BETTER] > 0 else HARM
    reasons: list[str | None] = [None] * len(rows)
    for row in np.flatnonzero(table[:, FLAGS] + table[:, MISMATCH]).tolist():
        flags = int(rows[row][FLAGS]) & ~(IS_EARLY if discoveries[row] else 0)
        reasons[row] = SAMPLE_RATIO if rows[row][MISMATCH] else _REASONS.get(flags & -flags)
    return Findings(
        estimates,
        reasons,
        verdicts,
        [int(row[UNITS]) if row[BETTER] else None for row in rows],
        np.where(table[:, HAS_BASELINE] != 0, table[:, BASELINE], math.nan),
        np.where(bounded, np.maximum(1 - misses, 0.0), math.nan),
    )


def _intervals(table: Floats, thresholds: Floats) -> Floats:
    found = np.full((len(table), 3), math.nan)
    formulas.kernels_for(len(table)).fill_intervals(table, thresholds, found)
    return found
