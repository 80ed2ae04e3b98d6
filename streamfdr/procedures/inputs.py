"""Checks what a caller hands to the library, before any of it is tested."""

import numbers
import sys
from typing import Any, NamedTuple

import numpy as np

from streamfdr.errors import Untestable
from streamfdr.procedures.interface import Floats
from streamfdr.procedures.params import is_number, shown


class Range(NamedTuple):
    noun: str
    valid: str
    low: float
    high: float
    whole: bool = False

    def one(self, value: Any) -> float:
        if not (is_number(value) and self.low <= value <= self.high):
            raise self._refusal(shown(value))
        if self.whole and value != int(value):
            raise self._refusal(shown(value))
        return float(value)

    def many(self, values: Any, count: int | None = None) -> Floats:
        try:
            array = np.asarray(values)
        except ValueError:  # rows of uneven lengths
            array = np.asarray(None)
        if array.ndim != 1 or array.dtype.kind not in "fiu" or np.ma.is_masked(values):
            raise invalid(f"Expected a flat list or array of numbers, not {shown(values)}.")
        if count is not None and len(array) != count:
            raise invalid(f"Each of the {count:,} tests needs {self.noun}; got {len(array):,}.")
        array = array.astype(np.float64, copy=False)
        outside = len(array) and not self.low <= array.min() <= array.max() <= self.high
        if outside or self.whole:
            good = (array >= self.low) & (array <= self.high)
            good &= array == np.floor(array) if self.whole else True
            if not good.all():
                index = int(good.argmin())
                raise self._refusal(f"{array[index]} (at index {index})")
        return array

    def _refusal(self, value: str) -> Untestable:
        return invalid(f"{self.noun[0].upper()}{self.noun[1:]} must be {self.valid}, not {value}.")


VALUES = {
    "p_value": Range("a p-value", "a number from 0 to 1", 0, 1),
    "e_value": Range("an e-value", "a finite number ≥ 0", 0, sys.float_info.max),
}
WEIGHT = Range("a weight", "a finite number > 0", 5e-324, sys.float_info.max)
LAG = Range("a lag", "a whole number ≥ 0", 0, 2**62, whole=True)
DEADLINE = Range("a deadline", "a test's number, from 1", 1, 2**62, whole=True)


def features(values: Any, count: int | None = None) -> Floats:
    """One test's, or a row for each of `count` tests. None becomes NaN, which means missing."""
    wanted = "a list of numbers" if count is None else f"{count:,} equally long rows of numbers"
    try:
        array = np.asarray(values)
        shaped = array.ndim == 1 if count is None else array.ndim == 2 and len(array) == count
        if shaped and array.dtype.kind in "fiubO":
            return array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        pass
    raise invalid(f"Features must be {wanted}, not {shown(values)}.")


def name(value: Any) -> str:
    """A test's id or a batch's name. As in events, it is compared as text."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise invalid(f"An id or a batch name must be a string or an integer, not {shown(value)}.")
    return str(value)


def invalid(message: str) -> Untestable:
    return Untestable("invalid_value", f"{message} Nothing was tested.")
