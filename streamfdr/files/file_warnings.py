"""Signs in a file's values that it voids the guarantee. `replay` and `send` both look."""

import numpy as np

from streamfdr.files.order import Order
from streamfdr.procedures import modes
from streamfdr.procedures.interface import Floats

DECIMALS = 6  # as many as %f writes


class FileWarnings:
    def __init__(self, field: str, mode: modes.Mode, partitions: int = 1) -> None:
        self._field = field
        self._mode = mode
        self._orders = [Order() for _ in range(partitions)]
        self._zeros = 0
        self._rounded = field == "p_value"

    def add(self, values: Floats, partition: int = 0) -> None:
        self._orders[partition].add(values)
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
        return any(x.trends or (x.in_runs and self._mode is not modes.BATCH) for x in self._orders)
