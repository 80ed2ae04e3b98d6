"""The arithmetic of looks, against scipy and against its own promises."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from streamfdr.evidence import formulas
from streamfdr.evidence.findings import findings
from streamfdr.evidence.formulas import EFFECT, ERROR, ONE_LOOK, P
from streamfdr.jit import compiler
from streamfdr.ledger import portable

# The side, the plan and the first look's size, for looks of 20,000 units.
DESIGNS = [
    (side, *sizes)
    for side in (0.0, 1.0, -1.0)
    for sizes in [(0.0, 2000.0), (40_000.0, 2000.0), (20_000.0, 2000.0), (0.0, ONE_LOOK)]
]


def weigh(n0, m0, v0, n1, m1, v1, side, share, planned, first, by=formulas.weigh_look):
    """For arms whose split stays as it is, and whose plan is a size or none."""
    stage = formulas.NO_PLAN
    if first != ONE_LOOK and planned:
        stage = formulas.BEFORE_PLAN if n0 + n1 < planned else formulas.AT_PLAN
    design = (side, share, planned, first, stage, 0.0, 0.0, 1.0)
    return by(n0, m0, v0, n1, m1, v1, formulas.FROM_ARMS, *design)


def compiled(*numbers):
    return weigh(*numbers, by=compiler.kernel(formulas.weigh_look, (compiler.FLOAT,) * 15))


def estimates(evidence, thresholds):
    return findings(evidence, thresholds, np.zeros(len(evidence), bool)).estimates


def arguments(z, side, planned, first):
    return (1e4, 0.0, 1.0, 1e4, z * math.sqrt(2e-4), 1.0, side, 0.5, planned, first)


def test_the_tail_is_the_normal_one():
    for z in [*np.linspace(0, 6, 61), 2.4999999, 10, 30, -3]:
        assert formulas.tail(z) == pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-12, abs=0)


@pytest.mark.parametrize("level", [1e-280, 1e-30, 1e-6, 0.003, 0.05, 0.5, 0.999])
def test_a_critical_value_is_where_the_p_value_reaches_the_level(level):
    assert formulas.critical_value(level, 0.0) == pytest.approx(stats.norm.isf(level / 2), 1e-11)
    assert formulas.mix(formulas.critical_value(level, 3.0), 3.0) == pytest.approx(level, 1e-11, 0)


@pytest.mark.parametrize("side", [0.0, 1.0])
def test_a_p_value_is_one_over_an_averaged_likelihood_ratio(side):
    evidence = weigh(*arguments(3.5, side, 0.0, 2000.0))
    z, prior = evidence[EFFECT] / evidence[ERROR], stats.norm(0, math.sqrt(10))
    ratio, _ = integrate.quad(
        lambda mean: math.exp(z * mean - mean**2 / 2) * prior.pdf(mean), 0 if side else -20, 20
    )
    assert evidence[P] == pytest.approx(1 / (2 * ratio if side else ratio))


@pytest.mark.parametrize("design", DESIGNS)
def test_compiled_and_interpreted_code_give_the_same_bits(design):
    rows = [arguments(z, *design) for z in np.linspace(-7, 7, 29).tolist()]
    evidence = [weigh(*row) for row in rows]
    assert [compiled(*row) for row in rows] == evidence
    thresholds, found = np.full(len(rows), 0.003), np.zeros((len(rows), 3))
    formulas.fill_intervals(np.array(evidence), thresholds, thresholds, found)
    assert estimates(evidence, thresholds).tolist() == found.tolist()


@pytest.mark.parametrize("design", DESIGNS)
def test_the_interval_of_a_discovery_excludes_zero(design):
    evidence = [compiled(*arguments(z, *design)) for z in np.linspace(-7, 7, 999)]
    _, low, high = estimates(evidence, np.full(len(evidence), 0.003)).T
    found, excludes_zero = np.array(evidence)[:, P] <= 0.003, (low > 0) | (high < 0)
    assert found.any()
    assert excludes_zero[found].all()
    if design[0] == 0:
        assert not excludes_zero[~found].any()


def test_a_threshold_of_zero_gives_an_effect_and_no_interval():
    [[effect, low, high]] = estimates([weigh(*arguments(1, 0, 0, 2000))], np.zeros(1))
    assert effect > 0
    assert math.isnan(low)
    assert math.isnan(high)


@pytest.mark.parametrize("planned", [0.0, 60_000.0])
@pytest.mark.parametrize(("share", "rate"), [(0.5, 0.1), (0.1, 0.002)])
@pytest.mark.parametrize("side", [0.0, 1.0])
def test_a_null_test_seldom_crosses_at_any_look(side, share, rate, planned):
    random, trials, looks, level = np.random.default_rng(1), 1500, 30, 0.05
    sizes = [round(2000 * (1 - share)), round(2000 * share)]
    n0, n1 = (size * np.arange(1.0, looks + 1) for size in sizes)
    s0, s1 = (random.binomial(size, rate, (trials, looks)).cumsum(axis=1) for size in sizes)
    crossed = 0
    for m0, m1 in zip(s0 / n0, s1 / n1, strict=True):
        totals = np.array([n0, m0, m0 * (1 - m0), n1, m1, m1 * (1 - m1)]).T.tolist()
        crossed += any(compiled(*row, side, 0.0, planned, 2000.0)[P] <= level for row in totals)
    assert crossed / trials <= level + 2 * math.sqrt(level * (1 - level) / trials)


def test_the_exp_of_one_number_has_the_bits_of_the_exp_of_many():
    xs = -np.concatenate([[0.0, 5e-324, 700.0, math.inf, math.nan], np.geomspace(1e-9, 1e3, 5000)])
    with np.errstate(invalid="ignore"):
        expected = portable.exp(xs)
    for exp in (one := portable.exp_of_negative), compiler.kernel(one, (compiler.FLOAT,)):
        np.testing.assert_array_equal(list(map(exp, xs.tolist())), expected)


def test_a_share_that_rounds_to_1_is_no_error_in_plain_python():
    with np.errstate(divide="ignore"):
        assert formulas.split_changed(1.0, 2.0**53, 1.0, 1.0, 1.0)
