"""Experiments as they are really run: ramps, harms, end dates, estimates and later news."""

import csv
import datetime
import math
import random
from collections import Counter

import pytest
from scipy import stats

import streamfdr
from tests.data import data_file
from tests.engine import driving
from tests.engine.driving import Driver, answers, bundle, reasons, records, unbundled
from tests.evidence.events import answered, arms, decide, look, partition, policy
from tests.evidence.tables import FIELDS

FIRST, WIN, HARM = look(1000, 50, 55), look(10_000, 500, 700), look(10_000, 700, 500)
HALF = 0.0005298985040557615  # the first threshold of an account that opens with a half
TIMED = {"fields": {"time": "day"}}
START, RETRACT = {"type": "start", "id": "a"}, {"type": "retract", "id": "a"}


def types(events, **settings):
    return [answer["type"] for answer in answered(events, **settings)]


def uneven(n0, s0, n1, s1, **more):
    control, treatment = {"n": n0, "successes": s0}, {"n": n1, "successes": s1}
    return {"id": "a", "control": control, "treatment": treatment, **more}


@pytest.mark.parametrize(
    ("design", "p_value", "verdict", "reason"),
    [
        ({}, 0.00280401, None, None),
        ({"planned": 40_000}, 0.0146253, None, "stopped_early"),
        ({"planned": 40_000, "ends": "2026-03-15"}, 0.000109363, "win", None),
        ({"planned": 40_000, "ends": "2026-03-15", "better": "low"}, 0.000109363, "harm", None),
        ({"ends": "2026-03-15"}, 0.000109363, "win", None),
        ({"ends": "2026-03-16"}, 0.00280401 / 0.2, None, "stopped_early"),
    ],
)
@pytest.mark.parametrize("registered", [False, True])
def test_spot_values(design, p_value, verdict, reason, registered):
    last = look(19_990, 1000, 1170, final=True, day="2026-03-15")
    first = FIRST | {"day": "2026-03-01"}
    events = [START | design, first, last] if registered else [first | design, last]
    started, *_, decision = answered(events, **TIMED)
    assert started["threshold"] == decision["threshold"] == HALF
    assert decision["p_value"] == pytest.approx(p_value, rel=5e-6)
    assert (decision["verdict"], decision.get("reason")) == (verdict, reason)
    assert (decision["n"], decision["baseline"]) == (39_980, 1000 / 19_990)
    assert (decision["confidence"], decision["time"]) == (1 - 2 * HALF, 1_773_532_800_000)

    rule = streamfdr.procedure(evidence="arms")
    if registered:
        rule.start("a", **design)
    rule.look("a", **arms(1000, 50, 55), time="2026-03-01", **{} if registered else design)
    day = datetime.date(2026, 3, 15)
    found = rule.look("a", **arms(19_990, 1000, 1170), final=True, time=day)
    assert found == tuple(decision.get(field) for field in found._fields)


def test_asos_in_the_files_order():
    with data_file("asos_looks.csv").open(newline="") as file:
        found = answered(list(csv.DictReader(file)), fields=FIELDS)
    assert Counter(x["verdict"] for x in found if x.get("discovery")) == {"win": 41, "harm": 30}
    assert [x["id"] for x in found if x["type"] == "cancelled"] == ["6f8a33/1/4"]


@pytest.mark.parametrize("procedure", ["relay", "steady-async", "saffron-async"])
def test_a_ramp_cancels_its_test(procedure):
    ramp = [
        uneven(252_000, 12_600, 28_000, 1400, planned=560_000),
        uneven(392_000, 20_300, 168_000, 9100),
    ]
    result = decide(ramp, procedure=procedure)
    last = answers(result)[-1]
    assert (last["type"], last["reason"]) == ("cancelled", "sample_ratio")
    assert "totals counted from the last change of split" in result.warnings[0]
    assert types([uneven(0, 0, 0, 0), *ramp], procedure=procedure)[-1] == "cancelled"


def test_a_split_that_hardly_changes_or_falls_is_kept():
    first = uneven(10**7, 10**5, 10**7, 10**5)
    slight = uneven(2 * 10**7, 2 * 10**5, 20_150_000, 201_500)
    fallen = uneven(9 * 10**6, 90_000, 2 * 10**7, 2 * 10**5)
    assert types([first, slight]) == types([first, fallen]) == ["threshold", "progress"]


def test_a_share_of_all_traffic_is_explained():
    result = decide([look(1000, 50, 52, share=0.333), uneven(4000, 200, 4010, 230)])
    assert "share of these two arms only" in result.warnings[0]


def test_a_discovery_earns_only_in_its_own_account():
    harms = [HARM | {"id": i, "final": True} for i in range(30)]
    nulls = [look(10_000, 501, 500, id=i, final=True) for i in range(30)]
    for probe, earns in [(WIN, False), (HARM, True)]:
        after = [answered([*x, probe | {"final": True}])[-1] for x in (harms, nulls)]
        assert (after[0]["threshold"] > after[1]["threshold"]) is earns
        assert (after[0]["wealth"] == after[1]["wealth"]) is not earns


def test_each_account_is_relay_on_its_one_sided_p_values():
    """With shares, two partitions, batches, lags, weights and guardrails."""
    rng, settings = random.Random(3), {"family": {"field": "team"}}
    events, one_sided = [], {1: [], -1: []}
    for i in range(300):
        z, side = rng.gauss(rng.choice([0, 0, 5, -5]), 1), rng.choice(["both", "high", "low"])
        test = {"type": "test", "id": i, "team": rng.choice("ab"), "batch": i // 5}
        test |= {"weight": rng.choice([1, 2]), "lag": rng.choice([0, 3])}
        events.append(test | {"estimate": z, "standard_error": 1, "n": 1000, "side": side})
        for sign in {"both": (1, -1), "high": (1,), "low": (-1,)}[side]:
            one_sided[sign].append(test | {"p_value": stats.norm.sf(z * sign)})
        for team in "ab" if i % 5 == 4 else "":
            for stream in (events, *one_sided.values()):
                stream.append({"type": "close_batch", "team": team, "batch": i // 5})

    def run(stream, share, **more):
        made = policy(shares={"a": share, "*": share / 2}, **settings, **more)
        return {x["id"]: x for x in answers(Driver(made, 0, 2).step(records(stream)))}

    found = run(events, 0.5)
    alone = {sign: run(stream, 0.25, evidence="values") for sign, stream in one_sided.items()}
    for id, answer in found.items():
        held = [sign for sign in alone if id in alone[sign]]
        own = alone[held[0] if len(held) == 1 else math.copysign(1, answer["effect"])][id]
        assert all(answer[x] == own[x] for x in ("threshold", "wealth", "discovery"))
        if len(held) == 2:
            low, high = (stats.norm.isf(alone[sign][id]["threshold"]) for sign in (1, -1))
            assert answer["low"] == pytest.approx(answer["effect"] - low)
            assert answer["high"] == pytest.approx(answer["effect"] + high)
    assert min(Counter(x["verdict"] for x in found.values()).values()) > 20


@pytest.mark.parametrize("procedure", ["relay", "steady-async", "saffron", "batch-bh"])
def test_better_names_the_verdict_under_any_rule(procedure):
    tests = [arms(10_000, 500, 700, id=1, batch=1), arms(10_000, 500, 700, id=2, batch=1)]
    tests[1]["better"] = "high"
    driver = partition(procedure=procedure, better="low")
    found = answers(driver.step(records([bundle(tests)]))) + answers(driver.finish())
    assert [(x["verdict"], x["n"]) for x in unbundled(found)] == [("harm", 20_000), ("win", 20_000)]


@pytest.mark.parametrize("procedure", ["relay", "steady-async"])
def test_a_start_registers_a_design_that_its_first_look_may_complete(procedure):
    result = WIN | {"type": "result"}
    assert not answered([START | {"side": "low"}, result], procedure=procedure)[-1]["discovery"]
    *_, last = answered([START | {"side": "low"}, FIRST | {"side": "high"}], procedure=procedure)
    assert last["reason"] == "design_differs"
    *_, last = answered([START, FIRST | {"side": "low"}, WIN], procedure=procedure)
    assert (last["p_value"], last.get("reason")) == (1, None)


def test_without_a_field_for_it_a_looks_time_is_its_records():
    events = [FIRST | {"ends": 1000}, look(5000, 250, 251), look(4000, 200, 201), WIN]
    result = partition().step(records(events, timestamps=[1, 2, 10**6, 10**6]))
    assert [x["type"] for x in answers(result)] == ["threshold", "progress", "progress", "decision"]
    assert not result.warnings
    assert "`fields.time`" in decide(events).warnings[0]
    with pytest.raises(streamfdr.StreamfdrError, match="needs its `time`"):
        streamfdr.procedure(evidence="arms").look("a", **arms(1000, 50, 55), ends=1000)


@pytest.mark.parametrize("ends", [20260315, 46096], ids=["digits", "a spreadsheet's day"])
def test_an_end_that_was_misread_as_seconds_does_not_end_its_test(ends):
    rule = streamfdr.procedure(evidence="arms")
    first = arms(1000, 50, 55) | {"time": "2026-03-01"}
    with pytest.raises(streamfdr.StreamfdrError, match=f"`ends` is {ends}"):
        rule.look("a", **first, ends=ends)
    assert rule.look("a", **first, ends="2026-03-15").type == "threshold"


def test_an_estimate_is_weighed_as_the_arms_that_it_comes_from():
    def estimate(n, d):
        return {"id": "a", "estimate": d, "standard_error": 0.00322413, "n": n}

    with_arms = answered([FIRST, look(10_000, 500, 600)])[-1]
    small, later = answered([estimate(2, 1), estimate(199, 1), estimate(20_000, 0.01)])[1:]
    assert (small["p_value"], small["effect"], later["baseline"]) == (1, None, None)
    found = answered([estimate(2000, 0), estimate(20_000, 0.01) | {"share": 0.1}])[-1]
    for field in ("p_value", "low", "high", "n"):
        assert found[field] == pytest.approx(with_arms[field], rel=1e-4)
    tests = [estimate(20_000, 0.02), estimate(20_000, 0.02) | {"id": "b", "standard_error": 0}]
    assert answered([bundle(tests)])[0]["verdict"] == ["win", None]


@pytest.mark.parametrize(
    ("event", "reason", "words"),
    [
        ({"estimate": 1, "n": 500}, "missing_value", "no `standard_error`"),
        ({"estimate": 1, "standard_error": 1}, "missing_value", "no `n`"),
        ({"standard_error": 1, "n": 500}, "missing_value", "no `estimate`"),
        ({"estimate": 1, "standard_error": -1, "n": 500}, "invalid_value", "A standard error is"),
        ({"estimate": 1, "standard_error": 1, "n": 5000}, "invalid_value", "had `successes`"),
        (WIN | {"estimate": 1, "standard_error": 1}, "invalid_value", "only one form"),
        (WIN | {"ends": "soon"}, "invalid_value", "ISO 8601"),
        (WIN | {"better": "up"}, "invalid_value", "`high` or `low`"),
        (RETRACT | {"id": "b"}, "unknown_id", "no test"),
        (RETRACT | {"id": None}, "missing_value", "`id`"),
        (RETRACT | {"note": "x" * 5000}, "over_limit", "Shorten"),
    ],
)
def test_a_bad_event_names_its_cause(event, reason, words):
    [letter] = decide([FIRST, {"id": "a"} | event]).dead_letters
    assert (letter.reason, words in letter.message) == (reason, True)


def test_fields_that_only_share_a_name_with_an_estimates_are_left_alone():
    for extra in ({"n": "all"}, {"estimate": 0.3, "n": 7}):
        assert answered([FIRST | extra, WIN | extra]) == answered([FIRST, WIN])
    rows = [x | {"n": x["control"]["n"]} for x in (FIRST, WIN)]
    assert answered(rows, fields={"control": {"n": "n"}}) == answered([FIRST, WIN])


def means(m0, v0, m1, v1):
    control, treatment = {"mean": m0, "variance": v0}, {"mean": m1, "variance": v1}
    return {"type": "test", "control": control | {"n": 9000}, "treatment": treatment | {"n": 9000}}


@pytest.mark.parametrize(
    ("totals", "p_value"),
    [
        ((0.35, 0, 0.35000000000000003, 0), 1),
        ((9.99, 1e-25, 9.990000000000323, 2e-25), 1),  # summed one by one
        ((0.35, 0, 0.3499999940395355, 0), 1),  # in 32 bits
        ((2e-9, 4e-18, 2.1e-9, 4e-18), 0.0007992502453353257),
        ((1e9, 4, 1e9 + 0.1, 4), 0.0007992502453353257),
        ((9.99, 0, 10.99, 0), 0),
    ],
)
def test_rounding_is_no_effect(totals, p_value):
    [answer] = answered([means(*totals)], procedure="saffron")
    assert answer["p_value"] == pytest.approx(p_value, rel=1e-4, abs=1e-200)


def test_an_old_look_is_tested_but_is_not_the_latest():
    early, late = look(3000, 150, 151, day=2), look(5000, 250, 251, day=3)
    found = answered([FIRST, late, early, late, look(4000, 100, 300)])
    assert [x.get("reason") for x in found] == [None, None, "old_look", None, None]
    assert found[-1]["discovery"]
    found = answered([FIRST, late, early | {"day": 4}, late], **TIMED)
    assert [x.get("reason") for x in found] == [None, None, None, "old_look"]


@pytest.mark.parametrize("opening", [[FIRST, WIN], [WIN | {"final": True}]])
def test_later_looks_update_the_effect_and_nothing_else(opening):
    faded, turned = look(20_000, 1100, 1200), look(40_000, 2400, 2300)
    other, later = FIRST | {"id": "b"}, [faded, WIN, faded, turned, faded]
    result = decide([*opening, *later, other])
    *_, one, two, last = answers(result)
    assert (one["type"], one["effect"], one["n"]) == ("update", pytest.approx(0.005), 40_000)
    assert (one["discovery"], one.get("reason"), two["reason"]) == (False, None, "turned")
    assert len(result.duplicates) == 3
    assert last | {"offset": 0} == answered([*opening, other])[-1] | {"offset": 0}
    assert types([*opening, *later], emit="discoveries") == ["decision"]


def test_only_a_discovery_can_turn():
    events = [look(5000, 250, 251, final=True), look(9000, 460, 450)]
    assert "reason" not in answered(events)[-1]


def test_a_retraction_ends_an_open_test_and_silences_a_decided_one():
    assert types([FIRST, RETRACT, RETRACT, WIN]) == ["threshold", "retracted"]
    events = [FIRST, WIN, RETRACT | {"note": "bots"}, look(20_000, 1100, 1200), RETRACT]
    assert [x.get("note") for x in answered(events, emit="discoveries")] == [None, "bots"]
    assert types(events) == ["threshold", "decision", "retracted"]


@pytest.mark.parametrize("procedure", ["relay", "saffron", "saffron-lag", "saffron-minibatch"])
def test_a_p_value_can_be_retracted_and_changes_no_wealth(procedure):
    one, two = {"id": "a", "p_value": 1e-9}, {"id": "b", "p_value": 0.5}
    found = answers(driving.partition(procedure).step(records([one, RETRACT, RETRACT, two])))
    plain = answers(driving.partition(procedure).step(records([one, None, None, two])))
    assert (found.pop(1)["type"], found) == ("retracted", plain)


def test_a_test_that_is_no_longer_remembered_can_be_retracted():
    tests = [{"id": id, "p_value": 1e-9} for id in "abc"]
    result = driving.partition(dedup_window=2).step(records([*tests, RETRACT, tests[0], RETRACT]))
    assert [x["type"] for x in answers(result)][3:] == ["retracted", "decision", "retracted"]


def test_a_test_in_an_open_batch_is_retracted_after_its_decision():
    events = [{"id": "a", "p_value": 1e-9, "batch": 1}, RETRACT]
    events += [{"type": "close_batch", "batch": 1}, RETRACT]
    result = driving.partition("batch-bh").step(records(events))
    assert reasons(result) == ["conflicting_id"]
    assert [x["type"] for x in answers(result)] == ["decision", "retracted"]


def test_explain_shows_both_accounts():
    text = " ".join(partition().explain(records([FIRST])))
    assert text.count(f"a threshold of {HALF:.6g}") == 2
    assert "The account for harms" in text
