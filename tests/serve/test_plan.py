"""A test of the planned size has the planned power, by the arithmetic that decides it."""

import numpy as np
import pytest

from streamfdr import StreamfdrError, plan
from streamfdr.evidence.formulas import P
from tests.evidence.test_formulas import weigh


@pytest.mark.parametrize(
    ("rate", "lift", "share", "one_sided"),
    [(0.1, 0.05, 0.5, True), (0.02, -0.2, 0.2, True), (0.3, 0.1, 0.9, False)],
)
def test_four_in_five_tests_of_the_planned_size_find_the_lift(rate, lift, share, one_sided):
    found = plan(0.002, lift=lift, base_rate=rate, share=share, one_sided=one_sided)
    n0, n1, random = found.control, found.treatment, np.random.default_rng(1)
    rates = random.binomial([n0, n1], [rate, rate * (1 + lift)], (3000, 2)) / [n0, n1]
    design = np.sign(lift) * one_sided, 0.0, found.units, 1000.0
    ps = [weigh(n0, a, a * (1 - a), n1, b, b * (1 - b), *design)[P] for a, b in rates.tolist()]
    assert np.mean(np.array(ps) <= 0.002) == pytest.approx(0.8, abs=0.022)  # 3 standard errors


def test_an_ordinary_test_gets_the_textbooks_size():
    textbook = {"standard_deviation": 10, "one_sided": False, "looks": False}
    assert plan(0.05, lift=0.1, **textbook).control == pytest.approx(156_978, abs=5)
    assert plan(0.05, lift=0.025, mean=4, **textbook) == plan(0.05, lift=0.1, **textbook)
    assert plan(0.05, lift=100, **textbook).control == 100


@pytest.mark.parametrize(
    "given",
    [
        {"lift": 0, "base_rate": 0.1},
        {"lift": 1e-200, "base_rate": 0.1},
        {"lift": 20, "base_rate": 0.1},
        {"lift": 0.1},
        {"lift": 0.1, "base_rate": 0.1, "standard_deviation": 1},
        {"lift": float("nan"), "standard_deviation": 1},
        {"lift": 0.1, "base_rate": 0.1, "power": 80},
    ],
)
def test_a_plan_that_makes_no_sense_is_refused(given):
    with pytest.raises(StreamfdrError, match="`"):
        plan(0.01, **given)
