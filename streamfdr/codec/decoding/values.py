"""Checks and converts one field's value. Each function raises `Untestable` for a bad one."""

import math
import re
from typing import Any

from streamfdr.codec.meaning import ROUNDED_ZERO
from streamfdr.errors import Untestable
from streamfdr.events import MAX_COUNT, MAX_FEATURES, MAX_NAME_BYTES, MAX_NOTE, Id
from streamfdr.evidence.arms import BETTER, SIDES
from streamfdr.procedures.inputs import E_VALUE, P_VALUE, WEIGHT, Range, milliseconds
from streamfdr.text import quote_json

_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_INFINITIES = {"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"}
_AVRO_TYPES = ("boolean", "int", "long", "float", "double", "string")
_MISSING_FEATURE = {"", "na", "n/a", "nan", "null", "none"}
_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "1", "1.0"), True),
    **dict.fromkeys(("false", "f", "no", "0", "0.0"), False),
}


def invalid(path: str, value: Any, remedy: str) -> Untestable:
    if isinstance(value, dict) and len(value) == 1 and (kind := next(iter(value))) in _AVRO_TYPES:
        remedy = f"Avro's JSON encoding wraps a union so. Name the field `{path}.{kind}`."
    return Untestable("invalid_value", f"`{path}` is {quote_json(value)}. {remedy}")


def _number(value: Any) -> float:
    """NaN for anything that is not a number, so that it fails every check of range."""
    if isinstance(value, str):
        text = value.strip()
        return float(text) if _NUMBER.fullmatch(text) or text.lower() in _INFINITIES else math.nan
    if isinstance(value, bool) or not isinstance(value, int | float):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _bound(path: str, value: Any, signs: tuple[str, ...], accept: bool) -> float:
    """A number, or the conservative end of a bound such as "<0.001"."""
    if not (isinstance(value, str) and value.lstrip().startswith(signs)):
        return _number(value)
    if not accept:
        raise invalid(
            path, value, "Send the number, or set `accept_bounds: true` to use the bound."
        )
    return _number(value.lstrip()[1:].removeprefix("="))


def p_value(path: str, value: Any, accept_bounds: bool) -> float:
    if value is ROUNDED_ZERO:
        raise Untestable(
            "invalid_value",
            f"`{path}` is rounded to 0, with only two or three decimals, and a 0 would pass any "
            "threshold. Send every p-value with all its digits.",
        )
    p = _bound(path, value, ("<", "≤"), accept_bounds)
    if not P_VALUE.low <= p <= P_VALUE.high + P_VALUE.rounding:
        hint = " Is this a -log10 p, a z-score or a percentage?" if p > 1 else ""
        raise invalid(path, value, f"A p-value is a number from 0 to 1.{hint}")
    return min(p, float(P_VALUE.high))


def e_value(path: str, value: Any, accept_bounds: bool) -> float:
    e = _bound(path, value, (">", "≥"), accept_bounds)
    if not e >= E_VALUE.low:
        raise invalid(path, value, "An e-value is a number from 0 up.")
    return min(e, E_VALUE.high)  # a likelihood ratio can overflow, and JSON has no infinity


def weight(path: str, value: Any) -> float:
    number = _number(value)
    if not WEIGHT.includes(number):
        raise invalid(path, value, "A weight is a finite number above 0.")
    return number


def count(path: str, value: Any) -> int:
    number = _number(value)
    if not (0 <= number <= MAX_COUNT and number.is_integer()):
        raise invalid(path, value, "It counts tests, so send a whole number from 0 up.")
    return int(number)


def within(valid: Range, path: str, value: Any) -> float:
    number = _number(value)
    if not valid.includes(number) or (valid.whole and not number.is_integer()):
        raise invalid(path, value, f"{valid.noun.capitalize()} is {valid.valid}.")
    return number


def side(path: str, value: Any) -> str:
    if not isinstance(value, str) or value.strip().lower() not in SIDES:
        raise invalid(path, value, "Send `both`, `high` or `low`.")
    return value.strip().lower()


def better(path: str, value: Any) -> str:
    if not isinstance(value, str) or value.strip().lower() not in BETTER:
        raise invalid(path, value, "Send `high` or `low`: the direction that is a win.")
    return value.strip().lower()


def flag(path: str, value: Any) -> bool:
    """True or false, as JSON, a database or a spreadsheet writes it."""
    found = _FLAGS.get(str(value).strip().lower()) if isinstance(value, str | int | float) else None
    if found is None:
        raise invalid(path, value, "Send true or false.")
    return found


def features(path: str, value: Any) -> list[float | None]:
    items = value if isinstance(value, list) else [value]
    if len(items) > MAX_FEATURES:
        raise Untestable(
            "over_limit",
            f"`{path}` has {len(items):,} features, and the limit is {MAX_FEATURES:,}. Send fewer.",
        )
    return [feature(path, item) for item in items]


def feature(path: str, value: Any) -> float | None:
    number = _number(value)
    if math.isfinite(number):
        return number
    if math.isinf(number) or value is None or isinstance(value, float):
        return None
    if isinstance(value, str) and value.strip().lower() in _MISSING_FEATURE:
        return None
    raise invalid(path, value, "A feature is a number, or null where it is missing.")


def name(path: str, value: Any) -> Id:
    """An id, a family or a batch."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise invalid(path, value, "Send a string or an integer.")
    try:
        size = len(str(value).encode())
    except UnicodeEncodeError:
        raise Untestable("malformed", f"`{path}` is not valid Unicode. Send UTF-8.") from None
    if size > MAX_NAME_BYTES:
        raise Untestable(
            "over_limit",
            f"`{path}` has {size:,} bytes, and the limit is {MAX_NAME_BYTES:,}. "
            "Send a shorter name, or a hash of it.",
        )
    return value


def time(path: str, value: Any) -> int:
    """Milliseconds since 1970."""
    if (found := milliseconds(value, _number(value))) is None:
        remedy = "Send a time from 1970 on, as ISO 8601 text, or in seconds or milliseconds."
        raise invalid(path, value, remedy)
    return found


def note(path: str, value: Any) -> str:
    if isinstance(value, dict | list):
        raise invalid(path, value, "Send text.")
    if len(text := str(value)) > MAX_NOTE:
        raise Untestable(
            "over_limit",
            f"`{path}` has {len(text):,} characters, and the limit is {MAX_NOTE:,}. Shorten it.",
        )
    return text.encode(errors="replace").decode()
