"""SAFFRON: a test with a small p-value is probably an effect, so it costs nothing."""

from typing import NamedTuple

from streamfdr.ledger import account, deposits
from streamfdr.ledger.account import THRESHOLD, VALUE, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry, delayed
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class Saffron(NamedTuple):
    alpha: float
    w0: float
    lambda_: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return deposits.initial_row(self.gamma, self.w0 / shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        return min(self.lambda_, (1 - self.lambda_) * deposits.allowance(row, self.gamma))

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / (1 - self.lambda_))

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return bool(test[VALUE] > self.lambda_)

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.gamma, test, account.reward(row, test, self.alpha, self.w0))

    def explain(self, row: Floats) -> list[str]:
        return deposits.explain(row, self.gamma, f"every test with p > {self.lambda_:g}")


def configure(given: Params) -> Saffron:
    w0, lambda_ = given.w0(given.alpha / 2), given.number("lambda", 0.5, below=1)
    return Saffron(given.alpha, w0, lambda_, read_gamma(given, "power"))


SAFFRON = CatalogEntry(
    name="saffron",
    configure=configure,
    use="Independent tests, of which a good share are effects.",
    formula="min(λ, (1 − λ)·S), where S is the present worth of its deposits",
    guarantee="fdr",
    assumes=INDEPENDENT,
    source="Ramdas, Zrnic, Wainwright and Jordan (2018)",
    splits="w0",
    async_twin="saffron-async",
)
ENTRIES = [
    SAFFRON,
    delayed(SAFFRON, modes.ASYNC),
    delayed(SAFFRON, modes.LAG),
    delayed(SAFFRON, modes.MINIBATCH),
]
