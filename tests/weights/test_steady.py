"""`steady`: its arithmetic, and the four things that its proof rests on."""

import itertools

import numpy as np
import pytest

import streamfdr
from streamfdr.procedures import catalog
from tests.engine.driving import Driver, answers, partition, policy, records
from tests.weights import literal
from tests.weights.streams import decide, p_values

ALPHA, LAMBDA, TAU = 0.1, 0.15, 0.5  # a τ below 1, so that a test can also be discarded
# A p-value for each thing that can befall a test, from the worst to the best.
CHARGED, DISCARDED, DISCOVERY = OUTCOMES = np.array([0.3, 0.9, 0.0])
ROUNDING = 1 + 1e-12


def side_by_side(name, ps, weights, shards=1, **params):
    """Each row of `ps` is a stream of its own. Returns thresholds and discoveries."""
    accounts = catalog.build(name, ALPHA, params).accounts(shards)
    families = np.repeat([accounts.open() for _ in ps], ps.shape[1])
    outcomes = accounts.test_many(families, ps.ravel(), np.broadcast_to(weights, ps.shape).ravel())
    return outcomes.thresholds.reshape(ps.shape), outcomes.discoveries.reshape(ps.shape)


def spent(thresholds, ps):
    return np.cumsum(thresholds * ((ps > LAMBDA) & (ps <= TAU)), axis=-1) / (TAU - LAMBDA)


def test_the_threshold_is_right_once_a_deposits_reach_is_capped():
    ps = np.full(5_000_000, 0.3)
    ps[999::1000] = 0.0
    rule = streamfdr.procedure("steady", alpha=0.05, tau=TAU)
    for part in np.split(ps, 10):
        rule.test_many(part)
    assert rule.next_threshold == pytest.approx(0.000802223229007, rel=1e-12)


def test_the_threshold_is_right_after_a_million_tests_with_no_discovery():
    rule = streamfdr.procedure("steady", alpha=0.05, tau=TAU)
    rule.test_many(np.tile(np.arange(1, 21) / 20 - 0.025, 50_000))
    assert 5.5e-10 < rule.next_threshold < 6.5e-10


@pytest.mark.parametrize("params", [{}, {"tau": TAU}])
def test_the_bits_are_those_of_the_formula_in_the_library_and_in_a_partition(params):
    draw = np.random.default_rng(0)
    ps = p_values(draw, draw.random(3000) < 0.05)
    weights = np.where(draw.random(3000) < 0.5, 1.0, 10 ** draw.uniform(-6, 2, 3000))
    ps[1000:2800] = CHARGED  # long enough to empty the first pot
    formula = literal.Steady(ALPHA, **params)
    expected = list(map(formula.test, ps.tolist(), weights.tolist()))
    assert decide("steady", ps, weights=weights, **params).threshold.tolist() == expected

    events = [{"p_value": p, "weight": w} for p, w in zip(ps, weights, strict=True)]
    told = answers(partition("steady", alpha=ALPHA, params=params).step(records(events)))
    assert [answer["threshold"] for answer in told] == expected
    assert [answer["weight"] for answer in told] == weights.tolist()


@pytest.mark.parametrize("plus_one", [False, True])
@pytest.mark.parametrize("weights", [1.0, [1e3, 0.01, 1, 50, 1e6, 2, 1e-3, 1e9, 7]])
def test_the_proofs_conditions_hold_for_every_outcome_of_nine_tests(weights, plus_one):
    ps = np.array(list(itertools.product(OUTCOMES, repeat=9)))
    thresholds, discoveries = side_by_side("steady", ps, weights, tau=TAU, plus_one=plus_one)
    found = np.cumsum(discoveries, axis=1)
    earned = found + 1 if plus_one else np.maximum(found, 1)
    assert ((thresholds >= 0) & (thresholds <= LAMBDA)).all()
    assert (spent(thresholds, ps) <= ALPHA * earned * ROUNDING).all()
    grid = thresholds.reshape([3] * 9 + [9])
    for test in range(9):
        worst, middle, best = np.moveaxis(grid, test, 0)
        assert (worst <= middle * ROUNDING).all() and (middle <= best * ROUNDING).all()
        assert (
            worst[..., : test + 1] == best[..., : test + 1]
        ).all()  # no sight of what is to come


def play(accounts, ps, weights, ends):
    """Test i ends once `ends[i]` tests have started. Half of the charged ones are cancelled."""
    family, script = accounts.open(), []
    for now, weight in enumerate(weights, 1):
        accounts.start(family, weight)
        script.append((True, now - 1))
        for i in np.flatnonzero(ends == now).tolist():
            if ps[i] == CHARGED and i % 2:
                accounts.cancel(family, i + 1)
            else:
                accounts.result(family, i + 1, ps[i])
            script.append((False, i))
    starts, tests = np.array(script).T
    return accounts.flush().thresholds, starts == 1, ps[tests]


def test_the_proofs_conditions_hold_for_random_streams_with_weights_and_delays():
    accounts = catalog.build("steady-async", ALPHA, {"tau": TAU}).accounts()
    for seed in range(1500):
        draw = np.random.default_rng(seed)
        count = draw.integers(2, 60)
        weights = 10 ** (draw.choice([0, 1, 6]) * draw.standard_normal(count))
        ends = np.arange(count) + draw.geometric(draw.choice([1, 0.5, 0.05]), count)
        worse = draw.choice(3, count, p=draw.dirichlet([2, 1, 1]))
        better = np.minimum(worse + draw.integers(3, size=count) * (draw.random(count) < 0.2), 2)
        pair = [play(accounts, OUTCOMES[which], weights, ends) for which in (worse, better)]
        assert (pair[0][0] <= pair[1][0] * ROUNDING).all(), seed
        for thresholds, starts, ps in pair:
            # An open test counts as spent, until its result says otherwise.
            charges = np.where(starts, thresholds, -thresholds * (ps != CHARGED)) / (TAU - LAMBDA)
            found = np.cumsum(~starts & (ps == DISCOVERY))
            assert (np.cumsum(charges) <= ALPHA * np.maximum(found, 1) * ROUNDING).all(), seed


def test_partitions_keep_the_invariant_together():
    """Each spends all that it can, with and without one discovery."""
    for lucky in range(5):
        ps = np.full((4, 300), CHARGED)
        ps[:lucky, 0] = DISCOVERY
        thresholds, _ = side_by_side("steady", ps, 1e6, shards=4, tau=TAU)
        total = spent(thresholds, ps)[:, -1].sum()
        assert 0.9 * (0.08 + 0.02 * lucky) < total <= ALPHA * max(lucky, 1) * ROUNDING


def fdr(discoveries, effects):
    """With its standard error."""
    shares = (discoveries & ~effects).sum(axis=1) / np.maximum(discoveries.sum(axis=1), 1)
    return shares.mean(), shares.std() / np.sqrt(len(shares))


HARMFUL = {
    "five": lambda draw, effects: 5.0,
    "a thousand": lambda draw, effects: 1e3,
    "heavy on nulls": lambda draw, effects: np.where(effects, 0.2, 5.0),
    "rarely heavy": lambda draw, effects: np.where(draw.random(effects.shape) < 0.1, 9.91, 0.01),
    "any size": lambda draw, effects: 10 ** draw.uniform(-300, 300, effects.shape),
}


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("harm", HARMFUL)
def test_harmful_weights_leave_the_fdr_under_alpha(harm, share):
    draw = np.random.default_rng(1)
    effects = draw.random((2000, 1000)) < share
    ps, weights = p_values(draw, effects), HARMFUL[harm](draw, effects)
    mean, error = fdr(side_by_side("steady", ps, weights)[1], effects)
    assert mean <= ALPHA + 3 * error


def test_harmful_weights_break_a_rule_that_does_not_pay_for_its_weights():
    draw = np.random.default_rng(1)
    effects = draw.random((200, 1000)) < 0.1
    found = side_by_side("weighted-saffron", p_values(draw, effects), 5.0, trust_weights=True)[1]
    assert fdr(found, effects)[0] > 0.5


@pytest.mark.parametrize("name", ["steady", "steady-async", "steady-minibatch", "contextual"])
def test_our_own_rules_discard_nothing_by_default(name):
    assert not catalog.build(name).discards


def test_discrete_nulls_break_the_guarantee_only_if_tau_is_lowered():
    """Each null is valid, and is 1 unless it is very small."""
    ps = np.random.default_rng(1).random((200, 2000))
    ps[ps > 0.1] = 1
    nothing = np.zeros(ps.shape, bool)
    assert fdr(side_by_side("steady", ps, 1.0, tau=0.5)[1], nothing)[0] > 0.9
    mean, error = fdr(side_by_side("steady", ps, 1.0)[1], nothing)
    assert mean <= ALPHA + 3 * error


def test_a_cancelled_test_loses_its_stakes_and_a_discarded_one_does_not():
    cancelled, charged, discarded = (streamfdr.procedure("steady-async", tau=TAU) for _ in range(3))
    first = cancelled.start("a").threshold
    cancelled.cancel("a")
    charged.test(CHARGED)
    discarded.test(1.0)
    assert cancelled.next_threshold == charged.next_threshold < first
    assert discarded.next_threshold == pytest.approx(first)


def test_the_stakes_of_open_tests_survive_a_restart():
    starts = [{"id": n, "type": "start", "weight": 0.5 + n} for n in range(20)]
    results = [{"id": n, "type": "result", "p_value": OUTCOMES[n % 3]} for n in range(20)]
    later = records([*reversed(results), {"p_value": 0.01}], 20)
    unbroken = partition("steady-async")
    unbroken.step(records(starts))
    restarted = Driver.restore(policy("steady-async"), 0, 1, list(unbroken.fields()))
    told = answers(restarted.step(later))
    assert told == answers(unbroken.step(later))
    assert [answer["weight"] for answer in told[:2]] == [19.5, 18.5]


def test_plus_one_ignores_w0_and_states_its_guarantee():
    thresholds = {
        streamfdr.procedure("steady", plus_one=True, w0=w0).test(1) for w0 in (0.01, 0.04)
    }
    assert len(thresholds) == 1
    assert "not published" in catalog.build("steady", 0.05, {"plus_one": True}).entry.assumes
    assert "+ 1" in catalog.build("steady-async", 0.05, {"plus_one": True}).entry.assumes
