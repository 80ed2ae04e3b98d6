"""Our own rule: two pots of wealth, whose stakes grow with their squares.

docs/explanation/tandem.md has the proof.
The brackets and the order of each sum are part of the rule.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from streamfdr.jit.marks import inlined
from streamfdr.ledger import account
from streamfdr.ledger.account import (
    CHARGED,
    DISCOVERY,
    HEADER,
    PAYLOAD,
    THRESHOLD,
    VALUE,
    WEALTH,
    WEIGHT,
    Floats,
)
from streamfdr.procedures.entry import CONSERVATIVE, INDEPENDENT, CatalogEntry
from streamfdr.procedures.params import Params

# In a row. The pots are in units of α. The four counts change only under `discard`.
FAST, SLOW, AGE, LOW_LOOKS, LOW_HITS, HIGH_LOOKS, HIGH_HITS = range(HEADER, HEADER + 7)
# In a test's record. WIDTH is that of the band in which the test is charged.
FAST_STAKE, SLOW_STAKE, WIDTH = range(PAYLOAD, PAYLOAD + 3)

# The low band is CAP < p ≤ MIDDLE, and the high band is p > MIDDLE. No threshold exceeds CAP.
CAP, MIDDLE = 0.2, 0.5
LOW_WIDTH, HIGH_WIDTH = 0.3, 0.5
FADING = 0.9975  # of the counts, at each test
TINY = 1e-200  # anything less becomes 0, since denormal numbers are slow
HEAVIEST = 1e100  # this weight stakes all that it can, and a larger one could overflow


class Tandem(NamedTuple):
    """Charges a test whose p-value is in one band. A p-value in the other band is only counted."""

    alpha: float
    discard: bool

    def initial_state(self, shards: int) -> Floats:
        row = account.initial_row(self.alpha / shards, HIGH_HITS + 1)
        row[SLOW], row[AGE] = 1 / shards, 6
        return row

    def threshold(self, row: Floats, test: Floats) -> float:
        width = LOW_WIDTH if self.discard and not _high_is_emptier(row) else HIGH_WIDTH
        weight, age = min(test[WEIGHT], HEAVIEST), row[AGE]
        excess = max(row[FAST] - 0.2, 0.0)
        fast_rate = weight * (excess / 16)
        slow_rate = weight * (row[SLOW] / min(2 * age, 7000.0) + 1 / (16 * age))
        fast = (excess * fast_rate) / (width + fast_rate)
        slow = (row[SLOW] * slow_rate) / (width + slow_rate)
        threshold = (self.alpha * width) * (fast + slow)
        if threshold > CAP:
            fast, slow, threshold = fast * (CAP / threshold), slow * (CAP / threshold), CAP
        test[FAST_STAKE], test[SLOW_STAKE], test[WIDTH] = fast, slow, width
        return float(threshold)

    def cost(self, row: Floats, test: Floats) -> float:
        return float(test[THRESHOLD] / test[WIDTH])

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return _is_in_band(test[VALUE], test[WIDTH] == HIGH_WIDTH)

    def settle(self, row: Floats, test: Floats) -> None:
        watches_high = test[WIDTH] == LOW_WIDTH
        watched = _is_in_band(test[VALUE], watches_high)
        if self.discard:
            for count in range(LOW_LOOKS, HIGH_HITS + 1):
                row[count] = _zero_if_tiny(row[count] * FADING)
            row[HIGH_LOOKS if watches_high else LOW_LOOKS] += 1
            row[HIGH_HITS if watches_high else LOW_HITS] += watched
        # The proof needs the band and the age to depend only on which tests were watched.
        if watched:
            return
        row[AGE] += 1
        fast = max(row[FAST] - test[CHARGED] * test[FAST_STAKE], 0.0)
        slow = max(row[SLOW] - test[CHARGED] * test[SLOW_STAKE], 0.0)
        row[FAST] = _zero_if_tiny(fast - fast / 16) + 0.8 * test[DISCOVERY]
        row[SLOW] = (slow + fast / 16) + 0.2 * test[DISCOVERY]
        row[WEALTH] = self.alpha * (row[FAST] + row[SLOW])

    def explain(self, row: Floats) -> list[str]:
        low = self.discard and not _high_is_emptier(row)
        band = f"above {CAP} and at most {MIDDLE}" if low else f"above {MIDDLE}"
        return [
            f"The rule keeps the wealth in two pots: {self.alpha * row[FAST]:.6g} to spend quickly "
            f"after a discovery, and {self.alpha * row[SLOW]:.6g} to last.",
            "A test borrows a stake from them, and takes a larger share of a fuller pot.",
            f"The stake is lost if the p-value is {band}, a range of width "
            f"w = {LOW_WIDTH if low else HIGH_WIDTH}. Otherwise it goes back.",
        ]


@inlined
def _high_is_emptier(row: Floats) -> bool:
    high = (row[HIGH_HITS] / HIGH_WIDTH + 16) / (row[HIGH_LOOKS] + 16)
    low = (row[LOW_HITS] / LOW_WIDTH + 17) / (row[LOW_LOOKS] + 16)
    return bool(high < low)


@inlined
def _is_in_band(p: float, high: bool) -> bool:
    return bool(p > MIDDLE) if high else bool((p > CAP) & (p <= MIDDLE))


@inlined
def _zero_if_tiny(value: float) -> float:
    return 0.0 if value < TINY else value


def configure(given: Params) -> Tandem:
    return Tandem(given.alpha, given.flag("discard", False))


def _assumes(params: Mapping[str, Any]) -> dict[str, Any]:
    nulls = CONSERVATIVE if params["discard"] else INDEPENDENT
    return {"assumes": f"{nulls}; any weights are independent of them"}


ENTRIES = [
    CatalogEntry(
        name="tandem",
        configure=configure,
        use="Independent tests, few or many. Any valid p-values will do, discrete ones too.",
        formula="min(0.2, w·s), where s is the test's stake from the two pots that hold the wealth",
        guarantee="fdr",
        assumes=_assumes({"discard": False})["assumes"],
        source="our own; no journal has reviewed its proof",
        splits="w0",
        async_twin="steady-async",
        reads=frozenset({"weight"}),
        weighted=True,
        payload=3,
        estimate_adds_one=True,
        adjust=_assumes,
    )
]
