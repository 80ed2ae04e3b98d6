"""LORD with a fading memory and a floor, so that its threshold never falls towards zero."""

from typing import NamedTuple

from streamfdr.ledger import deposits
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERY, NUMBER, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class DecayLord(NamedTuple):
    alpha: float
    delta: float
    eta: float
    gamma: Gamma
    discounted: Gamma

    def initial_state(self, shards: int) -> Floats:
        return deposits.initial_row(self.discounted, 0.0)

    def threshold(self, row: Floats, test: Floats) -> float:
        share = max(sequence.at(self.gamma, test[NUMBER]), 1 - self.delta)
        return self.alpha * self.eta * share + deposits.allowance(row, self.discounted)

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.discounted, test, self.alpha * test[DISCOVERY])


def configure(given: Params) -> DecayLord:
    delta, eta = given.number("delta", 0.99, at_most=1), given.number("eta", 1.0)
    gamma = read_gamma(given, "log")
    return DecayLord(given.alpha, delta, eta, gamma, sequence.discounted(gamma, delta))


ENTRIES = [
    CatalogEntry(
        name="decay-lord",
        configure=configure,
        use="Alarms on an endless stream, if you accept α·η·(1 − δ) false ones a test for ever. "
        "Its decaying FDR divides by the discounted discoveries plus η.",
        formula="α·η·max(γ(t), 1 − δ), plus α·γ(age)·δ^age for each discovery",
        guarantee="decaying-fdr",
        assumes=INDEPENDENT,
        source="Rebjock, Kurt, Januschowski and Callot (2021)",
        has_wealth=False,
    )
]
