"""SAFFRON with λ equal to each test's own threshold: only discoveries cost nothing."""

from typing import NamedTuple

from streamfdr.ledger import account, deposits
from streamfdr.ledger.account import DISCOVERY, THRESHOLD, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class SaffronAi(NamedTuple):
    alpha: float
    w0: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return deposits.initial_row(self.gamma, self.w0 / shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        allowance = deposits.allowance(row, self.gamma)
        return allowance / (1 + allowance)

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / (1 - test[THRESHOLD]))

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return not test[DISCOVERY]

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.gamma, test, account.reward(row, test, self.alpha, self.w0))

    def explain(self, row: Floats) -> list[str]:
        return deposits.explain(row, self.gamma, "every test but a discovery")


def configure(given: Params) -> SaffronAi:
    return SaffronAi(given.alpha, given.w0(given.alpha / 2), read_gamma(given, "power"))


ENTRIES = [
    CatalogEntry(
        name="saffron-ai",
        configure=configure,
        use="Alpha-investing with a guarantee on the FDR, and no λ to choose.",
        formula="S/(1 + S), where S is the present worth of its deposits",
        guarantee="fdr",
        assumes=INDEPENDENT,
        source="Ramdas, Zrnic, Wainwright and Jordan (2018)",
        splits="w0",
    )
]
