"""The ADDIS paper's heuristic for λ and τ: make (F(τ) − F(λ))/(τ − λ) small.

F is the distribution of the p-values, so that is their mean density from λ to τ. It is also
what a test costs on average, for each unit of its threshold.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamfdr.errors import InputError
from streamfdr.procedures.interface import Floats

STEPS = 20  # λ and τ are multiples of 1/STEPS
MIN_P_VALUES = 100


class Window(NamedTuple):
    """An interval (λ, τ], with its estimated cost and that estimate's standard error."""

    lambda_: float
    tau: float
    cost: float
    error: float


def window(ps: Floats, lambda_: float, tau: float) -> Window:
    inside = int(np.count_nonzero((ps > lambda_) & (ps <= tau)))
    scale = len(ps) * (tau - lambda_)
    # Add one, as in Storey's estimate, so that an empty window does not get an error of zero.
    error = math.sqrt((inside + 1) * (1 - inside / len(ps))) / scale
    return Window(lambda_, tau, inside / scale, error)


def suggest(ps: Floats) -> Window:
    """Pick the least cost plus three standard errors, so that no narrow window wins by chance."""
    if len(ps) < MIN_P_VALUES:
        raise InputError(
            f"{len(ps)} p-values are too few to tune on. Give at least {MIN_P_VALUES}, "
            "or keep the defaults."
        )
    edges = [step / STEPS for step in range(1, STEPS + 1)]
    windows = (window(ps, lambda_, tau) for lambda_, tau in combinations(edges, 2))
    return min(windows, key=lambda each: each.cost + 3 * each.error)
