"""LORD 3: after each discovery, γ starts again and spends the whole wealth."""

from typing import NamedTuple

from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERY, LATEST, MEMO, NUMBER, WEALTH, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import VALID_GIVEN_PAST, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params

WEALTH_THEN = MEMO  # just after the latest discovery


class Lord3(NamedTuple):
    w0: float
    b0: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        row = account.initial_row(self.w0)
        row[WEALTH_THEN] = self.w0
        return row

    def threshold(self, row: Floats, test: Floats) -> float:
        return float(sequence.at(self.gamma, test[NUMBER] - row[LATEST]) * row[WEALTH_THEN])

    def settle(self, row: Floats, test: Floats) -> None:
        if test[DISCOVERY]:
            row[WEALTH] += self.b0
            row[LATEST], row[WEALTH_THEN] = test[NUMBER], row[WEALTH]


def configure(given: Params) -> Lord3:
    return Lord3(*given.w0_and_b0(given.alpha / 10), read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="lord-3",
        configure=configure,
        use="To compare with its paper.",
        formula="γ(tests since the latest discovery) times the wealth just after it",
        guarantee="mfdr",
        assumes=VALID_GIVEN_PAST,
        source="Javanmard and Montanari (2018)",
    )
]
