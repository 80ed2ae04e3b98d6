"""Alpha-investing, the first rule to earn wealth back with each discovery."""

from typing import NamedTuple

from streamfdr.ledger import account
from streamfdr.ledger.account import DISCOVERY, LATEST, NUMBER, THRESHOLD, WEALTH, Floats
from streamfdr.procedures.entry import VALID_GIVEN_PAST, CatalogEntry
from streamfdr.procedures.params import Params

MAX_STAKE = 0.75  # as in the ADDIS authors' code; with no cap, one test can lose all the wealth


class AlphaInvesting(NamedTuple):
    w0: float
    b0: float

    def initial_state(self, shards: int) -> Floats:
        return account.initial_row(self.w0)

    def threshold(self, row: Floats, test: Floats) -> float:
        stake = MAX_STAKE * row[WEALTH]
        return float(min(row[WEALTH] / (1 + test[NUMBER] - row[LATEST]), stake / (1 + stake)))

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / (1 - test[THRESHOLD]))

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return not test[DISCOVERY]

    def settle(self, row: Floats, test: Floats) -> None:
        if test[DISCOVERY]:
            row[WEALTH] += self.b0
            row[LATEST] = test[NUMBER]


def configure(given: Params) -> AlphaInvesting:
    return AlphaInvesting(*given.w0_and_b0(given.alpha / 10))


ENTRIES = [
    CatalogEntry(
        name="alpha-investing",
        configure=configure,
        use="To compare with its paper. Its mfdr divides by E[discoveries] + 1.",
        formula="the wealth W over 1 + the tests since the latest discovery, but at most "
        "¾W/(1 + ¾W)",
        guarantee="mfdr",
        assumes=VALID_GIVEN_PAST,
        source="Foster and Stine (2008)",
    )
]
