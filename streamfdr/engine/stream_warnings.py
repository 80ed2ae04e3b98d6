"""Signs in a stream that its producer voids the guarantee. They never change a decision."""

from streamfdr.procedures.interface import Floats, Procedure

_LARGE = 0.25  # three in four null p-values are above this
_FIRST_BLOCK = 100  # short, to catch a small file
_LATER_BLOCKS = 2000  # long, so that an endless stream rich in effects raises no false alarm

_REMEDIES = {
    "batch": "If tests in a batch depend on each other, use a -minibatch rule or batch-prds.",
    "lag": "If tests depend on those just before them, use a -lag rule.",
}
# A -minibatch rule takes no `start`, so it is no remedy for tests that overlap.
_START_TOGETHER = (
    "If tests depend on each other, send the `start` of each before the `result` of any."
)


class StreamWarnings:
    """Gives each kind of warning once."""

    def __init__(self, procedure: Procedure) -> None:
        self._procedure = procedure.name
        self._overlapping = procedure.timing == "async"
        self._new: list[str] = []
        self._watching = procedure.value_field == "p_value"
        self._block = self._left = _FIRST_BLOCK
        self._saw_large = False

    def ignored(self, name: str, path: str) -> None:
        remedy = _START_TOGETHER if self._overlapping else _REMEDIES[name]
        self._new.append(f"Events have `{path}`, which {self._procedure} ignores. {remedy}")

    def watch(self, values: Floats) -> None:
        """Look for a block of p-values with no large one."""
        while self._watching and len(values):
            part, values = values[: self._left], values[self._left :]
            self._saw_large = self._saw_large or bool(part.max() > _LARGE)
            self._left -= len(part)
            if self._left:
                return
            if not self._saw_large:
                self._watching = False
                self._new.append(
                    f"None of {self._block:,} p-values in a row is above {_LARGE}. If tests are "
                    "filtered or sorted by their results, the guarantee is void: send every "
                    "test, in an order that does not depend on its result."
                )
            self._block = self._left = _LATER_BLOCKS
            self._saw_large = False

    def take(self) -> list[str]:
        new, self._new = self._new, []
        return new
