"""Aggregates a stream of decisions for the report's charts, in a fixed amount of memory."""

import math
from collections.abc import Sequence

import numpy as np

from streamfdr.events import Answer
from streamfdr.procedures.interface import Floats

COLUMNS = 512  # of the charts; when all are full, neighbouring pairs are merged
DECADES = 16  # powers of ten on the p-value axis; smaller values are drawn at its edge
ROWS_PER_DECADE = 12
ROWS = DECADES * ROWS_PER_DECADE + 1
BINS = 20


class Band:
    """The minimum, mean and maximum of a quantity in each column of a chart."""

    def __init__(self) -> None:
        self.low = np.full(COLUMNS, np.inf)
        self.high = np.full(COLUMNS, -np.inf)
        self._sum = np.zeros(COLUMNS)
        self.count = np.zeros(COLUMNS)

    def add(self, columns: np.ndarray, values: Floats) -> None:
        known = np.isfinite(values)
        columns, values = columns[known], values[known]
        np.minimum.at(self.low, columns, values)
        np.maximum.at(self.high, columns, values)
        np.add.at(self._sum, columns, values)
        np.add.at(self.count, columns, 1)

    def halve(self) -> None:
        _halve(self.low, np.minimum, np.inf)
        _halve(self.high, np.maximum, -np.inf)
        _halve(self._sum, np.add, 0)
        _halve(self.count, np.add, 0)

    @property
    def mean(self) -> Floats:
        return self._sum / np.maximum(self.count, 1)


class ChartData:
    """Binned p-values, thresholds, wealth and times."""

    def __init__(self) -> None:
        self.tests = 0
        self.width = 1  # tests in a column
        self.dots = np.zeros((COLUMNS, ROWS, 2), np.int64)  # counts: non-discoveries, discoveries
        self.thresholds = Band()  # as -log10
        self.wealth = Band()
        self.times = Band()
        self.histogram = np.zeros(BINS, np.int64)

    def add(self, decisions: list[Answer], times: Sequence[int]) -> None:
        """A time is in milliseconds, or -1 if it is unknown."""
        values = np.array([as_p(answer) for answer in decisions])
        found = np.array([answer.discovery for answer in decisions], np.int64)
        first, self.tests = self.tests, self.tests + len(decisions)
        while self.tests > self.width * COLUMNS:
            self.width *= 2
            _halve(self.dots, np.add, 0)
            self.thresholds.halve()
            self.wealth.halve()
            self.times.halve()
        columns = np.arange(first, self.tests) // self.width
        rows = np.rint(_decades(values) * ROWS_PER_DECADE).astype(np.int64)
        np.add.at(self.dots, (columns, rows, found), 1)
        self.thresholds.add(columns, _decades(np.array([x.threshold for x in decisions])))
        self.wealth.add(columns, np.array([x.wealth for x in decisions], float))
        self.histogram += np.histogram(values, BINS, (0, 1))[0]
        self.times.add(columns, np.array([math.nan if x < 0 else x for x in times], float))

    def remove_discovery(self, number: int, value: float) -> None:
        """`number` counts the tests from 1."""
        row = int(np.rint(_decades(np.array([value]))[0] * ROWS_PER_DECADE))
        self.dots[(number - 1) // self.width, row, 1] -= 1


def as_p(answer: Answer) -> float:
    """The value that was compared with the threshold: the p-value, or 1/e for an e-value."""
    if answer.e_value is not None:
        return 1 / max(answer.e_value, 1)
    return math.nan if answer.p_value is None else answer.p_value


def _decades(values: Floats) -> Floats:
    return np.asarray(-np.log10(np.clip(values, 10.0**-DECADES, 1)))


def _halve(array: np.ndarray, merge: np.ufunc, empty: float) -> None:
    array[: COLUMNS // 2] = merge(array[::2], array[1::2])
    array[COLUMNS // 2 :] = empty
