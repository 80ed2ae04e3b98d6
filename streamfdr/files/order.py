"""Whether the order of a file's tests depends on their results, judged in bounded memory."""

import math
import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from streamfdr.files import cells
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import ADJUSTED, LOGARITHM, RequiredColumns, squash
from streamfdr.procedures import modes
from streamfdr.procedures.interface import Floats

SAMPLE = 512  # values or rows
WATCHED_COLUMNS = 200
CHANCE = 1e-6  # each sign that refuses a file is rarer than this among shuffled ones
RESULT = re.compile(
    r".*(effect|foldchange|fc|beta|estimate|coef|score|stat|lift|diff|delta|oddsratio).*"
    rf"|[tzf](value)?|or|hr|r2?|chi(sq|2)|{ADJUSTED.pattern}|{LOGARITHM.pattern}"
)


class Order:
    """Watches the values of `field`, in the order in which their tests start."""

    def __init__(self, field: str, required: RequiredColumns, batch_column: str | None) -> None:
        self._field, self._required, self._batch_column = field, required, batch_column
        # A batch rule decides a batch as a whole, so the order inside it is harmless.
        self._runs_matter = required.mode is not modes.BATCH
        self._last = self._sample = np.empty(0)  # the sample has every `_stride`-th value
        self._last_step = np.empty(0, bool)
        self._stride = 1
        self._count = self._rises = self._falls = self._turns = self._rows = 0
        self._sorted_columns: list[str] = []
        self._started: dict[str, int] = {}  # the row of each open test's start, by its id
        self._batch: Any = None
        self._batch_rows = self._longest_batch = 0

    def see_columns(self, header: list[str], columns: Sequence[Sequence[str]]) -> None:
        """Note the columns of fractions by whose value or size the first rows are sorted."""
        for name, column in zip(header[:WATCHED_COLUMNS], columns, strict=False):
            numbers: Floats = np.array(
                [x for x in (cells.number(x, None) for x in column) if type(x) is float]
            )
            is_grid = len(numbers) < 8 or np.ptp(np.diff(numbers)) < 1e-9 or not (numbers % 1).any()
            if not is_grid and any(_in_runs(*_steps(x)) for x in (numbers, abs(numbers))):
                self._sorted_columns.append(name)

    def add(self, chunk: Chunk, values: Floats) -> None:
        """`values` has NaN for each row that has none."""
        values = self._by_start(chunk, values)
        self._rows += len(chunk)
        values = values[~np.isnan(values)]
        joined = np.concatenate([self._last, values])
        rises = (joined[1:] > joined[:-1])[joined[1:] != joined[:-1]]
        self._rises += int(rises.sum())
        self._falls += int((~rises).sum())
        rises = np.concatenate([self._last_step, rises])
        self._turns += int((rises[1:] != rises[:-1]).sum())
        self._last, self._last_step = joined[-1:], rises[-1:]
        taken = values[-self._count % self._stride :: self._stride]
        self._sample = np.concatenate([self._sample, taken])
        self._count += len(values)
        while len(self._sample) > SAMPLE:
            self._sample, self._stride = self._sample[::2], self._stride * 2
        for batch, rows in () if self._runs_matter else groupby(chunk.column(self._batch_column)):
            self._batch_rows = len(list(rows)) + self._batch_rows * (batch == self._batch)
            self._batch, self._longest_batch = batch, max(self._longest_batch, self._batch_rows)

    def _by_start(self, chunk: Chunk, values: Floats) -> Floats:
        """Strong results may rightly come first, as when tests stop early."""
        types = chunk.fields.get(self._required.fields.type, [])
        if not types or not (self._started or "start" in types):
            return values
        parts = list(map(chunk.column, self._required.fields.id))
        ids = map(str, zip(*parts, strict=True) if parts[1:] else parts[0])
        starts = []
        for row, (kind, test) in enumerate(zip(types, ids, strict=True), self._rows):
            if kind == "start":
                self._started.setdefault(test, row)
            starts.append(self._started.pop(test, row) if kind in ("result", "cancel") else row)
        return values[np.argsort(starts, kind="stable")]

    def surely_sorted_by(self) -> str | None:
        """What sorts the file, if neither chance nor a drifting stream explains its order."""
        if self._is_harmless():
            return None
        linear, curved = _trends(self._sample)
        trends = curved * len(self._sample) > 30
        for name in self._sorted_columns:
            if trends and RESULT.fullmatch(squash(name)):
                return f"{name[:60]!r}"
        steps, one_way = self._rises + self._falls, not (self._rises and self._falls)
        if one_way and _chance_of_order(self._sample) < CHANCE:
            return self._field
        if (trends and linear > 0.97) or (
            self._runs_matter and steps >= 16 and self._turns <= steps // 8
        ):
            return self._field
        return None

    def seems_sorted_by(self) -> str | None:
        """The same on weaker signs, which a table in a fair order can also show."""
        if self._is_harmless():
            return None
        linear, curved = _trends(self._sample)
        if linear > 0.81 or (self._runs_matter and _in_runs(self._rises, self._falls)):
            return self._field
        trends = curved * len(self._sample) > 30
        for name in self._sorted_columns:
            if trends or (self._runs_matter and RESULT.fullmatch(squash(name))):
                return f"{name[:60]!r}"
        return "some result" if trends and curved > 0.4 else None

    def _is_harmless(self) -> bool:
        return self._required.mode is modes.OFFLINE or self._longest_batch > 0.9 * self._rows


def _steps(values: Floats) -> tuple[int, int]:
    return int((values[1:] > values[:-1]).sum()), int((values[1:] < values[:-1]).sum())


def _in_runs(rises: int, falls: int) -> bool:
    """Nearly every step goes one way: the values are sorted, if only within groups."""
    return rises + falls >= 7 and min(rises, falls) <= (rises + falls) // 16


def _chance_of_order(values: Floats) -> float:
    """The chance that a shuffle sorts these values, up or down. Ties raise it."""
    ties = np.unique(values, return_counts=True)[1]
    return 2 * math.exp(sum(map(math.lgamma, ties + 1)) - math.lgamma(len(values) + 1))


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
