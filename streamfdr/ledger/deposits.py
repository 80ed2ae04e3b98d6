"""The ledger as rules see it: what their deposits allow, with or without open tests.

A deposit ages by one for each later test that is charged. An open test counts as charged, but
its result may undo that. So a new deposit waits in a list at the row's end until every test that
started before it is settled, and only then is it folded into the schedule.
"""

from streamfdr.jit.marks import compiled, inlined
from streamfdr.ledger import account, schedule
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import CHARGED, END, NUMBER, TESTS, WEALTH, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.ledger.schedule import FOLDED

# A waiting deposit. Its own tests are those that started between it and the next.
BEFORE = 0  # tests started before it
CREDIT = 1
SETTLED = 2  # of its own tests
REFUNDED = 3  # of those, the ones that were not charged
WIDTH = account.SPARE


def initial_row(gamma: Gamma, credit: float) -> Floats:
    row = account.initial_row(credit, schedule.size(gamma))
    row[END] = len(row)
    schedule.deposit(row, gamma, credit)
    return row


@inlined
def allowance(row: Floats, gamma: Gamma) -> float:
    """S: the sum over deposits of credit·γ(1 + tests since then that were charged or are open)."""
    if row[FOLDED] == row[TESTS]:
        return schedule.worth(row)
    return _allowance_while_open(row, gamma)


@inlined
def settle(row: Floats, gamma: Gamma, test: Floats, credit: float) -> None:
    """Record whether `test` was charged, and then deposit `credit`, which may be 0."""
    row[WEALTH] += credit
    if row[FOLDED] + 1 == row[TESTS] and row[END] == schedule.size(gamma):
        row[FOLDED] += 1
        schedule.advance(row, gamma, test[CHARGED])
        if credit:
            schedule.deposit(row, gamma, credit)
    else:
        _settle_among_open(row, gamma, test, credit)


def explain(row: Floats, gamma: Gamma, charged: str) -> list[str]:
    return [
        "Wealth comes in deposits, and each deposit offers a part of itself to every later test.",
        f"That part shrinks as tests are charged. The rule charges {charged}, and any test that "
        "is open or cancelled.",
        f"Together the deposits offer this test S = {allowance(row, gamma):.6g}.",
    ]


@compiled
def _allowance_while_open(row: Floats, gamma: Gamma) -> float:
    total = 0.0
    counted = row[TESTS]
    for at in range(int(row[END]) - WIDTH, schedule.size(gamma) - 1, -WIDTH):
        counted -= row[at + REFUNDED]
        total += row[at + CREDIT] * sequence.at(gamma, 1 + counted - row[at + BEFORE])
    return total + schedule.worth_after(row, gamma, int(counted - row[FOLDED]))


@compiled
def _settle_among_open(row: Floats, gamma: Gamma, test: Floats, credit: float) -> None:
    start, end = schedule.size(gamma), int(row[END])
    low, high = 0, (end - start) // WIDTH
    while low < high:  # count the waiting deposits that are older than the test
        middle = (low + high) // 2
        if row[start + WIDTH * middle + BEFORE] < test[NUMBER]:
            low = middle + 1
        else:
            high = middle
    if low:
        owner = start + WIDTH * (low - 1)
        row[owner + SETTLED] += 1
        row[owner + REFUNDED] += 1 - test[CHARGED]
    else:
        row[FOLDED] += 1
        schedule.advance(row, gamma, test[CHARGED])
    if credit:
        row[end + BEFORE] = row[TESTS]
        row[end + CREDIT] = credit
        row[END] += WIDTH
    _fold(row, gamma)


@compiled
def _fold(row: Floats, gamma: Gamma) -> None:
    waiting = row[schedule.size(gamma) : int(row[END])]
    done = 0
    while done < len(waiting) and waiting[done + BEFORE] == row[FOLDED]:
        schedule.deposit(row, gamma, waiting[done + CREDIT])
        for _ in range(int(waiting[done + SETTLED] - waiting[done + REFUNDED])):
            schedule.advance(row, gamma, 1.0)
        row[FOLDED] += waiting[done + SETTLED]
        done += WIDTH
    if done:
        for at in range(len(waiting)):
            waiting[at] = waiting[at + done] if at + done < len(waiting) else 0.0
        row[END] -= done
