"""D-LORD: LORD++, but a test with p > τ is discarded, and costs nothing.

The paper deposits w₀, τα − w₀ and τα. We keep 1/τ times these, so that wealth and the FDP
estimate are in the same units as every other rule's. The thresholds are the same.
"""

from typing import NamedTuple

from streamfdr.ledger import account, deposits
from streamfdr.ledger.account import THRESHOLD, VALUE, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import CONSERVATIVE, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class DiscardingLord(NamedTuple):
    alpha: float
    w0: float
    tau: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return deposits.initial_row(self.gamma, self.w0 / shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        return min(self.tau, self.tau * deposits.allowance(row, self.gamma))

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / self.tau)

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return bool(test[VALUE] <= self.tau)

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.gamma, test, account.reward(row, test, self.alpha, self.w0))

    def explain(self, row: Floats) -> list[str]:
        return deposits.explain(row, self.gamma, f"every test with p ≤ {self.tau:g}")


def configure(given: Params) -> DiscardingLord:
    tau = given.number("tau", 0.5, at_most=1)
    w0 = given.number("w0", given.alpha / 10, at_most=tau * given.alpha, limit="tau·alpha")
    return DiscardingLord(given.alpha, min(w0 / tau, given.alpha), tau, read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="d-lord",
        configure=configure,
        use="As lord++, when null p-values are continuous and lean towards 1.",
        formula="min(τ, τ·S), where S is the present worth of its deposits",
        guarantee="fdr",
        assumes=CONSERVATIVE,
        source="Tian and Ramdas (2019)",
        splits="w0",
    )
]
