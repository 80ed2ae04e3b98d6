"""LORD++ with a fading memory: every test discounts the past by δ."""

from typing import NamedTuple

from streamfdr.ledger import account, deposits
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERIES, MEMO, NUMBER, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params

INITIAL_LEFT = MEMO  # w₀, which starts to fade at the first discovery


class MemLord(NamedTuple):
    alpha: float
    w0: float
    delta: float
    gamma: Gamma
    discounted: Gamma

    def initial_state(self, shards: int) -> Floats:
        row = deposits.initial_row(self.discounted, 0.0)
        row[INITIAL_LEFT] = self.w0
        return row

    def threshold(self, row: Floats, test: Floats) -> float:
        from_w0 = row[INITIAL_LEFT] * sequence.at(self.gamma, test[NUMBER])
        return float(from_w0 + deposits.allowance(row, self.discounted))

    def settle(self, row: Floats, test: Floats) -> None:
        deposits.settle(row, self.discounted, test, account.reward(row, test, self.alpha, self.w0))
        if row[DISCOVERIES]:
            left = row[INITIAL_LEFT] * self.delta
            row[INITIAL_LEFT] = left if left > 1e-200 else 0.0  # denormal numbers are slow


def configure(given: Params) -> MemLord:
    w0, delta = given.w0(given.alpha / 2), given.number("delta", 0.99, at_most=1)
    gamma = read_gamma(given, "log")
    return MemLord(given.alpha, w0, delta, gamma, sequence.discounted(gamma, delta))


ENTRIES = [
    CatalogEntry(
        name="mem-lord++",
        configure=configure,
        use="Only recent discoveries matter. Without any, its threshold falls faster than that of "
        "lord++; see decay-lord.",
        formula="the sum over deposits of amount·γ(age)·δ^age, where w₀ fades only from the "
        "first discovery on",
        guarantee="decaying-fdr",
        assumes=f"{INDEPENDENT}. Its first discovery can lower later thresholds, which the proof "
        "forbids, so the bound that is sure is α + w₀",
        caveat="The level that is proved is α + w₀, and not α.",
        source="Ramdas, Yang, Wainwright and Jordan (2017)",
        has_wealth=False,
    )
]
