"""Noticing that a file is sorted by its results, in bounded memory."""

import numpy as np

from streamfdr.procedures.interface import Floats

SAMPLE = 512


class Order:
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
        while len(self._sample) > SAMPLE:
            self._sample, self._stride = self._sample[::2], self._stride * 2

    @property
    def in_runs(self) -> bool:
        """Nearly every step goes one way: it is sorted, if only within groups."""
        steps = self._rises + self._falls
        return steps >= 7 and min(self._rises, self._falls) <= steps // 16

    @property
    def trends(self) -> bool:
        """Rank follows position, as after sorting by an adjusted p-value, which has many ties."""
        ordered = np.sort(self._sample)
        if len(ordered) < 12 or ordered[0] == ordered[-1]:
            return False
        ranks = ordered.searchsorted(self._sample) + ordered.searchsorted(self._sample, "right")
        return bool(abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > 0.9)
