"""ADDIS-spending: one deposit of α, no rewards, and only tests with λ < p ≤ τ are charged."""

from typing import NamedTuple

from streamfdr.ledger import deposits
from streamfdr.ledger.account import THRESHOLD, VALUE, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.entry import CONSERVATIVE, CatalogEntry, delayed
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class AddisSpending(NamedTuple):
    alpha: float
    lambda_: float
    tau: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return deposits.initial_row(self.gamma, self.alpha)

    def threshold(self, row: Floats, test: Floats) -> float:
        return (self.tau - self.lambda_) * deposits.allowance(row, self.gamma)

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / (self.tau - self.lambda_))

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return bool((self.lambda_ < test[VALUE]) & (test[VALUE] <= self.tau))

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.gamma, test, 0.0)

    def explain(self, row: Floats) -> list[str]:
        charged = f"every test with {self.lambda_:g} < p ≤ {self.tau:g}"
        return deposits.explain(row, self.gamma, charged)


def configure(given: Params) -> AddisSpending:
    lambda_, tau = given.lambda_and_tau(0.25, 0.5)
    return AddisSpending(given.alpha, lambda_, tau, read_gamma(given, "power"))


ADDIS_SPENDING = CatalogEntry(
    name="addis-spending",
    configure=configure,
    use="Even one false discovery is too many, and the tests are independent.",
    formula="(τ − λ)·S, where S is the present worth of its one deposit",
    guarantee="fwer",
    assumes=CONSERVATIVE,
    source="Tian and Ramdas (2021)",
)
ENTRIES = [ADDIS_SPENDING, delayed(ADDIS_SPENDING, modes.LAG, source=ADDIS_SPENDING.source)]
