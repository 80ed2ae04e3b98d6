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
FEWEST = 100


class Window(NamedTuple):
    lambda_: float
    tau: float
    cost: float
    error: float


def window(ps: Floats, lambda_: float, tau: float) -> Window:
    inside = int(np.count_nonzero((ps > lambda_) & (ps <= tau)))
    scale = len(ps) * (tau - lambda_)
    # With one added, as in Storey's estimate, an empty window is not known to be free.
    error = math.sqrt((inside + 1) * (1 - inside / len(ps))) / scale
    return Window(lambda_, tau, inside / scale, error)


def suggest(ps: Floats) -> Window:
    """Judged at three standard errors above its cost, or some narrow window would win by luck."""
    if len(ps) < FEWEST:
        raise InputError(
            f"{len(ps)} p-values are too few to tune on. Give at least {FEWEST}, "
            "or keep the defaults."
        )
    edges = [step / STEPS for step in range(1, STEPS + 1)]
    windows = (window(ps, lambda_, tau) for lambda_, tau in combinations(edges, 2))
    return min(windows, key=lambda each: each.cost + 3 * each.error)
