"""e-LOND: LOND for e-values, which needs no correction for dependence."""

from typing import NamedTuple

from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERIES, NUMBER, THRESHOLD, VALUE, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class ELond(NamedTuple):
    alpha: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return account.initial_row(0.0)

    def threshold(self, row: Floats, test: Floats) -> float:
        return float(self.alpha * sequence.at(self.gamma, test[NUMBER]) * (row[DISCOVERIES] + 1))

    def discovers(self, row: Floats, test: Floats) -> bool:
        return bool(test[THRESHOLD] > 0 and test[VALUE] >= 1 / test[THRESHOLD])


def configure(given: Params) -> ELond:
    return ELond(given.alpha, read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="e-lond",
        configure=configure,
        use="You have e-values.",
        formula="α·γ(t)·(discoveries + 1), and a discovery needs e ≥ 1/threshold",
        guarantee="fdr",
        assumes="each null e-value has a mean of at most 1; any dependence is allowed",
        dependence="any",
        source="Xu and Ramdas (2024)",
        has_wealth=False,
        value_field="e_value",
    )
]
