"""Alpha-spending: Bonferroni's correction for a stream."""

from typing import NamedTuple

from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import NUMBER, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import ANY_DEPENDENCE, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class AlphaSpending(NamedTuple):
    alpha: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return account.initial_row(self.alpha)

    def threshold(self, row: Floats, test: Floats) -> float:
        return self.alpha * sequence.at(self.gamma, test[NUMBER])


def configure(given: Params) -> AlphaSpending:
    return AlphaSpending(given.alpha, read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="alpha-spending",
        configure=configure,
        use="You need every threshold to be known in advance.",
        formula="α·γ(t)",
        guarantee="fwer",
        assumes=ANY_DEPENDENCE,
        dependence="any",
        source="Foster and Stine (2008)",
    )
]
