"""The rule that Chen and Kasiviswanathan call LORD++. It spends only the latest reward."""

from typing import NamedTuple

from streamfdr.jit.marks import inlined
from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERIES, DISCOVERY, LATEST, NUMBER, WEALTH, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import VALID_GIVEN_PAST, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params


class LordRecentPlus(NamedTuple):
    alpha: float
    w0: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return account.initial_row(self.w0)

    def threshold(self, row: Floats, test: Floats) -> float:
        return float(min(uncapped(self, row, test), row[WEALTH]))

    def settle(self, row: Floats, test: Floats) -> None:
        if test[DISCOVERY]:
            row[WEALTH] += account.reward(row, test, self.alpha, self.w0)
            row[LATEST] = test[NUMBER]


@inlined
def uncapped(rule: LordRecentPlus, row: Floats, test: Floats) -> float:
    budget = rule.alpha if row[DISCOVERIES] else rule.alpha - rule.w0
    return sequence.at(rule.gamma, test[NUMBER] - row[LATEST]) * budget


def configure(given: Params) -> LordRecentPlus:
    half = given.alpha / 2
    w0 = given.number("w0", half, at_least=half, below=given.alpha, limit="alpha/2 to alpha")
    return LordRecentPlus(given.alpha, w0, read_gamma(given, "log"))


ENTRIES = [
    CatalogEntry(
        name="lord-recent++",
        configure=configure,
        use="As the baseline of the cw rules; lord++ finds more.",
        formula="γ(tests since the latest discovery) times α, or times α − w₀ until the first, "
        "but at most the wealth",
        guarantee="mfdr",
        assumes=VALID_GIVEN_PAST,
        source="Chen and Kasiviswanathan (2020)",
    )
]
