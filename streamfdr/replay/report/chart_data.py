"""Aggregates a stream of decisions for the report's charts, in a fixed amount of memory."""

import heapq
from typing import NamedTuple

import numpy as np

from streamfdr.events import Answer
from streamfdr.procedures.interface import Floats

COLUMNS = 512  # of the charts; when all are full, neighbouring pairs are merged
DECADES = 16  # powers of ten on the p-value axis; smaller values are drawn at its edge
ROWS_PER_DECADE = 12
ROWS = DECADES * ROWS_PER_DECADE + 1
BINS = 20
MAX_LISTED = 500
LONGEST_NAME = 80


class Discovery(NamedTuple):
    """A row of the report's table of discoveries."""

    value: float  # as a p-value
    number: int  # among the tests, from 1
    id: str
    family: str
    threshold: float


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
    """Binned p-values, thresholds and wealth, and the strongest discoveries so far."""

    def __init__(self) -> None:
        self.tests = 0
        self.width = 1  # tests in a column
        self.dots = np.zeros((COLUMNS, ROWS, 2), np.int64)  # counts: non-discoveries, discoveries
        self.thresholds = Band()  # as -log10
        self.wealth = Band()
        self.histogram = np.zeros(BINS, np.int64)
        self.strongest: list[Discovery] = []

    def add(self, decisions: list[Answer]) -> None:
        values = np.array([_as_p(answer) for answer in decisions])
        found = np.array([answer.discovery for answer in decisions], np.int64)
        first, self.tests = self.tests, self.tests + len(decisions)
        while self.tests > self.width * COLUMNS:
            self.width *= 2
            _halve(self.dots, np.add, 0)
            self.thresholds.halve()
            self.wealth.halve()
        columns = np.arange(first, self.tests) // self.width
        rows = np.rint(_decades(values) * ROWS_PER_DECADE).astype(np.int64)
        np.add.at(self.dots, (columns, rows, found), 1)
        self.thresholds.add(columns, _decades(np.array([x.threshold for x in decisions])))
        self.wealth.add(columns, np.array([x.wealth for x in decisions], float))
        self.histogram += np.histogram(values, BINS, (0, 1))[0]
        new = (
            _discovery(decisions[index], float(values[index]), first + index + 1)
            for index in np.flatnonzero(found).tolist()
        )
        self.strongest = heapq.nsmallest(MAX_LISTED, [*self.strongest, *new])


def _as_p(answer: Answer) -> float:
    """The value that was compared with the threshold: the p-value, or 1/e for an e-value."""
    return answer.p_value if answer.p_value is not None else 1 / max(answer.e_value or 0, 1)


def _decades(values: Floats) -> Floats:
    return np.asarray(-np.log10(np.clip(values, 10.0**-DECADES, 1)))


def _discovery(answer: Answer, value: float, number: int) -> Discovery:
    name = "" if answer.id is None else str(answer.id)
    return Discovery(value, number, _shorten(name), _shorten(answer.family), answer.threshold)


def _shorten(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"


def _halve(array: np.ndarray, merge: np.ufunc, empty: float) -> None:
    array[: COLUMNS // 2] = merge(array[::2], array[1::2])
    array[COLUMNS // 2 :] = empty
