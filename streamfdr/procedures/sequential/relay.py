"""Our own rule, and the default: alpha-investing whose earnings come back only after a lag.

docs/explanation/relay.md has the proofs.
The brackets and the order of each sum are part of the rule.
"""

import math
from typing import NamedTuple

from streamfdr.events import MAX_COUNT
from streamfdr.jit.marks import inlined
from streamfdr.ledger import account
from streamfdr.ledger.account import (
    DISCOVERY,
    HEADER,
    NUMBER,
    PAYLOAD,
    SPENT,
    TESTS,
    THRESHOLD,
    VALUE,
    WEALTH,
    WEIGHT,
    Floats,
)
from streamfdr.procedures import modes
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.params import Params, is_number

# In a row. The four amounts are in units of α, and the rule counts its tests from 0. FRESH has the
# earnings of the tests from MARK on, and WAITING those from OLD to MARK. Earlier ones are in use.
POT, RESERVE, FRESH, WAITING, OLD, MARK = range(HEADER, HEADER + 6)
# In a test's record: its lag, and its stakes from the pot and from the reserve.
LAG, MAIN, EXTRA = range(PAYLOAD, PAYLOAD + 3)

GROWING = -1.0  # in place of a fixed lag: one that grows with the stream, from 10 to 100
HEAVIEST = 1e100  # this weight stakes all that it can, and a larger one could overflow


class Relay(NamedTuple):
    """Every test pays a stake. A discovery earns it back, plus 1, once no test can depend on it.

    A test whose lag reaches a result that is already in use gets the weight 0, and stakes nothing.
    """

    alpha: float
    lag: float

    def initial_state(self, shards: int) -> Floats:
        return opening_row(self.alpha, 1 / shards)

    def read_lag(self, test: Floats, lag: int) -> None:
        test[LAG] = lag

    def threshold(self, row: Floats, test: Floats) -> float:
        n = row[TESTS]
        if max(n - test[LAG], 0.0) < row[OLD]:
            test[WEIGHT], test[MAIN], test[EXTRA] = 0.0, 0.0, 0.0
            return 0.0
        least = self.lag if self.lag >= 0 else min(max(math.floor(n / 16), 10.0), 100.0)
        lag = test[LAG] = max(least, test[LAG])
        pot, reserve, _, _, _, _ = _after_release(row, n, lag)
        weight, age = min(test[WEIGHT], HEAVIEST), n + 50
        span = min(0.4 * age, 4000.0) + lag * pot
        rate = weight * (pot / span + 1 / (12 * age))
        test[MAIN] = min(pot * (rate / (1 + rate)), 0.25 / self.alpha)
        test[EXTRA] = reserve * (min(weight, 1.0) / age)
        odds = self.alpha * (test[MAIN] + test[EXTRA])
        return float(odds / (1 + odds))

    def cost(self, row: Floats, test: Floats) -> float:
        return 0.0  # nothing is set aside, since `reserve` takes the stake at once

    def reserve(self, row: Floats, test: Floats) -> None:
        if test[WEIGHT]:
            pot, reserve, fresh, waiting, old, mark = _after_release(
                row, test[NUMBER] - 1, test[LAG]
            )
            row[POT], row[RESERVE] = pot - test[MAIN], reserve - test[EXTRA]
            row[FRESH], row[WAITING], row[OLD], row[MARK] = fresh, waiting, old, mark
            row[SPENT] += self.alpha * (test[MAIN] + test[EXTRA])
            _add_up_wealth(row, self.alpha)

    def discovers(self, row: Floats, test: Floats) -> bool:
        return bool((test[VALUE] <= test[THRESHOLD]) & (test[WEIGHT] > 0))

    def settle(self, row: Floats, test: Floats) -> None:
        if test[DISCOVERY]:
            row[SPENT] = max(row[SPENT] - self.alpha * (test[MAIN] + test[EXTRA]), 0.0)

    def earnings(self, test: Floats) -> float:
        return float(1 + (test[MAIN] + test[EXTRA])) if test[DISCOVERY] else 0.0

    def earn(self, row: Floats, credit: float, number: float) -> None:
        if credit:
            if number - 1 >= row[MARK]:
                row[FRESH] += credit
            elif number - 1 >= row[OLD]:
                row[WAITING] += credit
            else:
                row[POT], row[RESERVE] = _deposit(row[POT], row[RESERVE], credit)
            _add_up_wealth(row, self.alpha)

    def explain(self, row: Floats) -> list[str]:
        return [
            f"Of the wealth, {self.alpha * (row[FRESH] + row[WAITING]):.6g} came from recent "
            "discoveries. It is not used until enough later tests have started, in case they "
            "depend on those discoveries.",
            f"A test pays a stake from the rest: a pot of {self.alpha * row[POT]:.6g}, and a "
            f"reserve of {self.alpha * row[RESERVE]:.6g} that is made to last. A discovery earns "
            "back its stake plus α.",
        ]


def opening_row(alpha: float, pot: float) -> Floats:
    row = account.initial_row(alpha * pot, MARK + 1)
    row[POT] = pot
    return row


@inlined
def _after_release(row: Floats, n: float, lag: float) -> tuple[float, ...]:
    """The row's six numbers, once the earnings that are outside this lag have moved on."""
    pot, reserve, fresh, waiting = row[POT], row[RESERVE], row[FRESH], row[WAITING]
    old, mark = row[OLD], row[MARK]
    for _ in range(2):
        if n - lag >= mark:
            pot, reserve = _deposit(pot, reserve, waiting)
            waiting, fresh, old, mark = fresh, 0.0, mark, n
    return pot, reserve, fresh, waiting, old, mark


@inlined
def _deposit(pot: float, reserve: float, credit: float) -> tuple[float, float]:
    kept = credit / 20
    return pot + (credit - kept), reserve + kept


@inlined
def _add_up_wealth(row: Floats, alpha: float) -> None:
    row[WEALTH] = alpha * (row[POT] + row[RESERVE] + row[FRESH] + row[WAITING])


def configure(given: Params) -> Relay:
    valid = "a whole number ≥ 0; by default it grows from 10 to 100 with the stream"
    lag = given.take("lag", None, valid)
    if lag is None:
        return Relay(given.alpha, GROWING)
    if not (is_number(lag) and 0 <= lag <= MAX_COUNT and lag == int(lag)):
        raise given.invalid("lag", valid, lag)
    given.values["lag"] = int(lag)
    return Relay(given.alpha, float(lag))


ENTRIES = [
    CatalogEntry(
        name="relay",
        configure=configure,
        use="The default. Tests may overlap, come in batches or depend on their neighbours, and "
        "any valid p-values will do.",
        formula="s/(1 + s), where s is the test's stake from the wealth",
        guarantee="mfdr",
        assumes="each null p-value is valid given its weight, the order of the events before it "
        "and the results in use at its start, which leave out those of open tests, open batches "
        "and the tests inside the lag; the mfdr is over E[discoveries] + 1",
        caveat="The expected share of false discoveries is also at most α if the tests are "
        "independent or positively dependent, and no result affects which events are sent.",
        source="our own, on Foster and Stine (2008) and Zrnic, Ramdas and Jordan (2021); no "
        "journal has reviewed its proofs",
        dependence="positive",
        mode=modes.MIXED,
        splits="w0",
        reads=frozenset({"weight", "batch", "lag"}),
        weighted=True,
        payload=3,
        estimate_adds_one=True,
    )
]
