"""The one loop, plain or compiled, that applies events of any kind to any sequential rule."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from streamfdr.jit import switch
from streamfdr.ledger import account
from streamfdr.ledger.account import (
    CHARGED,
    COST,
    DISCOVERIES,
    DISCOVERY,
    END,
    FEATURE_COUNT,
    FEATURES,
    NUMBER,
    OPEN,
    RESERVED,
    SPENT,
    TESTS,
    THRESHOLD,
    VALUE,
    WEALTH,
    WEIGHT,
)
from streamfdr.procedures import formula as hooks
from streamfdr.procedures.formula import Formula
from streamfdr.procedures.interface import Bools, Floats, Ints

# The steps in a test's life. Each event runs some of them, as the mode's accounts choose.
OFFER = 1  # work out its threshold
RESERVE = 2  # count it, and set its cost aside in case it is charged
DECIDE = 4  # compare its value with its threshold
LEARN = 8  # let later tests see its result; without an earlier DECIDE, it counts as cancelled
CLOSE = 16  # no test's step: pay out a batch's earnings; the value is its last test's number
WHOLE_TEST = OFFER | RESERVE | DECIDE | LEARN

NO_SLOT = -1  # for a test that does not outlive its event, or that is in no batch

# Roughly what an event costs as plain Python, in seconds.
PLAIN_EVENT = 25e-6
PLAIN_ROW_ENTRY = 0.2e-6  # more for each number in its family's row, such as a learner's weights


def run(
    rule: Formula,
    heap: Floats,
    spans: Ints,
    records: Floats,
    kept: Floats,
    scratch: Floats,
    features_at: int,
    steps: Ints,
    families: Ints,
    slots: Ints,
    values: Floats,
    weights: Floats,
    feature_starts: Ints,
    lags: Ints,
    batches: Ints,
    features: Floats,
    thresholds: Floats,
    discoveries: Bools,
    wealth: Floats,
    weights_used: Floats,
    first: int,
) -> int:
    """Decide the events from `first` on, and return the index of the first one not decided.

    It stops early if a row needs more room, since compiled code cannot allocate.
    At each of `feature_starts`, `features` holds a count and then that many values. `batches` has
    each event's slot in `kept`, the earnings of open batches.
    """
    for i in range(first, len(steps)):
        step = steps[i]
        row = heap[spans[families[i], 0] : spans[families[i], 1]]
        if row[OPEN] and row[END] + account.SPARE > len(row):
            return i
        test = scratch if slots[i] == NO_SLOT else records[slots[i]]

        if step & OFFER:
            test[NUMBER] = row[TESTS] + 1
            test[WEIGHT] = weights[i]
            if len(features):
                test[FEATURE_COUNT] = features[feature_starts[i]]
                for j in range(int(test[FEATURE_COUNT])):
                    test[features_at + j] = features[feature_starts[i] + 1 + j]
                row[FEATURES] = max(row[FEATURES], test[FEATURE_COUNT])
            hooks.read_lag(rule, test, lags[i])
            test[THRESHOLD] = hooks.threshold(rule, row, test)
            test[VALUE], test[CHARGED], test[DISCOVERY] = 1.0, 1.0, 0.0

        if step & RESERVE:
            test[COST] = hooks.cost(rule, row, test)
            row[TESTS] += 1
            row[OPEN] += 1
            row[RESERVED] += test[COST]
            hooks.reserve(rule, row, test)

        if step & DECIDE:
            test[VALUE] = values[i]
            test[DISCOVERY] = hooks.discovers(rule, row, test)
            test[CHARGED] = hooks.is_charged(rule, row, test)

        if step & LEARN:
            row[OPEN] -= 1
            row[RESERVED] = row[RESERVED] - test[COST] if row[OPEN] else 0.0
            row[SPENT] += test[CHARGED] * test[COST]
            row[WEALTH] -= test[CHARGED] * test[COST]
            row[DISCOVERIES] += test[DISCOVERY]
            hooks.settle(rule, row, test)
            if batches[i] == NO_SLOT:
                hooks.earn(rule, row, hooks.earnings(rule, test), test[NUMBER])
            else:
                kept[batches[i]] += hooks.earnings(rule, test)

        if step & CLOSE:
            hooks.earn(rule, row, kept[batches[i]], values[i])
            kept[batches[i]] = 0.0

        thresholds[i] = test[THRESHOLD]
        discoveries[i] = test[DISCOVERY] > 0
        wealth[i] = row[WEALTH] - row[RESERVED]
        if len(weights_used):
            weights_used[i] = test[WEIGHT]
    return len(steps)


def compiled_for(rule: Formula) -> Callable[..., Any]:
    """`run`, compiled for this rule's type. The first call imports numba."""
    from streamfdr.jit import compiler as c

    state = (c.type_of(rule), c.FLOATS, c.INT_TABLE, c.FLOAT_TABLE, c.FLOATS, c.FLOATS, c.INT)
    events = (*[c.INTS_IN] * 3, *[c.FLOATS_IN] * 2, *[c.INTS_IN] * 3, c.FLOATS_IN)
    outcomes = (c.FLOATS, c.BOOLS, c.FLOATS, c.FLOATS)
    return c.kernel(run, (*state, *events, *outcomes, c.INT), _name(rule))


def warm_up(rule: Formula) -> None:
    """Compile now, and use the compiled code for every later event of such a rule."""
    compiled_for(rule)
    switch.named(_name(rule)).compiled = True


class Runner:
    """Chooses between plain and compiled `run` for one rule."""

    def __init__(self, rule: Formula) -> None:
        self._rule = rule
        self._switch = switch.named(_name(rule))
        self.compiled: Any = None

    def choose(self, events: int, row_length: int) -> Any:
        """The function with which to decide the next `events` events."""
        if self.compiled is None:
            seconds = events * (PLAIN_EVENT + PLAIN_ROW_ENTRY * row_length)
            if not self._switch.should_compile(seconds):
                return run_plain
            self.compiled = compiled_for(self._rule)
        return self.compiled

    @cached_property
    def unchecked(self) -> Any:
        """`compiled`, but twice as quick to call. An argument of the wrong type would crash it."""
        return self.compiled.get_overload(*self.compiled.signatures)


def run_plain(*arguments: Any) -> int:
    """`run` as plain Python. Like compiled code, it overflows and divides by zero in silence."""
    with np.errstate(all="ignore"):
        return run(*arguments)


def _name(rule: Any) -> str:
    """The names of the rule's class and of those inside it, which tell kernels apart."""
    return type(rule).__name__ + "".join(_name(part) for part in rule if hasattr(part, "_fields"))
