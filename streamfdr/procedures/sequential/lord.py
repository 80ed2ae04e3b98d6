"""LORD++: every test spends, and every discovery earns."""

from typing import NamedTuple

from streamfdr.ledger import account, deposits
from streamfdr.ledger.account import Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry, delayed
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class Lord(NamedTuple):
    alpha: float
    w0: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return deposits.initial_row(self.gamma, self.w0 / shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        return deposits.allowance(row, self.gamma)

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.gamma, test, account.reward(row, test, self.alpha, self.w0))

    def explain(self, row: Floats) -> list[str]:
        return deposits.explain(row, self.gamma, "every test")


def configure(given: Params) -> Lord:
    return Lord(given.alpha, given.w0(given.alpha / 10), read_gamma(given, "log"))


LORD = CatalogEntry(
    name="lord++",
    aliases=("lord",),
    configure=configure,
    use="The classic rule. It spends slowly, and assumes nothing about the share of effects.",
    formula="S, the present worth of its deposits",
    guarantee="fdr",
    assumes=INDEPENDENT,
    source="Ramdas, Yang, Wainwright and Jordan (2017)",
    splits="w0",
    async_twin="lord-async",
)
ENTRIES = [
    LORD,
    delayed(LORD, modes.ASYNC),
    delayed(LORD, modes.LAG),
    delayed(LORD, modes.MINIBATCH),
]
