"""The contextual weighted rules of Chen and Kasiviswanathan: a test pays for the threshold it got.

As printed, one large weight can stake all the wealth and make later discoveries impossible.
The guard against that, `max_stake` and `taper`, is ours, and so is the formula for SAFFRON.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from streamfdr.ledger.account import NUMBER, PAYLOAD, THRESHOLD, WEALTH, WEIGHT, Floats
from streamfdr.procedures import formula as hooks
from streamfdr.procedures.contextual import learning
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.formula import Formula
from streamfdr.procedures.params import Params
from streamfdr.procedures.sequential import lord_recent, lord_recent_plus, saffron

WANTED = PAYLOAD  # the threshold before any cap


class Guarded(NamedTuple):
    """A base rule's threshold times the test's weight, capped at a share of the wealth."""

    base: Formula
    lambda_: float  # 0 if every test is charged
    max_stake: float
    taper: bool

    def initial_state(self, shards: int) -> Floats:
        return self.base.initial_state(shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        test[WANTED] = test[WEIGHT] * hooks.threshold(self.base, row, test)
        share = self.max_stake / math.sqrt(test[NUMBER]) if self.taper else self.max_stake
        # Rounding can leave a wealth that was all staked just below 0.
        affordable = (1 - self.lambda_) * share * max(row[WEALTH], 0.0)
        return float(min(test[WANTED], affordable, self.lambda_ if self.lambda_ else 1.0))

    def cost(self, row: Floats, test: Floats) -> float:
        return hooks.cost(self.base, row, test)

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return hooks.is_charged(self.base, row, test)

    def settle(self, row: Floats, test: Floats) -> None:
        hooks.settle(self.base, row, test)

    def capped(self, test: Floats) -> bool:
        return bool(test[THRESHOLD] < test[WANTED])

    def explain(self, row: Floats) -> list[str]:
        taper = ", divided by the square root of its number" if self.taper else ""
        return [f"No test may risk more than {100 * self.max_stake:g}% of the wealth{taper}."]


class Uncapped(NamedTuple):
    """`lord-recent++` without its own cap at the wealth."""

    base: lord_recent_plus.LordRecentPlus

    def initial_state(self, shards: int) -> Floats:
        return self.base.initial_state(shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        return lord_recent_plus.uncapped(self.base, row, test)

    def settle(self, row: Floats, test: Floats) -> None:
        hooks.settle(self.base, row, test)


def _entry(name: str, base_name: str, base: Callable[[Params], Any]) -> CatalogEntry:
    def configure(given: Params) -> Any:
        rule = base(given)
        learner = given.choice("learner", "mlp", learning.LEARNERS)
        max_stake = given.number("max_stake", 0.1, at_most=1)
        taper = given.flag("taper", learner == "mlp")
        guarded = Guarded(rule, getattr(rule, "lambda_", 0.0), max_stake, taper)
        return learning.with_learner(guarded, learner, given)

    return CatalogEntry(
        name=name,
        configure=configure,
        use="To compare with its paper; contextual finds more.",
        formula=f"the test's weight times the threshold of {base_name}, but no more than the test "
        "may stake",
        guarantee="mfdr",
        assumes="each null p-value is valid given its features or weight, and all earlier tests",
        source="Chen and Kasiviswanathan (2020), with our guard on the stake",
        reads=frozenset({"features"}),
        weighted=True,
        adjust=learning.fields,
    )


ENTRIES = [
    _entry("cw-lord", "lord-recent", lambda given: lord_recent.configure(given, w0_divisor=2)),
    _entry("cw-lord++", "lord-recent++", lambda given: Uncapped(lord_recent_plus.configure(given))),
    _entry("cw-saffron", "saffron", saffron.configure),
]
