import copy
import json
import math
import re

import numpy as np
import pytest

import streamfdr
from streamfdr.errors import NewerFormat, StateError, Untestable
from streamfdr.procedures import catalog
from tests.conformance.streams import Player, events, p_values, rules

PS = p_values(np.random.default_rng(0), 200)


def through_the_library(rule, event):
    """The answers to one of the conformance suite's events."""
    if event.kind == "test_batch":
        reads = "deadlines" in event.extras and rule.name == "toad"
        extras = {"deadlines": np.maximum(event.extras["deadlines"], 1)} if reads else {}
        return list(zip(*rule.test_batch(event.value, **extras)[:2], strict=True))
    if event.kind == "close_batch":
        return rule.close_batch(event.id) or []
    if event.kind == "start":
        return [(rule.start(event.id, **event.extras).threshold, False)]
    if event.kind == "test":
        return [rule.test(event.value, **event.extras)[:2]]
    ending = rule.cancel(event.id) if event.kind == "cancel" else rule.result(event.id, event.value)
    return [ending[:2]]


@rules()
def test_a_rule_decides_as_its_accounts_do_across_saves(name):
    procedure, rule, answers = catalog.build(name, 0.1), streamfdr.procedure(name, alpha=0.1), []
    script = events(procedure, 0, count=120)
    for count, event in enumerate(script):
        if count % 25 == 0:
            rule = streamfdr.restore(rule.save())
        answers += through_the_library(rule, event)
    assert np.array_equal(answers, Player(procedure).play(script).answers()[:, :2])


@rules(lambda procedure: procedure.mode.one_at_a_time)
def test_many_tests_at_once_equal_one_at_a_time(name):
    draw, reads = np.random.default_rng(1), catalog.build(name).reads
    columns = {
        ("weight", "weights"): 0.5 + draw.random(200),
        ("features", "features"): draw.random((200, 2)),
        ("lag", "lags"): np.arange(200) % 7,
    }
    columns = {names: column for names, column in columns.items() if names[0] in reads}
    one, many = streamfdr.procedure(name), streamfdr.procedure(name)
    singly = [
        one.test(p, **{names[0]: column[i] for names, column in columns.items()})
        for i, p in enumerate(PS)
    ]
    for part in (slice(0, 0), slice(0, 50), slice(50, 200)):
        result = many.test_many(PS[part], **{n[1]: column[part] for n, column in columns.items()})
        for field in ("threshold", "discovery", "wealth", "weight"):
            expected, got = [getattr(d, field) for d in singly[part]], getattr(result, field)
            assert expected == ([None] * len(expected) if got is None else got.tolist())
    assert many.save() == one.save()


def test_a_decision_holds_plain_python_types():
    rule = streamfdr.procedure("saffron", alpha=0.05, lambda_=0.5)
    assert json.dumps(rule.test(0.003)) == "[0.0054686270725, true, 0.05, null]"
    assert rule.name == "saffron"
    assert rule.guarantee == "fdr"
    assert rule.wealth == 0.05
    assert rule.fdp_estimate == 0
    assert rule.next_threshold == rule.test(0.7).threshold
    assert streamfdr.procedure("lond").wealth is None


def test_arrays_of_any_layout_are_accepted():
    expected = streamfdr.procedure("addis").test_many(PS).threshold
    frozen = PS.copy()
    frozen.flags.writeable = False
    for ps in (PS.tolist(), frozen, np.repeat(PS, 2)[::2], PS.astype(">f8")):
        assert np.array_equal(streamfdr.procedure("addis").test_many(ps).threshold, expected)
    assert streamfdr.procedure("addis").test_many([0, 1]).discovery.tolist() == [True, False]


def test_a_whole_minibatch_can_be_tested_in_one_call():
    whole, singly = (streamfdr.procedure("saffron-minibatch") for _ in range(2))
    for batch in PS.reshape(-1, 10):
        thresholds = [singly.test(p, batch=7).threshold for p in batch]
        singly.close_batch("7")
        assert whole.test_batch(batch).threshold.tolist() == thresholds
    assert whole.save() == singly.save()


def test_an_empty_batch_changes_nothing():
    rule = streamfdr.procedure("batch-bh")
    before = rule.save()
    assert len(rule.test_batch([]).discovery) == 0
    assert rule.save() == before
    assert rule.test_batch([0.001, 0.5]).level == 0.05 * 0.4374901658


def test_a_batch_rule_keeps_no_more_than_a_charge_for_each_test_in_a_batch():
    accounts = catalog.build("batch-bh").accounts()
    family = accounts.open()
    for batch in p_values(np.random.default_rng(0), 5 * 5000).reshape(-1, 5):
        accounts.test_batch(family, batch)
    assert len(next(accounts.dump([family]))) <= 37 + 16 * 6


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        *[
            ("saffron", lambda rule, p=p: rule.test(p), "a number from 0 to 1")
            for p in (-0.1, 1.1, math.nan, math.inf, "0.5", None, True, [0.5], 10**400)
        ],
        ("saffron", lambda rule: rule.test_many([0.1, math.nan]), "nan (at index 1)"),
        ("saffron", lambda rule: rule.test_many([0.1, 0.2, 2]), "2.0 (at index 2)"),
        *[
            ("saffron", lambda rule, ps=ps: rule.test_many(ps), "a flat list or array")
            for ps in (0.1, ["0.1"], [0.1, None], [[0.1]], [[0.1], 0.2], [True], iter([0.1]))
        ],
        ("saffron", lambda rule: rule.test_many(np.ma.array([0.1], mask=[1])), "a flat list"),
        ("saffron", lambda rule: rule.test(0.1, weight=2), "takes no weight"),
        ("saffron", lambda rule: rule.test(0.1, features=[1]), "takes no features"),
        ("saffron", lambda rule: rule.test_many([0.1], lags=[0]), "takes no lag"),
        ("saffron", lambda rule: rule.start("a"), "Use saffron-async"),
        ("saffron", lambda rule: rule.test_batch([0.1]), "Use `test_many`"),
        ("batch-bh", lambda rule: rule.test(0.1), "Use `test_batch`"),
        ("batch-bh", lambda rule: rule.test_batch([0.1, -1]), "from 0 to 1"),
        ("e-lond", lambda rule: rule.test(-1), "An e-value must be"),
        ("lord-async", lambda rule: rule.result("a", 0.1), "is not open"),
        ("lord-async", lambda rule: rule.cancel(1), "is not open"),
        ("lord-async", lambda rule: rule.start(1.5), "a string or an integer"),
        ("lord-lag", lambda rule: rule.test(0.1, lag=0.5), "a whole number"),
        ("lord-lag", lambda rule: rule.test_many([0.1] * 3, lags=[0, 0, 2]), "at most 1, not 2"),
        ("lord-lag", lambda rule: rule.test_many([0.1] * 3, lags=[0]), "3 tests needs a lag"),
        ("toad", lambda rule: rule.test_batch([0.1], deadlines=[0]), "a test's number"),
        ("steady", lambda rule: rule.test(0.1, weight=0), "a finite number > 0"),
        ("steady", lambda rule: rule.test_many([0.1], weights=[math.inf]), "a finite number > 0"),
        ("contextual", lambda rule: rule.test(0.1, features=["a"]), "a list of numbers"),
        ("contextual", lambda rule: rule.test(0.1, features=[0] * 1025), "1,024"),
        ("contextual", lambda rule: rule.test_many([0.1], features=[1]), "rows of numbers"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(name, call, message):
    rule = streamfdr.procedure(name)
    with pytest.raises(streamfdr.StreamfdrError, match=re.escape(message)):
        call(rule)
    assert rule.save() == streamfdr.procedure(name).save()


def test_an_open_test_survives_a_rejected_call_and_ends_once():
    rule = streamfdr.procedure("addis-async")
    threshold = rule.start(7).threshold
    with pytest.raises(Untestable, match="open already"):
        rule.start("7")
    with pytest.raises(Untestable, match="from 0 to 1"):
        rule.result(7, math.nan)
    assert rule.result("7", threshold)[:2] == (threshold, True)
    with pytest.raises(Untestable, match="not open"):
        rule.result(7, 0.0)


def test_a_constant_lag_may_reach_back_before_the_first_test():
    clipped = streamfdr.procedure("lord-lag").test_many(PS, lags=np.minimum(np.arange(200), 5))
    constant = streamfdr.procedure("lord-lag").test_many(PS, lags=[5] * 200)
    assert np.array_equal(constant.threshold, clipped.threshold)


def test_a_call_that_would_exceed_the_horizon_tests_nothing():
    rule = streamfdr.procedure("lord-minibatch", horizon=10)
    rule.test_many(PS[:6])
    for call in (rule.test_many, rule.test_batch):
        with pytest.raises(Untestable, match="horizon"):
            call(PS[:5])
    assert len(rule.test_many(PS[:4]).threshold) == 4


def test_a_rule_that_revises_decisions_takes_one_stream():
    rule = streamfdr.procedure("online-bh")
    rule.test_batch(PS)
    with pytest.raises(Untestable, match="whole stream in one call"):
        rule.test_batch(PS)


def test_a_copy_is_independent_of_the_original():
    rule = streamfdr.procedure("saffron")
    rule.test_many(PS)
    before, other = rule.save(), copy.deepcopy(rule)
    other.test(0.9)
    other.params["gamma"]["s"] = 3
    assert rule.save() == before != other.save()
    assert other.params == rule.params


def test_what_is_not_a_saved_rule_is_refused():
    good = streamfdr.procedure("saffron").save()
    assert streamfdr.restore(good.decode()).save() == good
    edited = good.replace(b'"alpha":0.05', b'"alpha":0.5')
    for bad in (b"", b"{}", b"\xff", good[:-9], edited, None, "[" * 10**5):
        with pytest.raises(StateError, match="not a saved rule"):
            streamfdr.restore(bad)
    with pytest.raises(NewerFormat, match="Upgrade"):
        streamfdr.restore(good.replace(b'"version":2', b'"version":3'))
