"""The valid range of each field of a test, and the library's checks of its arguments.

The codec takes the ranges of p-values, e-values and weights from here too.
"""

import numbers
import sys
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from streamfdr.errors import Untestable
from streamfdr.evidence.arms import ARMS, MAX_MEAN, MAX_VARIANCE
from streamfdr.procedures.interface import Floats
from streamfdr.procedures.params import is_number
from streamfdr.text import quote


class Range(NamedTuple):
    """The valid values of a field, from `low` to `high` inclusive, and their description."""

    noun: str
    valid: str
    low: float
    high: float
    whole: bool = False
    rounding: float = 0  # a value at most this far above `high` is read as `high`

    def includes(self, number: float) -> bool:
        return self.low <= number <= self.high

    def one(self, value: Any) -> float:
        """A valid value as a float. Anything else raises `Untestable`."""
        if type(value) is float and self.low <= value <= self.high and not self.whole:
            return value
        if isinstance(value, Decimal) and value.is_finite():
            value = float(value)
        if not (is_number(value) and self.low <= value <= self.high + self.rounding):
            raise self._out_of_range(quote(value))
        if self.whole and value != int(value):
            raise self._out_of_range(quote(value))
        return float(min(value, self.high))

    def many(self, values: Any, count: int | None = None) -> Floats:
        """Valid values as an array, whose length must be `count` if that is given."""
        try:
            array = np.asarray(values)
        except ValueError:  # rows of uneven lengths
            array = np.asarray(None)
        if array.ndim == 1 and (array.dtype.kind == "O" or not hasattr(values, "dtype")):
            array = _without_other_types(array, values)
        if array.ndim != 1 or array.dtype.kind not in "fiu" or np.ma.is_masked(values):
            raise invalid(f"Expected a flat list or array of numbers, not {quote(values)}.")
        if count is not None and len(array) != count:
            raise invalid(f"Each of the {count:,} tests needs {self.noun}; got {len(array):,}.")
        array = array.astype(np.float64, copy=False)
        outside = len(array) and not self.low <= array.min() <= array.max() <= self.high
        if outside or self.whole:
            good = (array >= self.low) & (array <= self.high + self.rounding)
            good &= array == np.floor(array) if self.whole else True
            if not good.all():
                index = int(good.argmin())
                raise self._out_of_range(f"{array[index]} (at index {index})")
        return np.minimum(array, self.high) if outside else array

    def _out_of_range(self, value: str) -> Untestable:
        return invalid(f"{self.noun[0].upper()}{self.noun[1:]} must be {self.valid}, not {value}.")


def _without_other_types(array: np.ndarray, values: Any) -> np.ndarray:
    """Python objects as floats; if one is no number, an array that `Range.many` refuses.

    numpy would read False as 0 in a list, and text as a number in an array of objects.
    """
    kinds = set(map(type, values if isinstance(values, Iterable) else array))
    if array.dtype.kind != "O":
        return array.astype(object) if kinds & {bool, np.bool_} else array
    if bool not in kinds and all(issubclass(kind, numbers.Real | Decimal) for kind in kinds):
        with suppress(ValueError, OverflowError):
            return array.astype(np.float64)
    return array


# Twice the smaller tail can come out just over 1.
P_VALUE = Range("a p-value", "a number from 0 to 1", 0, 1, rounding=1e-9)
E_VALUE = Range("an e-value", "a finite number ≥ 0", 0, sys.float_info.max)
VALUES = {"p_value": P_VALUE, "e_value": E_VALUE}
WEIGHT = Range("a weight", "a finite number > 0", 5e-324, sys.float_info.max)
LAG = Range("a lag", "a whole number ≥ 0", 0, 2**62, whole=True)
DEADLINE = Range("a deadline", "a test's number, from 1", 1, 2**62, whole=True)

_TOTALS = {
    "n": Range("an arm's size", "a whole number ≥ 0", 0, 2**53, whole=True),
    "successes": Range("a count of successes", "a whole number ≥ 0", 0, 2**53, whole=True),
    "mean": Range("a mean", f"a number within ±{MAX_MEAN:g}", -MAX_MEAN, MAX_MEAN),
    "variance": Range("a variance", f"a number from 0 to {MAX_VARIANCE:g}", 0, MAX_VARIANCE),
}
# The numbers that `evidence: arms` reads, by their names in an event.
ARMS_NUMBERS = {
    **{f"{arm}.{total}": valid for arm in ARMS for total, valid in _TOTALS.items()},
    "planned": Range("a planned size", "a number of units ≥ 1, over both arms", 1, 2**53),
    "share": Range("a share", "a number above 0 and below 1, such as 0.5", 5e-324, 1 - 2**-53),
}


def features(values: Any, count: int | None = None) -> Floats:
    """One test's features, or a row for each of `count` tests. None (missing) becomes NaN."""
    wanted = "a list of numbers" if count is None else f"{count:,} equally long rows of numbers"
    try:
        array = np.asarray(values)
        shaped = array.ndim == 1 if count is None else array.ndim == 2 and len(array) == count
        if shaped and array.dtype.kind in "fiubO":
            return array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        pass
    raise invalid(f"Features must be {wanted}, not {quote(values)}.")


def name(value: Any) -> str:
    """A test's id or a batch's name. As in events, it is compared as text."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise invalid(f"An id or a batch name must be a string or an integer, not {quote(value)}.")
    return str(value)


def invalid(message: str) -> Untestable:
    return Untestable("invalid_value", f"{message} Nothing was tested.")
