"""The ledger against a direct sum over the whole history."""

import math

import numpy as np
import pytest

import streamfdr
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger import portable, shapes
from streamfdr.procedures import catalog, gamma_params
from tests.conformance.streams import Event, Player, events, p_values

GAMMAS = [
    {"kind": "log"},
    {"kind": "log-cubed"},
    {"kind": "power", "s": 1.01},
    {"kind": "power", "s": 1.6},
    {"kind": "power", "s": 5},
    {"kind": "list", "values": [1.0]},
    {"kind": "list", "values": [0.01] * 40 + [0.001] * 500},
]
each_gamma = pytest.mark.parametrize("gamma", GAMMAS, ids=lambda gamma: str(gamma)[:40])


def literal(gamma, j):
    j = np.asarray(j, float)
    if gamma["kind"] == "list":
        values = np.array([*gamma["values"], 0.0])
        return values[np.minimum(j.astype(int), len(values)) - 1]
    if gamma["kind"] == "power":
        return gamma["c"] / j ** gamma["s"]
    if gamma["kind"] == "log":
        return gamma["c"] * np.log(np.maximum(j, 2)) / (j * np.exp(np.sqrt(np.log(j))))
    return gamma["c"] / (j * np.log(np.maximum(j, 2)) ** 3)


def credits(count):
    return np.array([0.025, 0.025, *[0.05] * count])[: count + 1]


@each_gamma
def test_the_ledger_matches_the_sum_over_a_long_run_without_discoveries(gamma):
    draw = np.random.default_rng(0)
    ps = np.concatenate([p_values(draw, 200_000), 0.4 + 0.6 * draw.random(3_000_000)])
    rule = streamfdr.procedure("saffron", gamma=gamma)
    result = rule.test_many(ps)
    charges = np.concatenate([[0], np.cumsum(ps > 0.5)])
    made = np.concatenate([[0], np.flatnonzero(result.discovery) + 1])
    amounts = credits(len(made) - 1)
    for t in [*range(100), *np.geomspace(100, len(ps) - 1, 150).astype(int)]:
        count = np.searchsorted(made, t, "right")
        ages = 1 + charges[t] - charges[made[:count]]
        worth = np.sum(amounts[:count] * literal(rule.params["gamma"], ages))
        assert result.threshold[t] == pytest.approx(min(0.5, worth / 2), rel=1e-9, abs=0)


def literal_thresholds(gamma, script, answers, every=1):
    """SAFFRON's threshold at each `every`-th start. Open and cancelled tests count as charged."""
    counted, made, numbers, expected = np.zeros(len(script)), [0], {}, {}
    for at, (event, (_, discovery, *_)) in enumerate(zip(script, answers, strict=True)):
        started = len(numbers)
        if event.kind in ("start", "test"):
            if started % every == 0:
                charges = np.concatenate([[0], np.cumsum(counted[:started])])
                terms = credits(len(made) - 1) * literal(gamma, 1 + charges[-1] - charges[made])
                expected[at] = min(0.5, terms.sum() / 2)
            counted[started] = 1
            numbers[event.id if event.kind == "start" else ("plain", at)] = started
        if event.kind in ("result", "test"):
            counted[numbers[event.id] if event.kind == "result" else started] = event.value > 0.5
        if discovery:
            made.append(len(numbers))
    return expected


def check_delayed(gamma, make_script, every=1):
    procedure = catalog.build("saffron-async", params={"gamma": gamma})
    script = make_script(procedure)
    answers = Player(procedure).play(script).answers()
    expected = literal_thresholds(procedure.params["gamma"], script, answers, every)
    np.testing.assert_allclose(answers[list(expected), 0], list(expected.values()), rtol=1e-9)


@each_gamma
def test_the_ledger_matches_the_sum_when_results_come_late_and_in_any_order(gamma):
    check_delayed(gamma, lambda procedure: events(procedure, 0, count=2000))


@pytest.mark.parametrize("kind", ["log", "power"])
def test_the_ledger_matches_the_sum_when_a_test_stays_open_beyond_the_decay_tables(kind):
    ps = np.where(np.arange(100_000) % 4000 == 3, 0.0, 0.9).tolist()
    tests = [Event("test", p) for p in ps]
    script = [*tests[:50], Event("start", id=0), *tests, Event("result", 0.1, 0), *tests[:1000]]
    check_delayed({"kind": kind}, lambda _: script, every=499)


def test_state_shrinks_back_once_nothing_is_open():
    player = Player(catalog.build("saffron-async"))
    player.play([Event("start", id=0), *[Event("test", p) for p in (0.0, 0.9) * 500]])
    assert len(player.dump()) > 10_000
    assert len(player.play([Event("cancel", id=0)]).dump()) < 1500


@pytest.mark.parametrize("delta", [0.05, 0.5, 0.99, 0.99999, 1])
def test_a_discounted_ledger_matches_the_sum(delta):
    ps = p_values(np.random.default_rng(0), 3000, share=0.05)
    ps[0] = 0.0
    rule = streamfdr.procedure("mem-lord++", delta=delta)
    result, gamma = rule.test_many(ps), rule.params["gamma"]
    made = np.flatnonzero(result.discovery)
    for t in range(1, len(ps), 7):
        ages = t - made[made < t]
        rewards = credits(len(ages))[1:] * literal(gamma, ages) * float(delta) ** ages
        expected = 0.025 * literal(gamma, t + 1) * delta**t + rewards.sum()
        assert result.threshold[t] == pytest.approx(expected, rel=1e-9, abs=1e-100)


@pytest.mark.parametrize("gamma", GAMMAS[:5], ids=str)
def test_the_exponentials_match_the_formula_up_to_age_1e11(gamma):
    procedure = catalog.build("lord++", params={"gamma": gamma})
    ours, ages = procedure.rule.gamma, np.geomspace(sequence.FIRST_FITTED_AGE, 1e11, 2000).round()
    expected = literal(procedure.params["gamma"], ages)
    rates, weights = sequence.exponentials(ours.kind, ours.s)
    assert (weights > 0).all()  # so no threshold is ever negative
    np.testing.assert_allclose(np.exp(-np.outer(ages, rates)) @ weights * ours.c, expected, 2e-10)
    np.testing.assert_allclose([sequence.at(ours, age) for age in ages], expected, 1e-13)
    assert all(sequence.look_up(ours, int(age)) == sequence.at(ours, age) for age in ages)


@each_gamma
@pytest.mark.parametrize("horizon", [1, 30, 200_000])
def test_a_horizon_spends_exactly_alpha(gamma, horizon):
    rule = streamfdr.procedure("alpha-spending", gamma=gamma, horizon=horizon)
    thresholds = rule.test_many(np.ones(horizon)).threshold
    assert math.fsum(thresholds) == pytest.approx(0.05, rel=1e-11)


@pytest.mark.parametrize("horizon", [70_000, 100_000, 1_000_000])
def test_sums_up_to_a_horizon_are_accurate_for_the_smallest_exponent(horizon):
    s, j = gamma_params.MIN_S, np.arange(1.0, horizon + 1)
    assert shapes.total(shapes.POWER, s, horizon) == pytest.approx(np.sum(j**-s), rel=1e-11)
    with_logs = shapes.log_weighted_total(shapes.POWER, s, horizon)
    assert with_logs == pytest.approx(np.sum(j**-s * np.log(j)), rel=1e-9)


def test_sums_over_all_terms_are_accurate():
    assert shapes.total(shapes.POWER, 2.0) == pytest.approx(math.pi**2 / 6, rel=1e-13)
    minus_zeta_prime_2 = 0.93754825431584375370
    assert shapes.log_weighted_total(shapes.POWER, 2.0) == pytest.approx(minus_zeta_prime_2, 1e-13)
    j = np.arange(1.0, 300_001)
    for kind in ("log", "log-cubed"):
        expected = np.sum(literal({"kind": kind, "c": 1}, j) * np.log(j))
        ours = shapes.log_weighted_total(shapes.KINDS[kind], 0.0, len(j))
        assert ours == pytest.approx(expected, rel=1e-11)


def test_portable_exp_and_log_are_accurate():
    xs = np.linspace(-690, 50, 10_001)
    np.testing.assert_allclose(portable.exp(xs), np.exp(xs), rtol=1e-15)
    xs = np.geomspace(1e-30, 1e30, 10_001)
    np.testing.assert_allclose(portable.logs(xs), np.log(xs), rtol=1e-15)
    assert [portable.log(x) for x in xs.tolist()] == portable.logs(xs).tolist()
