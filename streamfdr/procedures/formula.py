"""The methods that a sequential rule can implement.

A rule is a NamedTuple of its parameters. It must have `initial_state` and `threshold`, and may
override any other hook below. The kernel calls the hooks in this order in every mode, and other
tests may start and end between a test's `reserve` and its `settle`.
`streamfdr.ledger.account` says what `row` and `test` hold.
"""

from typing import Any, Protocol

from streamfdr.jit.marks import hook
from streamfdr.ledger.account import THRESHOLD, VALUE, Floats

METHODS = (
    *("initial_state", "threshold", "cost", "reserve", "discovers", "is_charged", "settle"),
    *("read_lag", "earnings", "earn"),  # only for the mixed mode
    "explain",  # sentences about a row, for `streamfdr explain`; not compiled
    *("capped", "learner_state", "model"),  # see `contextual.learning`
)


class Formula(Protocol):
    """The arithmetic of a rule that decides one test at a time."""

    def initial_state(self, shards: int) -> Floats:
        """A new family's row, in one of `shards` partitions that split w₀. Not compiled."""

    def threshold(self, row: Floats, test: Floats) -> float: ...


@hook
def read_lag(self: Any, test: Floats, lag: int) -> None:
    """Note the lag that the test declares, if the rule itself allows for lags."""


@hook
def threshold(self: Any, row: Floats, test: Floats) -> float:
    """The test's threshold. It must not change `row`, but may set the test's payload and WEIGHT."""
    raise NotImplementedError


@hook
def cost(self: Any, row: Floats, test: Floats) -> float:
    """What the test takes from the wealth if it is charged."""
    return float(test[THRESHOLD])


@hook
def reserve(self: Any, row: Floats, test: Floats) -> None:
    """Update the row when the test starts."""


@hook
def discovers(self: Any, row: Floats, test: Floats) -> bool:
    """Whether the test is a discovery."""
    return bool(test[VALUE] <= test[THRESHOLD])


@hook
def is_charged(self: Any, row: Floats, test: Floats) -> bool:
    """Whether the test pays its cost. A cancelled test always does, so this is not called."""
    return True


@hook
def settle(self: Any, row: Floats, test: Floats) -> None:
    """Update the row with the result. It already counts the discovery and cost, but no reward."""


@hook
def earnings(self: Any, test: Floats) -> float:
    """What a settled test earns, if the rule lets an open batch keep that until it closes."""
    return 0.0


@hook
def earn(self: Any, row: Floats, credit: float, number: float) -> None:
    """Take the earnings of the test with this number, or of a batch whose last test it was."""
