"""What each rule's guarantee rests on, checked after every event."""

import numpy as np
import pytest

from streamfdr.errors import ConfigError, Untestable
from streamfdr.ledger.account import WEALTH
from streamfdr.procedures import catalog, modes
from tests.conformance.streams import Event, Player, events, p_values, rules

ALPHA = 0.1
LIMIT = ALPHA * (1 + 1e-9)
# Spends nearly everything at once, so that the invariants are nearly tight.
GREEDY = {"gamma": {"values": [0.5, 0.3, 0.2]}}


def variants(name):
    default = catalog.build(name, ALPHA)
    yield default
    if "gamma" in default.params and not name.endswith("lord-dep"):
        yield catalog.build(name, ALPHA, GREEDY)


def has_estimate(procedure):
    return procedure.entry.has_wealth and procedure.mode.runs_in_worker


@rules(has_estimate)
def test_the_fdp_estimate_stays_under_alpha_and_the_wealth_above_zero(name):
    for seed, procedure in enumerate(variants(name)):
        player = Player(procedure)
        statuses = [player.play([event]).status() for event in events(procedure, seed)]
        assert 0 < np.max([status.fdp_estimate for status in statuses]) <= LIMIT
        assert np.min([status.wealth for status in statuses]) >= -1e-12


@rules(lambda procedure: not has_estimate(procedure))
def test_a_rule_with_no_wealth_has_thresholds_within_its_own_bound(name):
    for seed, procedure in enumerate(variants(name)):
        script, params = events(procedure, seed), procedure.params
        player = Player(procedure).play(script)
        assert np.isnan(player.status().wealth[0])
        assert np.isnan(player.answers()[:, 2]).all()
        if procedure.mode is modes.OFFLINE:
            check_each_batch_alone(procedure, script)
            continue
        answered = [event.kind for event in script if event.kind != "close_batch"]
        if procedure.mode is modes.DEADLINE:
            answered = ["test"] * len(player.answers())
        delta, spent, found = params.get("delta", 1), 0, 0
        total = player.answers()[:, 1].sum()
        for kind, (threshold, discovery, *_) in zip(answered, player.answers(), strict=True):
            spent = delta * spent + threshold * (kind in ("test", "start"))
            found = total if procedure.mode is modes.DEADLINE else delta * found + discovery
            assert spent <= LIMIT * (max(found, 1) if name == "mem-lord++" else found + 1)


def check_each_batch_alone(procedure, script):
    for event in script:
        threshold, *_ = (answers := Player(procedure).play([event]).answers())[0]
        ps, nulls = event.value, len(event.value)
        if "lambda" in procedure.params:
            low, high = procedure.params["lambda"], procedure.params.get("tau", 1)
            nulls = (1 + np.sum((ps > low) & (ps <= high))) / (high - low)
        assert threshold * nulls <= LIMIT * answers[:, 1].sum()


@rules()
def test_a_discovery_is_exactly_a_value_within_its_threshold(name):
    procedure = catalog.build(name, ALPHA)
    script = events(procedure, 3)
    answers = Player(procedure).play(script).answers()
    no_value = 0.0 if procedure.value_field == "e_value" else np.inf
    values = np.hstack(
        [
            no_value if e.kind in ("start", "cancel") else e.value
            for e in script
            if e.kind != "close_batch"
        ]
    )
    thresholds, discoveries = answers[:, 0], answers[:, 1]
    within = (
        values >= 1 / thresholds if procedure.value_field == "e_value" else values <= thresholds
    )
    assert discoveries.any()
    assert np.array_equal(discoveries, within)
    assert np.all(np.isfinite(thresholds) & (thresholds >= 0))


@rules(lambda procedure: procedure.mode.name in ("sequential", "async", "minibatch", "mixed"))
def test_a_threshold_is_fixed_before_its_value_is_seen(name):
    procedure = catalog.build(name, ALPHA)
    for value in (0.0, 0.3, 1.0):
        player = Player(procedure).play(events(procedure, 4))
        promised = player.status().next_threshold[0]
        assert player.play([Event("test", value)]).answers()[-1, 0] == promised


@rules(lambda procedure: procedure.mode.spans_partitions)
def test_partitions_share_one_budget(name):
    procedure, shards = catalog.build(name, ALPHA), 4
    script = events(procedure, 5)
    shared = Player(procedure, shards).play(script)
    if procedure.entry.splits == "alpha":
        budgets = {k: procedure.params[k] / shards for k in ("w0", "b0") if k in procedure.params}
        smaller = catalog.build(name, ALPHA / shards, {**procedure.params, **budgets})
        assert shared.bits() == Player(smaller).play(script).bits()
        return
    if "w0" not in procedure.params:  # the rule's own tests check its budget
        assert procedure.rule.initial_state(shards)[WEALTH] == ALPHA / shards
        return
    # Each opens with w₀/P, and its first discovery earns α less the undivided w₀.
    w0 = procedure.params["w0"] / (procedure.params["tau"] if name == "d-lord" else 1)
    player, deposits = Player(procedure, shards), w0 / shards
    for found, reward in enumerate((ALPHA - w0, ALPHA, ALPHA), 1):
        wealth, _, estimate = player.play([Event("test", 0.0)]).status()
        deposits += reward
        assert wealth[0] + estimate[0] * found == pytest.approx(deposits, rel=1e-12)


@rules(lambda procedure: not procedure.mode.spans_partitions)
def test_batches_and_lags_cannot_span_partitions(name):
    with pytest.raises(ConfigError, match="family: key"):
        catalog.build(name).accounts(shards=2)


@rules(lambda procedure: "horizon" in procedure.params)
def test_nothing_is_tested_past_the_horizon(name):
    procedure = catalog.build(
        name, ALPHA, {"horizon": 3, "b0": 0.02} if name.endswith("lord-dep") else {"horizon": 3}
    )
    ps = p_values(np.random.default_rng(0), 4)
    player = Player(procedure)
    if procedure.mode is modes.DEADLINE:
        last = Event("test_batch", ps)
    else:
        last = Event("test_batch", ps) if not procedure.mode.one_at_a_time else Event("test", 0.3)
        for _ in range(3):
            player.send(0, last)
    with pytest.raises(Untestable, match="horizon") as refusal:
        player.send(0, last)
    assert refusal.value.reason == "past_horizon"
    player.restart()
    before = player.dump()
    with pytest.raises(Untestable, match="horizon"):
        player.send(0, last)
    player.flush()
    assert player.dump() == before
