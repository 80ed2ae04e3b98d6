"""Whether a row's cells may stand under their neighbours' names, judged by the whole rows."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from streamfdr.files.cells import MISSING, is_number

_WORD = re.compile(r"(?im)^(?!(na|n/a|nan|null|none|inf|infinity)$)[^\W\d_]")


def _kind(cell: str) -> str | None:
    if is_number(cell):
        return "whole" if cell.lstrip("+-").isdigit() else "fraction"
    return None if cell.lower() in MISSING else "text"


class Shifts:
    """`free` has the places of the value and of names, and `last` is that of the last used column.

    A word proves nothing in those columns: ids such as 1.2, 1.3 and A1 may well be mixed.
    """

    def __init__(self, sample: list[list[str]], width: int, free: set[int], last: int) -> None:
        self._whole = [row[:width] for row in sample if len(row) >= width]
        self._width, self._free, self._last = width, free, last

    @cached_property
    def _kinds(self) -> list[Counter[str | None]]:
        return [Counter(map(_kind, column)) for column in zip(*self._whole, strict=True)]

    @cached_property
    def _fractions(self) -> list[int]:
        """The other columns that mostly hold fractions."""
        mostly = (at for at, x in enumerate(self._kinds) if x["fraction"] > x["text"])
        return [at for at in mostly if at not in self._free]

    def may_lack_a_middle_cell(self, row: list[str]) -> bool:
        """Whether a short row's cells, from a used one on, would also fit further right."""
        places = range(min(self._last, len(row) - 1), len(row))
        shifts = range(1, self._width - len(row) + 1)
        return any(all(self._fits(row[at], at + shift) for at in places) for shift in shifts)

    def may_have_a_stray_separator(self, row: list[str]) -> bool:
        """For a row that ends in too many empty cells."""
        return "" in row[: self._last]

    def word_among_fractions(self, columns: Sequence[Sequence[str]]) -> int | None:
        """The place of a column of fractions that has a word here, as part of a name would be."""
        return next((at for at in self._fractions if _WORD.search("\n".join(columns[at]))), None)

    def _fits(self, cell: str, place: int) -> bool:
        if not self._whole or (kind := _kind(cell)) is None:
            return True
        seen = self._kinds[place]
        return kind in seen or (kind == "whole" and "fraction" in seen)
