"""The valid range of each field of a test, and the library's checks of its arguments.

The codec takes the ranges of p-values, e-values and weights from here too.
"""

import math
import numbers
import sys
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from streamfdr.errors import Untestable
from streamfdr.evidence.arms import ARMS, MAX_MEAN, MAX_VARIANCE
from streamfdr.procedures.interface import Floats
from streamfdr.procedures.params import is_number
from streamfdr.text import quote

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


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
    "estimate": Range("an estimate", f"a number within ±{MAX_MEAN:g}", -MAX_MEAN, MAX_MEAN),
    "standard_error": Range("a standard error", f"a number from 0 to {MAX_MEAN:g}", 0, MAX_MEAN),
    "n": Range("a size", "a whole number of units ≥ 0, over both arms", 0, 2**53, whole=True),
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


def milliseconds(value: Any, number: float) -> int | None:
    """A time since 1970, from a number, or from ISO 8601 text if `number` is NaN.

    A number's size tells its unit, for any date from 1974 to 5000.
    """
    if 0 <= number < 1e11:
        return round(number * 1000)
    for limit, per_millisecond in ((1e14, 1), (1e17, 1000), (1e20, 1_000_000)):
        if 0 <= number < limit:
            return (value if isinstance(value, int) else int(number)) // per_millisecond
    if isinstance(value, str) and math.isnan(number):
        with suppress(ValueError):
            moment = datetime.fromisoformat(value.strip())
            since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
            if since.days >= 0:
                return since // _MILLISECOND
    return None


def time(field: str, value: Any) -> int:
    """Like an event's time, but it may also be a `date` or a `datetime`."""
    given: Any = value.isoformat() if isinstance(value, date) else value
    in_range = is_number(given) and 0 <= given < 1e20
    if (found := milliseconds(given, float(given) if in_range else math.nan)) is None:
        raise invalid(
            f"`{field}` must be a date, a datetime, ISO 8601 text, or seconds or milliseconds "
            f"since 1970, not {quote(value)}."
        )
    return found


def invalid(message: str) -> Untestable:
    return Untestable("invalid_value", f"{message} Nothing was tested.")
