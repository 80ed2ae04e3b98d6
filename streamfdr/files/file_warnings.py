"""Warnings about a file whose values void the guarantee. `replay` and `send` both give them."""

import numpy as np

from streamfdr.files.order import SortDetector
from streamfdr.procedures import modes
from streamfdr.procedures.interface import Floats

DECIMALS = 6  # as many as %f writes


class FileWarnings:
    """Watches a file's p-values or e-values, and warns if they look sorted or rounded."""

    def __init__(self, field: str, mode: modes.Mode, partitions: int = 1) -> None:
        self._field = field
        self._mode = mode
        self._detectors = [SortDetector() for _ in range(partitions)]
        self._zeros = 0
        self._rounded = field == "p_value"

    def add(self, values: Floats, partition: int = 0) -> None:
        self._detectors[partition].add(values)
        if self._rounded:
            self._zeros += int(np.count_nonzero(values == 0))
            self._rounded = np.array_equal(values.round(DECIMALS), values)

    def warnings(self) -> list[str]:
        warnings = []
        if self._is_sorted():
            warnings.append(
                f"The file looks sorted by {self._field}, which voids the guarantee. "
                "Put the rows in an order that does not depend on their results, such as by time."
            )
        if self._rounded and self._zeros:
            warnings.append(
                f"The p-values look rounded, with {self._zeros:,} at 0, which passes any "
                "threshold. Save them with all their digits: a spreadsheet saves only those it "
                "shows. From n permutations, the least p-value is 1/(n+1)."
            )
        return warnings

    def _is_sorted(self) -> bool:
        if self._mode is modes.OFFLINE:
            return False
        # A batch is decided as a whole, so the order inside it is harmless.
        runs_matter = self._mode is not modes.BATCH
        return any(x.has_trend or (runs_matter and x.has_sorted_runs) for x in self._detectors)
