"""Σ credit·γ(age) over every deposit ever made, in constant time and space.

Age is counted in charges (tests that were charged), and charges are grouped in blocks. The worth
of the deposits after each charge of this block and the next is stored, so a test only reads a
number. Their worth further ahead is a sum of exponential terms, from which one more block is
computed whenever a block ends.
"""

from streamfdr.jit.marks import compiled, inlined
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import HEADER, Floats
from streamfdr.ledger.gamma import BLOCK, COARSE, ENTRY, FINE, KEEP, LOSS, RADIX, RATE, Gamma
from streamfdr.ledger.portable import exp

CHARGES = HEADER
FOLDED = HEADER + 1  # tests that the schedule has counted, charged or not
CREDITS = HEADER + 2  # this block's deposits, by charge; they join the terms at its end
DUE = CREDITS + BLOCK  # `gamma.span` amounts; then the terms, valued where those end


@inlined
def size(gamma: Gamma) -> int:
    return DUE + gamma.span + len(gamma.spread)


@inlined
def _phase(row: Floats) -> int:
    return int(row[CHARGES]) & (BLOCK - 1)


@inlined
def worth(row: Floats) -> float:
    return float(row[DUE + _phase(row)])


@compiled
def worth_after(row: Floats, gamma: Gamma, charges: int) -> float:
    """What `worth` would be after so many more charges."""
    when = _phase(row) + charges
    if when < gamma.span:
        return float(row[DUE + when])
    total = 0.0
    terms = row[DUE + gamma.span : size(gamma)]
    past = when - gamma.span
    if past < RADIX * RADIX:
        fine, coarse = gamma.terms[FINE + past % RADIX], gamma.terms[COARSE + past // RADIX]
        for k in range(len(terms)):
            total += terms[k] * (fine[k] * coarse[k])
    else:
        for k in range(len(terms)):
            total += terms[k] * exp(-gamma.terms[RATE, k] * past)
    for phase in range(BLOCK):
        if row[CREDITS + phase]:
            total += row[CREDITS + phase] * sequence.at(gamma, 1.0 + when - phase)
    return total


@compiled
def deposit(row: Floats, gamma: Gamma, credit: float) -> None:
    phase = _phase(row)
    row[CREDITS + phase] += credit
    _add(row[DUE + phase : DUE + gamma.span], credit, gamma.table)


@inlined
def advance(row: Floats, gamma: Gamma, charges: float) -> None:
    """Age the deposits by 0 or 1 charges, with no branch that would be mispredicted."""
    ends_block = _phase(row) + int(charges) == BLOCK
    row[CHARGES] += charges
    if ends_block:
        _next_block(row, gamma)


@compiled
def _next_block(row: Floats, gamma: Gamma) -> None:
    due, terms = row[DUE : DUE + gamma.span], row[DUE + gamma.span : size(gamma)]
    for phase in range(BLOCK):
        if row[CREDITS + phase]:
            _add(terms, row[CREDITS + phase], gamma.terms[ENTRY + phase])
            row[CREDITS + phase] = 0.0

    later, new = due[BLOCK:], due[len(due) - BLOCK :]
    for n in range(len(later)):
        due[n] = later[n]
    for n in range(len(new)):
        new[n] = 0.0
    # Each amount has a sum of its own, so the compiler can vectorise without reordering any.
    for k in range(0, len(terms), 4):
        a, b, c, d = terms[k], terms[k + 1], terms[k + 2], terms[k + 3]
        decay = gamma.spread[k : k + 4]
        for n in range(decay.shape[1]):  # a constant length would be unrolled, not vectorised
            new[n] += (a * decay[0, n] + b * decay[1, n]) + (c * decay[2, n] + d * decay[3, n])

    keep, loss = gamma.terms[KEEP], gamma.terms[LOSS]
    for k in range(len(terms)):
        left = terms[k] * keep[k] - terms[k] * loss[k]
        terms[k] = left if abs(left) > 1e-200 else 0.0  # denormal numbers are slow


@inlined
def _add(totals: Floats, factor: float, amounts: Floats) -> None:
    for n in range(len(totals)):
        totals[n] += factor * amounts[n]
