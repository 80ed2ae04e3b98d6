"""Twenty numbers that are worked on at once, with + − × ÷ among themselves or with a float.

In plain Python they are a numpy array, and in compiled code a vector in the processor's
registers. Each lane is rounded alone, so the bits are those of a loop. numba's own loops of so
few steps are not vectorised.
"""

import numpy as np

from streamfdr.ledger.account import Floats

WIDTH = 20
Lanes = Floats


def read(array: Floats, start: int) -> Lanes:
    return array[start : start + WIDTH].copy()


def write(array: Floats, start: int, values: Lanes) -> None:
    array[start : start + WIDTH] = values


def zero_below(values: Lanes, least: float) -> Lanes:
    return np.where(values < least, 0.0, values)


def at_most(values: Lanes, most: float) -> Lanes:
    return np.where(values < most, values, most)


def total(values: Lanes) -> float:
    """Added from the first lane to the last."""
    return float(np.cumsum(values)[-1])
