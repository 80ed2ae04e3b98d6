"""Detects a file that is sorted by its results, in bounded memory."""

import numpy as np

from streamfdr.procedures.interface import Floats

SAMPLE_SIZE = 512


class SortDetector:
    """Counts the rises and falls in a stream of values, and keeps an evenly spaced sample."""

    def __init__(self) -> None:
        self._last = np.empty(0)
        self._rises = self._falls = self._seen = 0
        self._sample = np.empty(0)  # every `_stride`-th value
        self._stride = 1

    def add(self, values: Floats) -> None:
        joined = np.concatenate([self._last, values])
        self._rises += int(np.count_nonzero(joined[1:] > joined[:-1]))
        self._falls += int(np.count_nonzero(joined[1:] < joined[:-1]))
        self._last = joined[-1:]
        taken = values[-self._seen % self._stride :: self._stride]
        self._sample = np.concatenate([self._sample, taken])
        self._seen += len(values)
        while len(self._sample) > SAMPLE_SIZE:
            self._sample, self._stride = self._sample[::2], self._stride * 2

    @property
    def has_sorted_runs(self) -> bool:
        """Whether nearly all steps go in one direction, as when rows are sorted within groups."""
        steps = self._rises + self._falls
        return steps >= 7 and min(self._rises, self._falls) <= steps // 16

    @property
    def has_trend(self) -> bool:
        """Whether rank correlates with position, as after sorting by an adjusted p-value.

        Adjusted p-values have many ties, within which the raw values are in no order.
        """
        ordered = np.sort(self._sample)
        if len(ordered) < 12 or ordered[0] == ordered[-1]:
            return False
        ranks = ordered.searchsorted(self._sample) + ordered.searchsorted(self._sample, "right")
        return bool(abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > 0.9)
