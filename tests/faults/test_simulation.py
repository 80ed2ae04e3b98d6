"""A quick share of the schedules that `python -m tests.faults` runs, and tests of the judge."""

import logging
import re
from collections import Counter

import pytest

from tests.faults.breaks import BREAKS
from tests.faults.faults import KINDS
from tests.faults.judge import Violation
from tests.faults.simulation import simulate


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.CRITICAL, "streamfdr")


def test_exactly_once_holds_through_every_kind_of_fault():
    injected, outcome = Counter(), Counter()
    for sim in map(simulate, range(400)):
        injected += sim.injected
        outcome += sim.outcome
    assert injected.keys() == set(KINDS)
    assert outcome["answers after a renamed field"] > 500
    assert outcome["open tests that ended after a new alpha"] > 20
    assert outcome["answers to bundles"] > 400
    assert outcome["open tests that ended after a change to relay"] > 0
    assert outcome["open tests that ended after a change to saffron-async"] > 0
    for word in ("batch", "decisions", "lag", "cancelled", "expired", "update", "retracted"):
        assert outcome[f"answers by relay with `{word}`"] > 50
    # Holding everything would satisfy exactly-once too.
    held = sum(count for name, count in outcome.items() if "held" in name)
    assert outcome["partitions finished"] > 5 * held > 0


def test_the_same_seed_gives_the_same_run():
    for seed in range(5):
        first, second = [], []
        assert simulate(seed, first.append).outcome == simulate(seed, second.append).outcome
        assert first == second


@pytest.mark.parametrize(("mistake", "verdict"), BREAKS.values(), ids=BREAKS)
def test_a_deliberate_break_is_caught(mistake, verdict):
    with mistake:
        seed, violation = next(x for x in violations(range(1000)) if re.search(verdict, str(x[1])))
    assert f"python -m tests.faults --seed {seed}" in violation.__notes__[0]
    simulate(seed)  # it was the break that failed


def violations(seeds):
    for seed in seeds:
        try:
            simulate(seed)
        except Violation as violation:
            yield seed, violation
    pytest.fail("No schedule caught it.")
