"""The Benjamini–Hochberg step, and Storey's estimate of the share of nulls, on sorted p-values."""

import numpy as np

from streamfdr.procedures.interface import Floats


def step_up(ps: Floats, level: float, size: int) -> tuple[int, float]:
    """The largest k with ps[k − 1] ≤ level·k/size, and that bound; both 0 if there is none."""
    bounds = level * np.arange(1, len(ps) + 1) / size
    (passing,) = (ps <= bounds).nonzero()
    if not len(passing):
        return 0, 0.0
    return int(passing[-1]) + 1, float(bounds[passing[-1]])


def count_above(ps: Floats, bound: float) -> int:
    return len(ps) - int(ps.searchsorted(bound, "right"))


def null_share(ps: Floats, lambda_: float, tau: float = 1.0) -> float:
    between = count_above(ps, lambda_) - count_above(ps, tau)
    return (1 + between) / (len(ps) * (tau - lambda_))
