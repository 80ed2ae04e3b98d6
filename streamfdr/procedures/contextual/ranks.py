"""Turns a score into a p-value."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfdr.procedures import inputs

SCORE = inputs.Range("a score", "a number", -np.inf, np.inf)


def p_value_from_rank(scores: ArrayLike, null_scores: ArrayLike) -> Any:
    """(1 + the null scores that are at least as high) / (1 + all null scores).

    A float for one score, and an array for many. It is valid if a null test's score is
    exchangeable with `null_scores`, so do not take those from the data that trained the scorer.
    """
    nulls = np.sort(SCORE.many(null_scores))
    if not len(nulls):
        raise inputs.invalid("A rank needs at least one null score.")
    single = np.isscalar(scores) or getattr(scores, "ndim", None) == 0
    lower = np.searchsorted(nulls, SCORE.many([scores] if single else scores), side="left")
    p_values = (1 + len(nulls) - lower) / (1 + len(nulls))
    return p_values.item() if single else p_values
