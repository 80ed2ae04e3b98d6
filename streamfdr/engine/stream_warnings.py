"""Warnings about p-values that suggest a producer voids the guarantee. They change no decision."""

from streamfdr.procedures.catalog import Procedure
from streamfdr.procedures.interface import Floats

_LARGE = 0.25  # three in four null p-values are above this
_FIRST_BLOCK = 100  # short, to catch a small file
_LATER_BLOCKS = 2000  # long, so that an endless stream rich in effects raises no false alarm


class StreamWarnings:
    """Watches a partition's p-values, and gives each kind of warning once."""

    def __init__(self, procedure: Procedure) -> None:
        self._watching = procedure.value_field == "p_value"
        self._block = self._left = _FIRST_BLOCK
        self._saw_large = False

    def check(self, values: Floats) -> list[str]:
        """Look for a block of p-values with no large one."""
        while self._watching and len(values):
            part, values = values[: self._left], values[self._left :]
            self._saw_large = self._saw_large or bool(part.max() > _LARGE)
            self._left -= len(part)
            if self._left:
                break
            if not self._saw_large:
                self._watching = False
                return [
                    f"None of {self._block:,} p-values in a row is above {_LARGE}. If tests are "
                    "filtered or sorted by their results, the guarantee is void: send every "
                    "test, in an order that does not depend on its result."
                ]
            self._block = self._left = _LATER_BLOCKS
            self._saw_large = False
        return []
