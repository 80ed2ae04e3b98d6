"""Under a -lag rule: refused tests inside a lag, and lags that keep growing."""

import random

import pytest

import streamfdr
from streamfdr.config.settings import FamilyField
from streamfdr.engine.lags import long_lags
from streamfdr.engine.processors import base, lagged
from streamfdr.errors import StateError
from streamfdr.procedures.accounts import lagged as accounts
from tests.engine.driving import Driver, answers, partition, records, summed

RULE = "saffron-lag"
BY_TEAM = {"family": FamilyField("team")}


def event(id, lag, p_value=0.3, **more):
    return {"id": id, "p_value": p_value, "lag": lag, "team": "a"} | more


BEFORE = [event(i, min(i, 3)) for i in range(6)]  # the next lag may be 4


def decided(events, **settings):
    return [x["id"] for x in answers(partition(RULE, **BY_TEAM | settings).step(records(events)))]


def test_one_missing_p_value_spoils_no_later_test():
    lags = [min(i, 3) for i in range(20)] + [4] + [5] * 979
    values = [1e-6 if i % 3 else 0.7 for i in range(1000)]
    events = [event(i, lags[i], "NA" if i == 20 else values[i]) for i in range(1000)]
    result = partition(RULE).step(records(events))
    assert len(result.dead_letters) == 1
    del values[20]
    expected = streamfdr.procedure(RULE).test_many(values, lags=lags[:21] + lags[22:])
    assert [x["threshold"] for x in answers(result)] == expected.threshold.tolist()


@pytest.mark.parametrize(
    ("between", "longest"),
    [
        ([], 4),
        ([event("x", 4, "NA")], 5),
        ([event("x", 4, None), event("y", "many")], 6),
        ([event(None, 4, 2.0), event(None, 4, 2.0)], 6),
        ([event("x", 9)], 5),
        ([event("x", 4, "NA")] * 3, 5),
        ([event("x", 4, "NA"), event("x", 4)], 5),
        ([event("x", 4, "NA"), event("y", 0), event("x", 4, "NA")], 2),
        ([event("x", 4, "NA"), event("y", 1)], 3),
        ([event("x", 4, "NA", team="b")], 4),
        ([event("x", 4, "NA", team=None)], 4),
        ([event(["x"], 4, "NA")], 4),
        ([event("x", 4, type="start")], 4),
        ([event(5, 3), event(5, 3, 0.9), event(5, 3, "NA")], 4),
        ([b"junk", None, {"type": "tick"}], 4),
        ([event("x", 9), event("last", 9)], 4),
    ],
)
def test_only_distinct_refused_tests_of_the_family_make_room(between, longest):
    assert "last" in decided([*BEFORE, *between, event("last", longest)])
    assert "last" not in decided([*BEFORE, *between, event("last", longest + 1)])


def test_a_test_that_is_refused_after_decoding_makes_room_too():
    large = event("x", 4, note="n" * 950_000)
    assert decided([*BEFORE, large, event("y", 5)], passthrough=("note",))[6:] == ["y"]


def test_a_forgotten_familys_refusals_do_not_count():
    again = [event(10 + i, min(i, 3)) for i in range(6)]
    events = [*BEFORE, event("x", 4, "NA"), *again, event("last", 5)]
    subject = partition(RULE, forget_after=1000)
    result = subject.step(records(events, timestamps=[0] * 7 + [5000] * 7))
    assert len(result.dead_letters) == 2


def random_stream(rng, count, lawful):
    """Two families' tests, with some p-values missing."""
    lags, events = {"a": 0, "b": 0}, []
    for i in range(count):
        team = rng.choice("ab")
        lags[team] = max(0, lags[team] + rng.choice([1, 1, 1, 0, 0, -3] + [3] * (not lawful)))
        value = rng.choice(["NA", 1e-6, 0.2, 0.9])
        events.append(event(i, lags[team], value, team=team))
    return events


@pytest.mark.parametrize("lawful", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_no_result_inside_a_lag_is_used_and_no_other_test_is_refused(seed, lawful):
    events = random_stream(random.Random(seed), 300, lawful)
    subject, sent, results = partition(RULE, **BY_TEAM), {"a": [], "b": []}, {"a": [], "b": []}

    def learnt(team):
        family = subject.processor.families.by_name.get(team)
        unlearnt = subject.processor.accounts.unlearnt(family.number) if family else 0
        return set(results[team][: len(results[team]) - unlearnt])

    for offset, test in enumerate(events):
        team = test["team"]
        inside = set(sent[team][max(0, len(sent[team]) - test["lag"]) :])
        sound = test["p_value"] != "NA" and not inside & learnt(team)
        assert sound or test["p_value"] == "NA" or not lawful
        assert bool(answers(subject.step(records([test], offset)))) == sound
        sent[team].append(test["id"])
        if sound:
            results[team].append(test["id"])
            assert not inside & learnt(team)


@pytest.fixture
def small_sizes(monkeypatch):
    monkeypatch.setattr(long_lags, "LONG", 6)
    monkeypatch.setattr(lagged, "LONG", 6)
    monkeypatch.setattr(long_lags, "LAGGED_IN_SEGMENT", 4)
    monkeypatch.setattr(accounts, "_LEARNT_AT_ONCE", 2)
    monkeypatch.setattr(base, "CLOSED_BATCHES", 5)


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.parametrize("seed", range(8))
def test_saving_and_restoring_changes_nothing(seed):
    rng = random.Random(seed)
    events = random_stream(rng, 400, lawful=seed % 2)
    for i in rng.sample(range(20, 400), 60):
        events[i] = events[i - rng.randrange(1, 12)] | rng.choice([{}, {"p_value": 0.2}])
    times = [1000 * (i + i // 150 * 100) for i in range(400)]
    whole, subject = (partition(RULE, forget_after=50_000, **BY_TEAM) for _ in range(2))
    stream, stored, results, split = records(events, timestamps=times), {}, [], False
    for start in range(0, 400, 10):
        results.append(subject.step(stream[start : start + 10]))
        stored = {k: v for k, v in (stored | dict(subject.changes())).items() if v is not None}
        assert stored == dict(subject.fields())
        split |= any(name.startswith(b"lagged:") for name in stored)
        if rng.random() < 0.5:
            subject = Driver.restore(subject.policy, 0, 1, stored.items())
    assert split
    assert summed(results) == summed([whole.step(stream)])


@pytest.mark.usefixtures("small_sizes")
def test_a_missing_segment_is_damage():
    subject = partition(RULE)
    subject.step(records([event(i, i) for i in range(11)]))
    fields = dict(subject.fields())
    segments = [name for name in fields if name.startswith(b"lagged:")]
    assert len(segments) == 3
    for name in segments:
        with pytest.raises(StateError):
            Driver.restore(subject.policy, 0, 1, (x for x in fields.items() if x[0] != name))


def test_a_growing_lag_is_reported_and_a_save_sends_only_its_end():
    subject, count = partition(RULE, dedup_window=0), 3 * long_lags.LONG
    result = subject.step(records([event(i, i) for i in range(count)]))
    assert sum("inside its lag" in warning for warning in result.warnings) == 1
    assert sum(len(value) for _, value in subject.fields()) > 64 * count
    subject.step(records([event(count, count)], count))
    assert sum(len(value) for _, value in subject.changes()) < 100_000


def test_a_bundles_refused_test_makes_room_as_it_would_alone():
    events = [*BEFORE, event(6, 4, "NA"), event(7, 5), event(8, 7)]
    bundle = {name: [each[name] for each in events] for name in events[0]} | {"type": "tests"}
    [answer] = answers(partition(RULE, **BY_TEAM).step(records([bundle])))
    assert answer["id"] == decided(events) == [0, 1, 2, 3, 4, 5, 7]
