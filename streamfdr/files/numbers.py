"""Columns of numbers as arrays, and their spelling as text."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from streamfdr.procedures.interface import Floats


def spelt(values: Floats, point_zero: bool = True) -> list[str]:
    """Each number as `repr` spells it, several times as fast. NaN is empty."""
    if np.isnan(values).all():
        return [""] * len(values)
    text = msgspec.json.encode(values.tolist())[1:-1].decode() + ","
    size = abs(values)
    if ((size < 1e-5) & (size >= 1e-9)).any():
        for digit in "6789":
            text = text.replace(f"e-{digit},", f"e-0{digit},")
    if not point_zero:
        text = text.replace(".0,", ",")
    cells = text.replace("null", "").split(",")[:-1]
    odd = np.flatnonzero(((size >= 1e-5) & (size < 1e-4)) | (size >= 1e16))
    for row, cell in zip(odd.tolist(), map(repr, values[odd].tolist()), strict=True):
        cells[row] = cell
    return cells


class Numbers(Sequence[str]):
    """The cells of a column that is stored as numbers. They are spelt only if they are read."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    @classmethod
    def of(cls, array: Any) -> "Numbers | None":
        """None if a number is infinite, or so large that a float may have lost digits of it."""
        values = np.asarray(array, float) + 0.0  # -0 is spelt 0
        return None if (abs(values) >= 2**53).any() else cls(values)

    @cached_property
    def _cells(self) -> list[str]:
        return spelt(self.values, point_zero=False)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __getitem__(self, rows: Any) -> Any:
        return Numbers(self.values[rows]) if isinstance(rows, slice) else self._cells[rows]

    def take(self, rows: Sequence[int]) -> "Numbers":
        """The row -1 is a blank one."""
        at = np.asarray(rows, int)
        return Numbers(np.where(at < 0, np.nan, self.values[at]))

    def listed(self, as_integers: bool) -> list[Any] | None:
        """With None where there is no number. None if they must be integers and are not."""
        gaps = np.isnan(self.values)
        values: Any = np.where(gaps, 0, self.values)
        if as_integers:
            if (values != np.trunc(values)).any():
                return None
            values = values.astype(np.int64)
        if gaps.any():
            values = np.where(gaps, np.array(None), values)
        listed: list[Any] = values.tolist()
        return listed
