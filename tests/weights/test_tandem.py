"""`tandem`: its arithmetic, the conditions that its proof rests on, and the bound at all times."""

import csv
import itertools
import sys

import numpy as np
import pytest

import streamfdr
from streamfdr.procedures import catalog
from streamfdr.procedures.sequential import tandem
from tests.data import data_file
from tests.engine.driving import answers, partition, records
from tests.weights.streams import p_values
from tests.weights.test_steady import ALPHA, HARMFUL, ROUNDING, fdr, side_by_side

DISCOVERY, SMALL, LOW, HIGH = OUTCOMES = np.array([0.0, 0.2, 0.3, 0.9])
either_way = pytest.mark.parametrize("discard", [False, True])


class Literal:
    """The rule as the manual states it. It shares no code with the package."""

    def __init__(self, alpha, discard, partitions=1):
        self.alpha, self.discard = alpha, discard
        self.x, self.y, self.age, self.spent = 0.0, 1 / partitions, 6, 0.0
        self.looks, self.hits = {"low": 0.0, "high": 0.0}, {"low": 0.0, "high": 0.0}
        self.paying = []

    def test(self, p, u=1.0):
        looks, hits = self.looks, self.hits
        high = (hits["high"] / 0.5 + 16) / (looks["high"] + 16)
        low = (hits["low"] / 0.3 + 17) / (looks["low"] + 16)
        pays_high = not self.discard or high < low
        paying, watched, w = ("high", "low", 0.5) if pays_high else ("low", "high", 0.3)
        self.paying.append(paying)
        band = "high" if p > 0.5 else "low" if p > 0.2 else None

        e = max(self.x - 0.2, 0)
        q = u * (e / 16)
        r = u * (self.y / min(2 * self.age, 7000) + 1 / (16 * self.age))
        sx, sy = (e * q) / (w + q), (self.y * r) / (w + r)
        a = (self.alpha * w) * (sx + sy)
        if a > 0.2:
            sx, sy, a = sx * (0.2 / a), sy * (0.2 / a), 0.2

        for counts, name in itertools.product((looks, hits), ("low", "high")):
            counts[name] = counts[name] * 0.9975 if counts[name] * 0.9975 >= 1e-200 else 0.0
        looks[watched] += 1
        if band == watched:
            hits[watched] += 1
            return a

        self.age += 1
        if band == paying:
            self.x, self.y = max(self.x - sx, 0), max(self.y - sy, 0)
            self.spent += a / w
        self.x, self.y = self.x - self.x / 16, self.y + self.x / 16
        self.x = self.x if self.x >= 1e-200 else 0.0
        if p <= a:
            self.x, self.y = self.x + 0.8, self.y + 0.2
        return a


def test_the_pots_and_the_estimate_are_right_after_eight_tests():
    accounts = catalog.build("tandem").accounts()
    families = np.full(8, accounts.open())
    accounts.test_many(families, np.array([0.001, 0.7, 0.3, 0.004, 0.1, 0.9, 1, 0.012]))
    row, status = accounts.row(0), accounts.status(families[:1])
    assert row[tandem.FAST] == pytest.approx(0.920547208, rel=1e-8)
    assert row[tandem.SLOW] == pytest.approx(1.26624309, rel=1e-8)
    assert status.fdp_estimate[0] == pytest.approx(0.0406604849 / (2 + 1), rel=1e-8)
    assert status.wealth[0] == pytest.approx(0.05 * (2 + 1) - 0.0406604849, rel=1e-8)


@pytest.mark.parametrize(
    ("file", "counts"),
    [("upworthy.csv", [2283, 2249]), ("airway.csv", [4027, 4118]), ("bottomly.csv", [1210, 1268])],
)
def test_its_discoveries_in_public_data(file, counts):
    with data_file(file).open(encoding="utf-8") as lines:
        ps = [float(row["p_value"]) for row in csv.DictReader(lines)]
    rules = [streamfdr.procedure("tandem", discard=discard) for discard in (False, True)]
    assert [rule.test_many(ps).discovery.sum() for rule in rules] == counts


@either_way
def test_the_bits_are_those_of_the_formula_in_the_library_and_in_a_partition(discard):
    draw = np.random.default_rng(0)
    ps = p_values(draw, draw.random(15_000) < np.repeat([0.9, 0, 0.05], [500, 13_500, 1000]))
    ps[500:14_000] = 0.1 + 0.1 * ps[500:14_000]  # long enough to empty the fast pot
    weights = np.where(draw.random(len(ps)) < 0.5, 1.0, 10 ** draw.uniform(-6, 2, len(ps)))
    formula = Literal(ALPHA, discard)
    expected = list(map(formula.test, ps.tolist(), weights.tolist()))
    assert max(expected) == 0.2
    assert set(formula.paying) == ({"low", "high"} if discard else {"high"})
    rule = streamfdr.procedure("tandem", ALPHA, discard=discard)
    assert rule.test_many(ps, weights=weights).threshold.tolist() == expected

    events = [{"p_value": p, "weight": w} for p, w in zip(ps[:999], weights, strict=False)]
    told = answers(
        partition("tandem", alpha=ALPHA, params={"discard": discard}).step(records(events))
    )
    assert [answer["threshold"] for answer in told] == expected[:999]


def paying_bands(ps, discard):
    """Whether the high band pays, for each test of each row of `ps`."""
    looks, hits, high = np.zeros((2, len(ps))), np.zeros((2, len(ps))), []
    for p in ps.T:
        emptier = (hits[1] / 0.5 + 16) / (looks[1] + 16) < (hits[0] / 0.3 + 17) / (looks[0] + 16)
        high.append(emptier | (not discard))
        watched = np.array([high[-1], ~high[-1]])
        looks = 0.9975 * looks + watched
        hits = 0.9975 * hits + (watched & [p == LOW, p == HIGH])
    return np.array(high).T


def check_the_proofs_conditions(ps, weights, discard, changed_tests):
    thresholds, discoveries = side_by_side("tandem", ps, weights, discard=discard)
    high = paying_bands(ps, discard)
    pays = ps == np.where(high, HIGH, LOW)
    spent = np.cumsum(pays * thresholds / np.where(high, 0.5, 0.3), axis=1)
    assert ((thresholds >= 0) & (thresholds <= 0.2)).all()
    assert (spent <= ALPHA * (np.cumsum(discoveries, axis=1) + 1) * ROUNDING).all()
    for test in changed_tests:
        rows = pays[:, test] | discoveries[:, test]
        zeroed = np.where(np.arange(ps.shape[1]) == test, 0.0, ps[rows])
        after, _ = side_by_side("tandem", zeroed, weights, discard=discard)
        before, was_found = thresholds[rows], discoveries[rows, test]
        assert np.array_equal(after[:, : test + 1], before[:, : test + 1])
        assert np.array_equal(after[was_found], before[was_found])
        assert (before <= after * ROUNDING).all()
    return thresholds


@either_way
@pytest.mark.parametrize("weights", [1.0, [1e3, 0.01, 50, 1e6, 1e-3, 1e9, 7]])
def test_the_proofs_conditions_hold_for_every_outcome_of_seven_tests(weights, discard):
    ps = np.array(list(itertools.product(OUTCOMES, repeat=7)))
    check_the_proofs_conditions(ps, weights, discard, range(6))


@either_way
@pytest.mark.parametrize("spread", [0, 2])
def test_the_proofs_conditions_hold_for_long_streams_that_reach_the_cap(spread, discard):
    draw = np.random.default_rng(spread)
    ps = np.array([draw.choice(OUTCOMES, 300, p=draw.dirichlet([1] * 4)) for _ in range(400)])
    weights = 10 ** (spread * draw.standard_normal(300))
    thresholds = check_the_proofs_conditions(ps, weights, discard, range(0, 300, 29))
    assert 0.05 < np.mean(thresholds == 0.2) < 0.95


def test_partitions_keep_the_invariant_together():
    """Each spends all that it can, with and without one discovery."""
    for lucky in range(5):
        ps = np.full((4, 300), HIGH)
        ps[:lucky, 0] = DISCOVERY
        thresholds, _ = side_by_side("tandem", ps, 1e6, shards=4)
        total = (thresholds * (ps == HIGH)).sum() / 0.5
        assert 0.99 * ALPHA * (lucky + 1) < total <= ALPHA * (lucky + 1) * ROUNDING


@pytest.mark.parametrize("harm", HARMFUL)
def test_harmful_weights_leave_the_fdr_under_alpha(harm):
    draw = np.random.default_rng(1)
    effects = draw.random((1000, 500)) < 0.1
    ps, weights = p_values(draw, effects), HARMFUL[harm](draw, effects)
    mean, error = fdr(side_by_side("tandem", ps, weights)[1], effects)
    assert mean <= ALPHA + 3 * error


def test_the_largest_weight_does_not_overflow():
    rule = streamfdr.procedure("tandem")
    rule.test_many(np.zeros(100))
    assert rule.test(0.9, weight=sys.float_info.max).threshold == 0.2
    assert rule.wealth == pytest.approx(0.05 * 101 - 0.4)


@pytest.mark.parametrize(
    ("name", "params", "covered"),
    [
        ("tandem", {}, True),
        ("tandem", {"discard": True}, True),
        ("steady", {}, True),
        ("steady", {"lambda": 0.26, "tau": 0.5}, False),  # a cost could exceed 1
        ("steady", {"lambda": 0.5, "tau": 1}, True),
        ("addis", {}, True),
        ("addis", {"tau": 0.49}, False),
        ("saffron", {}, True),
        ("saffron", {"lambda": 0.51}, False),
        ("steady-async", {}, False),
        ("steady-minibatch", {}, False),
        ("bh", {}, False),
    ],
)
def test_the_bound_is_given_only_where_it_is_proved(name, params, covered):
    assert streamfdr.procedure(name, **params).false_discovery_bound == (0 if covered else None)


def test_the_bound_follows_what_is_spent_and_never_exceeds_the_discoveries():
    draw = np.random.default_rng(0)
    ps, rule = p_values(draw, draw.random(5000) < 0.2), streamfdr.procedure("tandem")
    first = rule.test_many(ps[:40])
    assert 0 < rule.false_discovery_bound == first.discovery.sum() < 15
    thresholds = np.concatenate([first.threshold, rule.test_many(ps[40:]).threshold])
    assert rule.false_discovery_bound == int(1.26 * thresholds[ps > 0.5].sum() / 0.5 + 15)
    assert streamfdr.restore(rule.save()).false_discovery_bound == rule.false_discovery_bound


def test_the_bound_holds_at_all_times_in_95_streams_of_100():
    """Half of the tests are overwhelming effects, so that nulls get the largest thresholds."""
    draw = np.random.default_rng(0)
    effects = draw.random((1000, 2000)) < 0.5
    ps = np.where(effects, 0.0, draw.random(effects.shape))
    thresholds, discoveries = side_by_side("tandem", ps, 1.0)
    spent = np.cumsum(thresholds * (ps > 0.5) / 0.5, axis=1)
    false = np.cumsum(discoveries & ~effects, axis=1)
    assert 0 < (false >= 1.26 * spent + 15).any(axis=1).mean() <= 0.05
