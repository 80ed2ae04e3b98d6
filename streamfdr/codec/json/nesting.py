"""Finding JSON that is nested past the limit, in a few passes over its bytes."""

import re
from collections.abc import Sequence

import numpy as np

from streamfdr.events import MAX_DEPTH

# All the strings up to the next bracket, since a match for each would be slow.
_STRINGS = re.compile(rb'(?:"(?:[^"\\]++|\\.?)*+"?[^"\[\]{}]*+)++', re.DOTALL)
_NOT_MARKS = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_CHANGE = bytes.maketrans(b'[{]}"', b"\x01\x01\xff\xff\x00")  # 1, -1 and 0, as signed bytes
_JOINED_BYTES = 1 << 16  # of records that are scanned together; this many stay in the CPU's cache


def too_deep(value: bytes) -> bool:
    """Whether brackets outside strings go past the limit. The text need not be valid JSON."""
    if len(value) <= MAX_DEPTH or _opening_brackets(value) <= MAX_DEPTH:
        return False
    return _passes_limit(_STRINGS.sub(b"", value) if b"\\" in value else value)


def _opening_brackets(value: bytes) -> int:
    """Up to just past the limit. `replace` finds a rare byte many times as fast as `count`."""
    return sum(len(value) - len(value.replace(x, b"", MAX_DEPTH + 1)) for x in (b"[", b"{"))


def rows_too_deep(documents: Sequence[bytes], longest: int) -> list[int]:
    """The rows that are too deep. Each must be valid JSON, so that it ends at depth 0."""
    rows: list[int] = []
    count = max(1, _JOINED_BYTES // longest)
    for start in range(0, len(documents), count):
        part = documents[start : start + count]
        if _valid_too_deep(b"".join(part), longest):
            rows += [row for row, x in enumerate(part, start) if _valid_too_deep(x, longest)]
    return rows


def _valid_too_deep(text: bytes, longest: int) -> bool:
    codes = np.frombuffer(text, np.uint8)
    opening = (codes | 0x20) == ord("{")  # `[` differs from it in that bit
    if (count := np.count_nonzero(opening)) <= MAX_DEPTH:
        return False
    if count < len(text) // 32:
        # Too deep a document would put a run of opening brackets within one document's length.
        places = np.flatnonzero(opening)
        if not (places[MAX_DEPTH:] - places[:-MAX_DEPTH] < longest).any():
            return False
    if b"\\" in text:  # in valid JSON, each begins an escape or is escaped
        text = text.replace(b"\\\\", b"..").replace(b'\\"', b"..")
    if np.count_nonzero(np.frombuffer(text, np.uint8) == ord('"')) < len(text) // 64:
        text = b"".join(text.split(b'"')[::2])  # a few long strings are quicker to cut out
    return _passes_limit(text)


def _passes_limit(text: bytes) -> bool:
    """For text in which every quote begins or ends a string."""
    changes = np.frombuffer(text.translate(_DEPTH_CHANGE, _NOT_MARKS), np.int8)
    changes = changes * ~np.bitwise_xor.accumulate(changes == 0)
    return bool(changes.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH)
