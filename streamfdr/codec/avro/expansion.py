"""Refuses an Avro record that would expand hugely, before fastavro builds any of it.

A null takes no bytes, so five bytes can hold a list of millions. And a recursive schema lets a
record nest deeply enough to overflow fastavro's stack. Most schemas allow neither, which is
found once from the schema, and their records are not looked at.
"""

import math
from typing import Any

from streamfdr.errors import Untestable
from streamfdr.events import MAX_DEPTH

# The limit on a record's values. It decides which records are dead letters, so it is fixed.
FREE_VALUES = 1024
VALUES_PER_BYTE = 16

_FIXED_BYTES = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_RECORDS = ("record", "error")


class Expansion:
    """What the records of one parsed schema can expand to."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._schema, self._named = schema, named
        self._known: dict[str, tuple[float, float]] = {}
        excess, depth = self._worst(schema)
        self.is_possible = excess > FREE_VALUES or depth > MAX_DEPTH

    def check(self, body: bytes) -> None:
        """Raises `Untestable`; or `LookupError` or `ValueError`, if the record is damaged."""
        _Walk(body, self._named).over(self._schema, 0)

    def _worst(self, schema: Any) -> tuple[float, float]:
        """The most values that it can have beyond those its bytes allow, and its greatest depth."""
        schema, kind = _resolved(schema, self._named)
        if kind == "union":
            branches = [self._worst(branch) for branch in schema]
            excess = max((excess for excess, _ in branches), default=0)
            return excess - VALUES_PER_BYTE, max((depth for _, depth in branches), default=0)
        if kind in _RECORDS:
            if (name := schema["name"]) not in self._known:
                self._known[name] = math.inf, math.inf  # if it is met again, it is recursive
                fields = [self._worst(field["type"]) for field in schema["fields"]]
                deepest = max((depth for _, depth in fields), default=0)
                self._known[name] = 1 + sum(excess for excess, _ in fields), 1 + deepest
            return self._known[name]
        if kind in ("array", "map"):
            excess, depth = self._worst(schema["items" if kind == "array" else "values"])
            unbounded = excess > (VALUES_PER_BYTE if kind == "map" else 0)  # a key takes a byte
            return math.inf if unbounded else 1 - VALUES_PER_BYTE, 1 + depth
        least_bytes = schema["size"] if kind == "fixed" else _FIXED_BYTES.get(kind, 1)
        if least_bytes < 0:
            raise ValueError("a `fixed` has a negative size")
        return 1 - VALUES_PER_BYTE * least_bytes, 0


def _resolved(schema: Any, named: dict[str, Any]) -> tuple[Any, str]:
    """A schema's definition, and its kind."""
    if isinstance(schema, list):
        return schema, "union"
    if isinstance(schema, str):
        schema = named.get(schema, schema)
    return schema, schema if isinstance(schema, str) else schema["type"]


class _Walk:
    """Counts one record's values, and keeps none."""

    def __init__(self, body: bytes, named: dict[str, Any]) -> None:
        self._body, self._named = body, named
        self._at = 0
        self._limit = self._left = FREE_VALUES + VALUES_PER_BYTE * len(body)

    def over(self, schema: Any, depth: int) -> None:
        schema, kind = _resolved(schema, self._named)
        if kind == "union":
            self.over(schema[self._size()], depth)
            return
        self._require_room(1)
        self._left -= 1
        if kind in (*_RECORDS, "array", "map"):
            if depth == MAX_DEPTH:
                message = f"The record is nested deeper than the limit of {MAX_DEPTH}. Flatten it."
                raise Untestable("over_limit", message)
            self._over_parts(schema, kind, depth + 1)
        elif kind in ("string", "bytes"):
            self._skip(self._size())
        elif kind in ("int", "long", "enum"):
            self._number()
        else:
            self._skip(schema["size"] if kind == "fixed" else _FIXED_BYTES[kind])

    def _over_parts(self, schema: Any, kind: str, depth: int) -> None:
        if kind in _RECORDS:
            for field in schema["fields"]:
                self.over(field["type"], depth)
            return
        while count := self._number():
            if count < 0:  # then the block's size in bytes follows
                self._number()
            self._require_room(abs(count))
            for _ in range(abs(count)):
                if kind == "map":
                    self._skip(self._size())
                self.over(schema["items" if kind == "array" else "values"], depth)

    def _require_room(self, values: int) -> None:
        if values > self._left:
            raise Untestable(
                "over_limit",
                f"The record's {len(self._body):,} bytes would expand to more than the limit of "
                f"{self._limit:,} values. Leave out its long lists of nulls or empty records.",
            )

    def _skip(self, size: int) -> None:
        self._at += size
        if self._at > len(self._body):
            raise ValueError("cut short")

    def _size(self) -> int:
        if (size := self._number()) < 0:
            raise ValueError("negative")
        return size

    def _number(self) -> int:
        number = 0
        for shift in range(0, 64, 7):
            byte = self._body[self._at]
            self._at += 1
            number |= (byte & 0x7F) << shift
            if byte < 0x80 and number < 1 << 64:
                return (number >> 1) ^ -(number & 1)
        raise ValueError("too long a number")
