"""ADDIS: SAFFRON, but a test with a very large p-value is discarded, and costs nothing either."""

from typing import NamedTuple

from streamfdr.ledger import account, deposits
from streamfdr.ledger.account import THRESHOLD, VALUE, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.entry import CONSERVATIVE, CatalogEntry, delayed
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class Addis(NamedTuple):
    alpha: float
    w0: float
    lambda_: float
    tau: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return deposits.initial_row(self.gamma, self.w0 / shards)

    def threshold(self, row: Floats, test: Floats) -> float:
        return min(self.lambda_, (self.tau - self.lambda_) * deposits.allowance(row, self.gamma))

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / (self.tau - self.lambda_))

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return bool((self.lambda_ < test[VALUE]) & (test[VALUE] <= self.tau))

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.gamma, test, account.reward(row, test, self.alpha, self.w0))

    def explain(self, row: Floats) -> list[str]:
        charged = f"every test with {self.lambda_:g} < p ≤ {self.tau:g}"
        return deposits.explain(row, self.gamma, charged)


def configure(given: Params) -> Addis:
    w0, (lambda_, tau) = given.w0(given.alpha / 2), given.lambda_and_tau(0.25, 0.5)
    return Addis(given.alpha, w0, lambda_, tau, read_gamma(given, "power"))


ADDIS = CatalogEntry(
    name="addis",
    configure=configure,
    use="Independent tests whose p-values are continuous and, with no effect, lean towards 1, as "
    "one-sided z-tests' often do. Not for discrete p-values.",
    formula="min(λ, (τ − λ)·S), where S is the present worth of its deposits",
    guarantee="fdr",
    assumes=CONSERVATIVE,
    source="Tian and Ramdas (2019)",
    splits="w0",
    async_twin="addis-async",
)
ENTRIES = [ADDIS, delayed(ADDIS, modes.ASYNC, source=ADDIS.source)]
