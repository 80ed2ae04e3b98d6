"""What a rule that decides one test at a time may say for itself.

A rule is a NamedTuple of its parameters. It has the methods `opening` and `threshold`, and any
of the others below for which the default will not do. They run in this order, and the same few
lines serve every scheduler: between `reserve` and `settle`, other tests may come and go.
`streamfdr.ledger.account` says what `row` and `test` hold.
"""

from typing import Any, Protocol

from streamfdr.jit.marks import hook
from streamfdr.ledger.account import THRESHOLD, VALUE, Floats


class Formula(Protocol):
    def opening(self, shards: int) -> Floats:
        """A new family's row, in one of `shards` partitions that split w₀. Not compiled."""

    def threshold(self, row: Floats, test: Floats) -> float: ...


@hook
def threshold(self: Any, row: Floats, test: Floats) -> float:
    """Must leave `row` as it is. It may note things in the test's payload, and set its WEIGHT."""
    raise NotImplementedError


@hook
def cost(self: Any, row: Floats, test: Floats) -> float:
    """What the test takes from the wealth if it ticks."""
    return float(test[THRESHOLD])


@hook
def reserve(self: Any, row: Floats, test: Floats) -> None:
    """The test has started."""


@hook
def discovers(self: Any, row: Floats, test: Floats) -> bool:
    return bool(test[VALUE] <= test[THRESHOLD])


@hook
def ticks(self: Any, row: Floats, test: Floats) -> bool:
    """Whether the cost stays spent. A cancelled test ticks without the rule being asked."""
    return True


@hook
def settle(self: Any, row: Floats, test: Floats) -> None:
    """The result is learnt. The row already counts its discovery and its cost, but no reward."""
