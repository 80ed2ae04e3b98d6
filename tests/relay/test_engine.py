"""`relay` in a partition: every kind of event, bundles, timeouts, shares and saved state."""

import random

import pytest

from streamfdr.config import load
from streamfdr.config.settings import FamilyField
from streamfdr.engine.processors.mixed import BATCHES_STAY_OPEN
from streamfdr.errors import ConfigError
from streamfdr.procedures.accounts import mixed
from tests.engine.driving import (
    Driver,
    answers,
    bundle,
    partition,
    policy,
    reasons,
    records,
    summed,
    unbundled,
)
from tests.relay.literal import Literal, mixed_events

TEAM = FamilyField("team")


def brief(result):
    found = unbundled(answers(result))
    return [(x["id"], x["threshold"], x.get("discovery", False), x["wealth"]) for x in found]


def in_steps(events, sizes, shards=1, timestamps=None, **settings):
    """The results and the final state, with a restore from saved changes after every step."""
    driver, stored, results = Driver(policy("relay", **settings), 0, shards), {}, []
    whole, first = records(events, timestamps=timestamps), 0
    while first < len(events):
        results.append(driver.step(whole[first : (first := first + sizes())]))
        stored = {k: x for k, x in (stored | dict(driver.changes())).items() if x is not None}
        driver = Driver.restore(driver.policy, 0, shards, stored.items())
    assert dict(driver.fields()) == stored
    return summed(results), stored


@pytest.mark.parametrize("shards", [1, 16])
def test_a_partition_follows_the_stated_rule(shards):
    events = mixed_events(shards)
    result = Driver(policy("relay"), 0, shards).step(records(events))
    assert brief(result) == list(Literal(pot=1 / shards).answers(events))
    assert not result.dead_letters
    batches = {x["id"]: x.get("batch") for x in reversed(events) if "id" in x}
    for answer in answers(result):
        assert answer.get("batch") == batches[answer["id"]]
        assert answer.get("reason") == ("lag" if answer["threshold"] == 0 else None)


@pytest.mark.parametrize("timeouts", [{}, {"max_wait": 40, "expire_after": 30}])
@pytest.mark.parametrize("seed", range(3))
def test_neither_steps_nor_restores_change_anything(seed, timeouts, monkeypatch):
    monkeypatch.setattr(mixed, "MOST_BATCHES", 2)
    plain = [{"id": f"p{i}", "p_value": 10.0 ** -(i % 7), "lag": i % 30} for i in range(150)]
    events = [*plain[:50], *mixed_events(seed, 300), *plain, {"id": "t299", "p_value": 0.5}]
    draw, times = random.Random(seed), list(range(len(events)))
    expected = in_steps(events, lambda: len(events), timestamps=times, **timeouts)
    assert in_steps(events, lambda: draw.randint(1, 12), timestamps=times, **timeouts) == expected


def test_a_bundle_is_decided_as_its_tests_would_be():
    tests = [{"id": i, "p_value": 10.0 ** -(i % 6)} for i in range(120)]
    tests[100]["lag"] = 90
    batched = [x | {"id": x["id"] + 200, "batch": "b"} for x in tests[:20]]
    close = {"type": "close_batch", "batch": "b"}
    sent = [bundle(tests[:60]), bundle(batched) | {"close_batch": True}, bundle(tests[60:])]
    result = partition("relay").step(records(sent))
    assert brief(result) == list(Literal().answers([*tests[:60], *batched, close, *tests[60:]]))
    assert [("batch" in x, "reason" in x) for x in answers(result)] == [
        (False, False),
        (True, False),
        (False, True),
    ]


def test_max_wait_closes_a_batch_whether_or_not_it_has_a_discovery():
    events = [
        {"id": 0, "p_value": 0.0, "batch": "a"},
        {"id": 1, "p_value": 0.9, "batch": "b"},
        {"id": 2, "p_value": 0.9},
        {"id": 3, "p_value": 0.9, "batch": "b"},
    ]
    result = partition("relay", max_wait=10).step(records(events, timestamps=[0, 1, 20, 21]))
    closed = [*events[:2], {"type": "close_batch", "batch": "a"}, events[2]]
    assert brief(result) == list(Literal().answers(closed))
    assert reasons(result) == ["closed_batch"]


@pytest.mark.parametrize("p", [0.0, 0.5])
def test_batches_that_never_close_neither_stop_the_stream_nor_grow_the_state(p, monkeypatch):
    monkeypatch.setattr(mixed, "MOST_BATCHES", 50)
    driver, sizes, warnings = (
        partition("relay", dedup_window=0, limits={"batched_tests": 5}),
        [],
        [],
    )
    for first in range(1000, 2500, 500):
        events = [{"p_value": p, "batch": i} for i in range(first, first + 500)]
        result = driver.step(records(events, first))
        assert len(answers(result)) == 500
        warnings += [x for x in result.warnings if "close_batch" in x]
        sizes.append(len(dict(driver.fields())[b"family:hypotheses"]))
    assert max(sizes) < (300 if p else 2500)
    assert len(warnings) == (p == 0)
    assert answers(result)[-1]["wealth"] < 0.05


def test_a_warning_that_fell_in_a_recovery_is_given_again():
    driver = partition("relay")
    unclosed = [{"p_value": 0, "batch": i} for i in range(32)]
    assert BATCHES_STAY_OPEN in driver.step(records(unclosed[:30])).warnings
    assert BATCHES_STAY_OPEN not in driver.step(records(unclosed[30:31], 30)).warnings
    driver.repeat_warnings()
    assert BATCHES_STAY_OPEN in driver.step(records(unclosed[31:], 31)).warnings


def first_wealth(teams, shards=1, **settings):
    """The wealth with which each team's family opened, in units of α."""
    driver = Driver(policy("relay", **{"family": TEAM} | settings), 0, shards)
    events = [{"team": team, "p_value": 1, "weight": 1e-300} for team in teams]
    result = driver.step(records(events, keys=[team.encode() for team in teams]))
    return [x["wealth"] / 0.05 for x in answers(result)], reasons(result)


def test_shares_divide_one_opening_wealth_among_all_families_and_partitions():
    shares, teams = {"web": 0.4, "search": 0.4, "*": 0.2}, ["x", "web", "y", "search", "*"]
    expected = [0.1, 0.4, 0.2 / 6, 0.4, 0.2 / 12]
    assert first_wealth(teams, shares=shares) == (pytest.approx(expected), [])
    assert first_wealth(teams, 4, shares=shares)[0] == pytest.approx([x / 4 for x in expected])
    by_key = first_wealth(teams[:2], 4, shares=shares, family="key")
    assert by_key[0] == pytest.approx([0.1 / 4, 0.4])


def test_a_family_with_no_share_gets_dead_letters():
    found = first_wealth(["web", "x", "web"], shares={"web": 0.5})
    assert found == (pytest.approx([0.5, 0.5]), ["unknown_family"])


def test_other_families_go_on_counting_after_a_restore():
    events = [{"id": i, "team": f"t{i // 2}", "p_value": 0.5} for i in range(12)]
    settings = {"family": TEAM, "shares": {"t2": 0.5, "*": 0.5}}
    assert in_steps(events, lambda: 1, **settings) == in_steps(events, lambda: 12, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shares": {"a": 0.6, "*": 0.5}}, "total 1.1"),
        ({"shares": {"a": 0}}, "above 0"),
        ({"shares": {}}, "names no family"),
        ({"forget_after": "1d"}, "Remove `forget_after`"),
        ({"family": "topic"}, "one family"),
        ({"procedure": "saffron"}, "Remove `procedure`"),
    ],
)
def test_shares_that_would_void_the_guarantee_are_refused(settings, message):
    given = {"input": "a", "output": "b", "family": "key", "shares": {"a": 1}} | settings
    with pytest.raises(ConfigError, match=message):
        load.from_mapping({"policies": {"p": given}})
