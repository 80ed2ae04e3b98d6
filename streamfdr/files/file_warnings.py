"""Signs in a file's values that it voids the guarantee, gathered in bounded memory."""

import re
import struct
from functools import cache
from typing import Any

import numpy as np

from streamfdr.engine.runs import as_array
from streamfdr.engine.stream_warnings import FEWEST_ROUNDED, has_three_decimals
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import Columns, RequiredColumns
from streamfdr.files.order import Order

UNDERFLOW = re.compile(r"[1-9][0-9.,]*[eE]-[0-9]{3}")
CUT_OFFS = (0.01, 0.05, 0.1)  # at which people call a test significant
FEWEST_NEAR = 10  # different p-values just below a cut-off, to tell that a table was filtered
_ALL_DIGITS = (
    "Save them with all their digits: a spreadsheet saves only those it shows. From n "
    "permutations, the least p-value is 1/(n+1)."
)


class ValueCheck:
    """Watches a table's p-values or e-values. `field` says which they are."""

    def __init__(self, field: str, columns: Columns, required: RequiredColumns) -> None:
        self._field, self._column = field, columns.roles[field]
        self.order = Order(field, required, columns.roles.get("batch"))
        self._count = self._zeros = 0
        self._least, self._most = 1.0, 0.0  # above 0
        self._three_decimals = True
        self._near: dict[float, set[float]] = {cut_off: set() for cut_off in CUT_OFFS}
        self._near_counts = dict.fromkeys(CUT_OFFS, 0)

    def add(self, chunk: Chunk) -> None:
        column = chunk.column(self._column)
        try:
            values = as_array(column)
        except (struct.error, OverflowError):
            values = np.array([x if type(x) is float else _as_float(x) for x in column])
        underflows = cache(UNDERFLOW.search)  # a bundle's tests all have its long line
        for row in np.flatnonzero(values == 0).tolist():
            self._zeros += not any(underflows(x[row]) for x in chunk.cells)
        valid = (values >= 0) & ((values <= 1) | (self._field == "e_value"))
        self.order.add(chunk, np.where(valid, values, np.nan))
        values = values[valid]
        self._count += len(values)
        if self._field == "p_value":
            self._least = values.min(where=values > 0, initial=self._least)
            self._most = values.max(initial=self._most)
            self._three_decimals = self._three_decimals and bool(has_three_decimals(values).all())
            for cut_off in (x for x in CUT_OFFS if self._most <= x):
                near = values[values > cut_off / 5]
                self._near_counts[cut_off] += len(near)
                if len(self._near[cut_off]) < FEWEST_NEAR:
                    self._near[cut_off].update(near.tolist())

    def filtering(self) -> str | None:
        """Like `refusal`, for a whole table whose p-values crowd up to a cut-off and stop there.

        If every effect is real, p-values thin out with no such edge.
        """
        for cut_off, near in self._near.items():
            crowded = len(near) >= FEWEST_NEAR and 20 * self._near_counts[cut_off] >= self._count
            if crowded and self._most <= cut_off:
                return (
                    f"seems to hold only the significant tests: its {self._count:,} p-values run "
                    f"up to {self._most:.2g}, and none is above {cut_off}. That voids the "
                    "guarantee. Include every test, with the p-value 1 for any whose result is "
                    "lost. If no test was left out, add a last row with the p-value 1."
                )
        return None

    def refusal(self) -> str | None:
        """Why the rows so far cannot be decided. It completes a sentence about the table."""
        rounded = self._field == "p_value" and self._zeros and self._three_decimals
        if rounded and self._count >= FEWEST_ROUNDED:
            return (
                f"has rounded p-values: none has more than three decimals, and {self._zeros:,} of "
                f"{self._count:,} read 0, which passes any threshold. {_ALL_DIGITS} If the digits "
                "are lost, add half of the last place to each, such as 0.005 for two decimals, "
                "up to 1."
            )
        if by := self.order.surely_sorted_by():
            remedy = "Restore the order in which the tests were run, or "
            remedy += "" if self._field == "p_value" else "take 1/e as the p-value and "
            remedy += "use the rule `bh`, which ignores order."
            if by != self._field:
                remedy += " If that column was known before the tests, rename it."
            return (
                f"is sorted by {by}. An order that depends on the results voids the guarantee. "
                + remedy
            )
        return None

    def warnings(self) -> list[str]:
        warnings = []
        if by := self.order.seems_sorted_by():
            warnings.append(
                f"The file looks sorted by {by}. An order that depends on the results voids the "
                "guarantee. Put the rows in one that does not, such as by time."
            )
        if self._field == "p_value" and self._zeros and self._least > 1e-9:
            warnings.append(
                f"The p-values look rounded, with {self._zeros:,} at 0, which passes any "
                f"threshold. {_ALL_DIGITS}"
            )
        # The engine warns from 100 tests on.
        top = self._most if self._field == "p_value" and 5 <= self._count < 100 else 1
        if top <= 0.25 and top**self._count < 1e-6:
            warnings.append(
                f"No p-value is large: all {self._count} are at most {top:.2g}. If the file holds "
                "only the significant tests, the guarantee is void. Include every test."
            )
        return warnings


def _as_float(value: Any) -> float:
    """JSON may have a number in quotes."""
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan
