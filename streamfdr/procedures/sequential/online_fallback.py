"""Online fallback: alpha-spending, but a discovery hands its threshold on to the next test."""

from typing import NamedTuple

from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERY, MEMO, NUMBER, THRESHOLD, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import ANY_DEPENDENCE, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params

HANDED_ON = MEMO


class OnlineFallback(NamedTuple):
    alpha: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return account.initial_row(self.alpha)

    def threshold(self, row: Floats, test: Floats) -> float:
        return float(self.alpha * sequence.at(self.gamma, test[NUMBER]) + row[HANDED_ON])

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return not test[DISCOVERY]

    def settle(self, row: Floats, test: Floats) -> None:
        row[HANDED_ON] = test[DISCOVERY] * test[THRESHOLD]


def configure(given: Params) -> OnlineFallback:
    return OnlineFallback(given.alpha, read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="online-fallback",
        configure=configure,
        use="Even one false discovery is too many, and the tests may be dependent.",
        formula="α·γ(t), plus the last test's threshold if that test was a discovery",
        guarantee="fwer",
        assumes=ANY_DEPENDENCE,
        dependence="any",
        source="Tian and Ramdas (2021)",
    )
]
