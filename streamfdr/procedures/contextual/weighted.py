"""Given weights, as Chen and Kasiviswanathan use them: the base rule runs on p/w.

The wealth pays for the base rule's threshold and not for the test's, so the guarantee rests on
the weights' mean. It would not hold for a rule that discards tests.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from streamfdr.ledger.account import PAYLOAD, VALUE, WEIGHT, Floats
from streamfdr.procedures import formula as hooks
from streamfdr.procedures.entry import INDEPENDENT, VALID_GIVEN_PAST, CatalogEntry
from streamfdr.procedures.formula import Formula
from streamfdr.procedures.params import Params
from streamfdr.procedures.sequential import lord_dep, lord_recent, lord_recent_plus, saffron

UNWEIGHTED = PAYLOAD  # the base rule's threshold
FAIR_WEIGHTS = (
    "weights are independent draws, independent of p given the truth, with a mean of at most 1 "
    "on nulls"
)


class Weighted(NamedTuple):
    """A base rule's threshold times the test's weight, at the cost of the unweighted one."""

    base: Formula
    lambda_: float  # 0 if every test is charged

    def initial_state(self, shards: int) -> Floats:
        return self.base.initial_state(shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        test[UNWEIGHTED] = hooks.threshold(self.base, row, test)
        return float(min(1.0, test[WEIGHT] * test[UNWEIGHTED]))

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[UNWEIGHTED] / (1 - self.lambda_))

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return self.lambda_ == 0 or bool(test[VALUE] > test[WEIGHT] * self.lambda_)

    def settle(self, row: Floats, test: Floats) -> None:
        hooks.settle(self.base, row, test)


def _entry(
    name: str, base_name: str, base: Callable[[Params], Any], guarantee: str, assumes: str
) -> CatalogEntry:
    def configure(given: Params) -> Weighted:
        rule = base(given)
        return Weighted(rule, getattr(rule, "lambda_", 0.0))

    return CatalogEntry(
        name=name,
        configure=configure,
        use=f"As {base_name}, with weights that average at most 1. steady takes any weights.",
        formula=f"the test's weight times the threshold of {base_name} run on p/weight, at most 1",
        guarantee=guarantee,
        assumes=assumes,
        dependence="any" if base_name == "lord-dep" else "none",
        caveat="Among tests with no effect, the weights must be independent of each other and of "
        "the p-values, and average at most 1.",
        source="Chen and Kasiviswanathan (2020)",
        reads=frozenset({"weight"}),
        weighted=True,
        payload=1,
    )


ENTRIES = [
    _entry(
        "weighted-lord",
        "lord-recent",
        lambda given: lord_recent.configure(given, w0_divisor=2),
        "fdr",
        f"{INDEPENDENT}; {FAIR_WEIGHTS}",
    ),
    _entry(
        "weighted-lord++",
        "lord-recent++",
        lord_recent_plus.configure,
        "mfdr",
        f"{VALID_GIVEN_PAST}; {FAIR_WEIGHTS}",
    ),
    _entry(
        "weighted-saffron", "saffron", saffron.configure, "fdr", f"{INDEPENDENT}; {FAIR_WEIGHTS}"
    ),
    _entry(
        "weighted-lord-dep",
        "lord-dep",
        lord_dep.configure,
        "fdr",
        "P(p/weight ≤ u) ≤ u for each null and every u; any dependence is allowed",
    ),
]
