"""Signs in a file's values that it voids the guarantee, gathered in bounded memory."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache

import numpy as np

from streamfdr.events import MAX_NAME_BYTES
from streamfdr.files import cells
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import ADJUSTED, LOGARITHM, squash
from streamfdr.procedures import modes
from streamfdr.procedures.interface import Floats

SAMPLE = 512  # values or rows
WATCHED = 10_000  # names
UNDERFLOW = re.compile(r"[1-9][0-9.,]*[eE]-[0-9]{3}")
RESULT = re.compile(
    r".*(effect|foldchange|fc|beta|estimate|coef|score|stat|lift|diff|delta|oddsratio).*"
    rf"|[tzf](value)?|or|hr|r2?|chi(sq|2)|{ADJUSTED.pattern}|{LOGARITHM.pattern}"
)


class ValueWarnings:
    """Watches the p-values or e-values in `column`. `field` says which they are."""

    def __init__(self, field: str, column: str, mode: modes.Mode) -> None:
        self._field, self._column, self._mode = field, column, mode
        self._last = self._sample = np.empty(0)  # the sample has every `_stride`-th value
        self._stride = 1
        self._rises = self._falls = self._count = self._zeros = 0
        self._least = 1.0  # above 0
        self._sorted_columns: list[str] = []

    def see_columns(self, header: list[str], rows: Sequence[Sequence[str]]) -> None:
        """Note the columns of fractions by whose value or size the first rows are sorted."""
        for name, column in zip(header[:200], zip(*rows, strict=True), strict=False):
            numbers: Floats = np.array(
                [x for x in (cells.number(x, None) for x in column) if type(x) is float]
            )
            is_grid = len(numbers) < 8 or np.ptp(np.diff(numbers)) < 1e-9 or not (numbers % 1).any()
            if not is_grid and any(_in_runs(*_steps(x)) for x in (numbers, abs(numbers))):
                self._sorted_columns.append(name)

    def add(self, chunk: Chunk) -> None:
        column = chunk.column(self._column)
        try:
            values = np.fromiter(column, float, len(column))  # None gives NaN
        except (TypeError, ValueError, OverflowError):
            values = np.array([x if type(x) is float else np.nan for x in column])
        underflows = cache(UNDERFLOW.search)  # a bundle's tests all have its long line
        for row in np.flatnonzero(values == 0).tolist():
            self._zeros += not any(underflows(x[row]) for x in chunk.cells)
        values = values[(values >= 0) & ((values <= 1) | (self._field == "e_value"))]
        self._least = values.min(where=values > 0, initial=self._least)
        rises, falls = _steps(joined := np.concatenate([self._last, values]))
        self._rises, self._falls, self._last = self._rises + rises, self._falls + falls, joined[-1:]
        taken = values[-self._count % self._stride :: self._stride]
        self._sample = np.concatenate([self._sample, taken])
        self._count += len(values)
        while len(self._sample) > SAMPLE:
            self._sample, self._stride = self._sample[::2], self._stride * 2

    def warnings(self) -> list[str]:
        warnings = []
        if self._mode is not modes.OFFLINE and (by := self._sorted_by()):
            warnings.append(
                f"The file looks sorted by {by}. An order that depends on the results voids the "
                "guarantee. Put the rows in one that does not, such as by time."
            )
        if self._field == "p_value" and self._zeros and self._least > 1e-9:
            warnings.append(
                f"The p-values look rounded, with {self._zeros:,} at 0, which passes any "
                "threshold. Save them with all their digits: a spreadsheet saves only those it "
                "shows. From n permutations, the least p-value is 1/(n+1)."
            )
        # The engine warns from 100 tests on.
        top = self._sample.max() if self._field == "p_value" and 5 <= self._count < 100 else 1
        if top <= 0.25 and top**self._count < 1e-6:
            warnings.append(
                f"No p-value is large: all {self._count} are at most {top:.2g}. If the file holds "
                "only the significant tests, the guarantee is void. Include every test."
            )
        return warnings

    def _sorted_by(self) -> str | None:
        # A batch is decided as a whole, so the order inside it is harmless.
        runs_matter, count = self._mode is not modes.BATCH, len(self._sample)
        linear, curved = _trends(self._sample)
        if linear > 0.81 or (runs_matter and _in_runs(self._rises, self._falls)):
            return self._field
        trends = curved * count > 30  # by chance, less than once in a million files
        for name in self._sorted_columns:
            if trends or (runs_matter and RESULT.fullmatch(squash(name))):
                return f"{name[:60]!r}"
        return "some result" if trends and curved > 0.4 else None


def _steps(values: Floats) -> tuple[int, int]:
    return int((values[1:] > values[:-1]).sum()), int((values[1:] < values[:-1]).sum())


def _in_runs(rises: int, falls: int) -> bool:
    """Nearly every step goes one way: the values are sorted, if only within groups."""
    return rises + falls >= 7 and min(rises, falls) <= (rises + falls) // 16


def _trends(values: Floats) -> tuple[float, float]:
    """The share of the ranks' variance that position explains: by a line, and by a parabola.

    After sorting by a signed score, p-values rise and then fall.
    """
    ordered = np.sort(values)
    if len(ordered) < 12 or ordered[0] == ordered[-1]:
        return 0, 0
    ranks = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
    places = np.linspace(-1, 1, len(ranks))
    line, bend = np.corrcoef([ranks, places, places**2])[0, 1:] ** 2
    return line, line + bend


class SpellingCheck:
    """Notices one family or batch under two spellings.

    Names are compared exactly, as on a topic, so each spelling gets wealth of its own. Merging
    them would be a guess, and would part a file from the same events sent by a producer.
    """

    def __init__(self, role: str, column: str) -> None:
        self._role, self._column = role, column
        self._by_gist: dict[str, str] = {}
        self._warnings: list[str] = []

    def add(self, chunk: Chunk) -> None:
        if self._warnings or len(self._by_gist) >= WATCHED:
            return
        names = chunk.column(self._column)
        for name in dict.fromkeys(x for x in names if type(x) is str and len(x) <= MAX_NAME_BYTES):
            gist = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
            if (other := self._by_gist.setdefault(gist, name)) != name:
                self._warnings.append(
                    f"The {self._role} {name[:60]!a} on line {chunk.lines[names.index(name)]} is "
                    f"not the {self._role} {other[:60]!a}. If they are one, spell them alike."
                )
                return

    def warnings(self) -> list[str]:
        return self._warnings
