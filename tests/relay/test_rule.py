"""`relay`'s spot values, and the conditions on which its proofs rest."""

import random

import numpy as np
import pytest

import streamfdr
from streamfdr.errors import ConfigError
from tests.relay.literal import Literal, mixed_events


def play(events, restoring=False, **params):
    """Each answer's id, threshold, discovery and wealth, from the library."""
    rule, answers = streamfdr.procedure(**params), []
    for place, event in enumerate(events):
        if restoring and place % 37 == 0:
            rule = streamfdr.restore(rule.save())
        kind, id = event.get("type", "test"), event.get("id")
        extras = {x: event[x] for x in ("weight", "lag", "batch") if x in event}
        if kind == "close_batch":
            rule.close_batch(event["batch"])
            continue
        if kind == "test":
            answer = rule.test(event["p_value"], **extras)
        elif kind == "start":
            answer = rule.start(id, **extras)
        else:
            answer = rule.result(id, event["p_value"]) if kind == "result" else rule.cancel(id)
        answers.append((id, answer.threshold, getattr(answer, "discovery", False), answer.wealth))
    return answers


def test_the_spot_values_of_mixed_events():
    rule = streamfdr.procedure(lag=1)
    assert rule.name == "relay"
    assert rule.test(0.001)[:2] == (0.0023430337193113514, True)
    assert rule.start("a").threshold == 0.0021027235101066712
    assert rule.test(0.0001, batch="b", weight=2)[:2] == (0.013774442902047403, True)
    assert rule.test(0.5)[:2] == (0.005542423091018563, False)
    assert rule.result("a", 0.002).discovery
    rule.close_batch("b")
    assert rule.test(0.01)[:2] == (0.023649060015437953, True)
    assert rule.false_discovery_bound is None


def test_the_spot_values_of_a_long_stream():
    ps = np.where(np.arange(10_000) % 7 == 0, 0.0001, 0.5)
    assert streamfdr.procedure().test_many(ps).threshold[[0, 19, 20, 9999]].tolist() == [
        0.0016879672052085844,
        0.0005765540587227674,
        0.005978090976618445,
        0.008288748987219187,
    ]


@pytest.mark.parametrize(("seed", "lag"), [(0, None), (1, 0), (2, 3), (3, None)])
def test_any_mix_of_events_gives_the_bits_of_the_stated_rule(seed, lag):
    events = mixed_events(seed)
    expected = list(Literal(lag=lag).answers(events))
    assert play(events, restoring=True, lag=lag) == expected
    assert any(found for _, _, found, _ in expected)
    assert any(threshold == 0 for _, threshold, _, _ in expected)


def test_a_lag_that_comes_too_late_changes_only_the_count():
    rule = streamfdr.procedure()
    rule.test_many(np.full(50, 1e-6))
    wealth = rule.wealth
    late = rule.test(0.0, lag=45)
    assert (*late[:3], late.reason) == (0.0, False, wealth, "lag")
    assert rule.start("a", lag=45).reason == "lag"
    assert rule.result("a", 0.0)[:3] == (0.0, False, wealth)
    assert rule.test(0.0, lag=10).reason is None
    assert rule.test_many([0.0, 0.0], lags=[50, 0]).discovery.tolist() == [False, True]


def thresholds(events, **params):
    return {id: threshold for id, threshold, _, _ in play(events, **params)}


@pytest.mark.parametrize("seed", range(4))
def test_no_threshold_uses_an_open_test_an_open_batch_or_the_last_tests(seed):
    events, draw = mixed_events(seed, 250), random.Random(seed)
    starts = [x for x in events if x.get("type", "test") in ("test", "start")]
    for number in draw.sample(range(60, len(starts)), 6):
        test = starts[number]
        before = events[: events.index(test)]
        closed = {x["batch"] for x in before if x.get("type") == "close_batch"}
        lag = max(min(max(number // 16, 10), 100), test.get("lag", 0))
        hidden = {x["id"] for x in starts[max(number - lag, 0) : number]}
        hidden |= {x["id"] for x in starts if "batch" in x and x["batch"] not in closed}
        hidden |= {x["id"] for x in starts} - {x.get("id") for x in before if "p_value" in x}

        def with_p(p, ids):
            return [x | {"p_value": p} if "p_value" in x and x["id"] in ids else x for x in events]

        low, high = (thresholds(with_p(p, hidden))[test["id"]] for p in (0.0, 1.0))
        assert low == high
        others = {x["id"] for x in starts} - hidden
        assert low == 0 or thresholds(with_p(1.0, others))[test["id"]] < low


@pytest.mark.parametrize("seed", range(4))
def test_lowering_a_p_value_lowers_no_threshold(seed):
    events, draw = mixed_events(seed, 250, effects=0.1), random.Random(seed)
    before, raised = thresholds(events), 0
    for changed in draw.sample([x for x in events if "p_value" in x], 8):
        after = thresholds([x | {"p_value": 0.0} if x is changed else x for x in events])
        assert all(after[id] >= before[id] * (1 - 1e-12) for id in before)
        raised += after != before
    assert raised


@pytest.mark.parametrize("weight", [1e-3, 1.0, 10.0, 1e300])
def test_the_stakes_of_the_other_tests_never_exceed_the_discoveries_plus_one(weight):
    events = [x | {"weight": weight} if "weight" in x else x for x in mixed_events(5, effects=0.05)]
    stakes, found = {}, 0
    for id, threshold, discovery, wealth in play(events):
        stakes[id] = 0.0 if discovery else threshold / (1 - threshold) / 0.05
        found += discovery
        assert wealth >= 0
        assert sum(stakes.values()) <= (found + 1) * (1 + 1e-9)


def test_a_whole_batch_at_once_is_tested_and_closed():
    ps, whole, single = [1e-5, 0.4, 1e-6], streamfdr.procedure(lag=0), streamfdr.procedure(lag=0)
    expected = [single.test(p, batch="b").threshold for p in ps]
    single.close_batch("b")
    assert whole.test_batch(ps).threshold.tolist() == expected
    assert whole.save() == single.save()


def test_the_library_warns_of_batches_that_are_never_closed():
    rule = streamfdr.procedure()
    with pytest.warns(UserWarning, match="close_batch") as caught:
        for number in range(50):
            rule.test(0.0, batch=number)
    assert len(caught) == 1


@pytest.mark.parametrize("lag", [-1, 1.5, "3", True])
def test_a_bad_lag_parameter_is_refused(lag):
    with pytest.raises(ConfigError, match="whole number"):
        streamfdr.procedure(lag=lag)
