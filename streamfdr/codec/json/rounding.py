"""Finds a p-value that was printed as 0.00 or 0.000.

No JSON library writes a float so. It comes from a fixed number of decimals, and stands for a
p-value as high as 0.005 or 0.0005, where a 0 would pass any threshold.
"""

import re
from collections.abc import Iterable
from typing import Any

from streamfdr.codec.layout import column
from streamfdr.codec.meaning import Edit, mark_rounded_zeros

# What follows a key if the value, or an item of its list, is such a zero.
_ZERO = rb'"\s*+:\s*+(?:\[(?:[^\[\],]*+,)*?\s*+)?"?0\.000?(?![0-9eE])'


def mark(event: dict[str, Any], record: bytes, paths: Iterable[str]) -> None:
    """`event` was parsed from `record`, and has its p-values at these paths."""
    for path in paths:
        found = column(event, path)
        items = found if isinstance(found, list) and found else [found]
        if found is None or (all(items) and not isinstance(items[0], str)):
            continue
        keys = [path] if path in event else path.split(".")
        if re.search(re.escape(f'"{keys[-1]}'.encode()) + _ZERO, record):
            Edit(keys, mark_rounded_zeros).apply([event])
