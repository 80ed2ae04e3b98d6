"""Given weights, as Chen and Kasiviswanathan use them: the base rule runs on p/w.

The wealth pays for the base rule's threshold and not for the test's. So a weight above 1 counts
as 1: then p/w is at least p, and is valid whatever weights arrive. With `trust_weights` there is
no such cap, as in the paper, and the guarantee rests on the weights' mean. Neither guarantee would
hold for a rule that discards tests.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from streamfdr.ledger.account import PAYLOAD, VALUE, WEIGHT, Floats
from streamfdr.procedures import formula as hooks
from streamfdr.procedures.entry import ANY_DEPENDENCE, INDEPENDENT, VALID_GIVEN_PAST, CatalogEntry
from streamfdr.procedures.formula import Formula
from streamfdr.procedures.params import Params
from streamfdr.procedures.sequential import lord_dep, lord_recent, lord_recent_plus, saffron

UNWEIGHTED = PAYLOAD  # the base rule's threshold
FAIR_WEIGHTS = (
    "weights are independent draws, independent of p given the truth, with a mean of at most 1 "
    "on nulls"
)
FAIR_IN_PLAIN_WORDS = (
    "Among tests with no effect, the weights must be independent of each other and of the "
    "p-values, and average at most 1. Nothing checks that."
)


class Weighted(NamedTuple):
    """A base rule's threshold times the test's weight, at the cost of the unweighted one."""

    base: Formula
    lambda_: float  # 0 if every test is charged
    trusts: bool

    def initial_state(self, shards: int) -> Floats:
        return self.base.initial_state(shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        if not self.trusts:
            test[WEIGHT] = min(test[WEIGHT], 1.0)
        test[UNWEIGHTED] = hooks.threshold(self.base, row, test)
        return float(min(1.0, test[WEIGHT] * test[UNWEIGHTED]))

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[UNWEIGHTED] / (1 - self.lambda_))

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return self.lambda_ == 0 or bool(test[VALUE] > test[WEIGHT] * self.lambda_)

    def settle(self, row: Floats, test: Floats) -> None:
        hooks.settle(self.base, row, test)


def _entry(
    name: str,
    base_name: str,
    base: Callable[[Params], Any],
    guarantee: str,
    assumes: str,
    assumes_on_trust: str,
) -> CatalogEntry:
    def configure(given: Params) -> Weighted:
        rule = base(given)
        return Weighted(rule, getattr(rule, "lambda_", 0.0), given.flag("trust_weights", False))

    def adjust(params: Mapping[str, Any]) -> dict[str, Any]:
        on_trust = {"assumes": assumes_on_trust, "caveat": FAIR_IN_PLAIN_WORDS}
        return on_trust if params["trust_weights"] else {}

    return CatalogEntry(
        name=name,
        configure=configure,
        use=f"As {base_name}, with weights of at most 1. steady takes any weights.",
        formula=f"the test's weight times the threshold of {base_name} run on p/weight, at most 1",
        guarantee=guarantee,
        assumes=assumes,
        dependence="any" if base_name == "lord-dep" else "none",
        caveat="To keep the guarantee, a weight above 1 counts as 1.",
        source="Chen and Kasiviswanathan (2020)",
        reads=frozenset({"weight"}),
        weighted=True,
        payload=1,
        adjust=adjust,
    )


ENTRIES = [
    _entry(
        "weighted-lord",
        "lord-recent",
        lambda given: lord_recent.configure(given, w0_divisor=2),
        "fdr",
        f"{INDEPENDENT}; any weights are independent of them",
        f"{INDEPENDENT}; {FAIR_WEIGHTS}",
    ),
    _entry(
        "weighted-lord++",
        "lord-recent++",
        lord_recent_plus.configure,
        "mfdr",
        VALID_GIVEN_PAST,
        f"{VALID_GIVEN_PAST}; {FAIR_WEIGHTS}",
    ),
    _entry(
        "weighted-saffron",
        "saffron",
        saffron.configure,
        "fdr",
        f"{INDEPENDENT}; any weights are independent of them",
        f"{INDEPENDENT}; {FAIR_WEIGHTS}",
    ),
    _entry(
        "weighted-lord-dep",
        "lord-dep",
        lord_dep.configure,
        "fdr",
        ANY_DEPENDENCE,
        "P(p/weight ≤ u) ≤ u for each null and every u; any dependence is allowed",
    ),
]


def unstored_params(procedure: str) -> dict[str, Any]:
    """The parameters that releases up to 0.2.0 did not store, with the values that they had."""
    return {"trust_weights": True} if any(procedure == entry.name for entry in ENTRIES) else {}
