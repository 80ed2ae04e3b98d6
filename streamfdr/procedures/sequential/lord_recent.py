"""LORD that spends only the latest discovery's reward."""

from typing import NamedTuple

from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERIES, DISCOVERY, LATEST, NUMBER, WEALTH, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class LordRecent(NamedTuple):
    w0: float
    b0: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return account.initial_row(self.w0)

    def threshold(self, row: Floats, test: Floats) -> float:
        budget = self.b0 if row[DISCOVERIES] else self.w0
        return sequence.at(self.gamma, test[NUMBER] - row[LATEST]) * budget

    def settle(self, row: Floats, test: Floats) -> None:
        if test[DISCOVERY]:
            row[WEALTH] += self.b0
            row[LATEST] = test[NUMBER]


def configure(given: Params, w0_divisor: int = 10) -> LordRecent:
    w0, b0 = given.w0_and_b0(given.alpha / w0_divisor, ordered=True)
    return LordRecent(w0, b0, read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="lord-recent",
        configure=configure,
        use="To compare with its paper; lord++ finds more.",
        formula="γ(tests since the latest discovery) times b₀, or times w₀ until the first",
        guarantee="fdr",
        assumes=INDEPENDENT,
        source="Javanmard and Montanari (2018)",
    )
]
