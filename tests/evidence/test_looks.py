"""What a partition answers to events with arms."""

import random

import pytest
from scipy import stats

from streamfdr.errors import ConfigError
from tests.engine.driving import (
    Driver,
    answers,
    bundle,
    outcome,
    reasons,
    records,
    summed,
    unbundled,
)
from tests.evidence.events import answered, arms, decide, look, partition, policy, random_events

FIRST, WIN, FLAT = look(1000, 50, 55), look(10_000, 500, 700), look(5000, 250, 251)
STEADY = {"procedure": "steady-async"}
MEANS = {"n": 5000, "mean": 0.05, "variance": 0.0475}


LATER = (b"update", b"retracted", b"old_look", b"design_differs")


def types(events, **settings):
    return [answer["type"] for answer in answered(events, **settings)]


@pytest.mark.parametrize(
    ("plan", "p_value", "low", "one_sided", "kind"),
    [
        ({}, 0.0418450, -0.00268028, 0.0209550, "progress"),
        ({"planned": 40_000}, 0.213755, -0.00401079, 0.107029, "progress"),
        ({"planned": 20_000}, 0.00240586, 0.000190460, 0.00120293, "decision"),
    ],
)
def test_spot_values(plan, p_value, low, one_sided, kind):
    events = [FIRST | plan | {"share": 0.5}, look(10_000, 500, 600)]
    started, second = answered(events, **STEADY)
    assert started["type"] == "threshold"
    assert started["threshold"] == pytest.approx(0.00293238, rel=5e-6)
    assert second["type"] == kind
    assert second.get("discovery") is (True if kind == "decision" else None)
    assert second["threshold"] == started["threshold"]
    assert second["p_value"] == pytest.approx(p_value, rel=5e-6)
    assert second["effect"] == pytest.approx(0.01)
    assert second["low"] == pytest.approx(low, rel=5e-6)
    assert second["high"] == pytest.approx(0.02 - low, rel=5e-6)
    assert answered(events, side="high", **STEADY)[1]["p_value"] == pytest.approx(
        one_sided, rel=5e-6
    )


def test_a_test_is_decided_once_however_late_or_often_its_looks_come():
    result = decide([FIRST, FIRST, FLAT, look(500, 1, 99), FLAT, WIN, WIN, FLAT])
    assert [x["type"] for x in answers(result)] == ["threshold", "progress", "progress", "decision"]
    assert result.duplicates == [1, 3, 6, 7]
    assert not result.dead_letters


def test_progress_changes_no_threshold_and_no_wealth():
    other = FIRST | {"id": "b"}
    with_looks, without = answered([FIRST, FLAT, FLAT, other]), answered([FIRST, other])
    assert with_looks[1]["wealth"] == with_looks[0]["wealth"]
    assert with_looks[-1]["threshold"] == without[-1]["threshold"]


def test_a_first_look_decides_nothing_so_that_its_siblings_can_start():
    assert types([WIN]) == ["threshold"]
    assert types([{"type": "start", "id": "a"}, WIN]) == ["threshold", "progress"]
    assert types([WIN | {"final": True}]) == ["decision"]
    assert types([WIN | {"planned": 20_000}]) == ["decision"]


@pytest.mark.parametrize("final", [True, "TRUE", "t", 1])
def test_final_ends_a_test_with_no_discovery(final):
    last = answered([FIRST, FLAT | {"final": final}])[-1]
    assert (last["type"], last["discovery"]) == ("decision", False)
    assert last["low"] < 0 < last["high"]


def test_only_the_first_looks_options_count():
    later = {"planned": 10_000, "side": "low", "share": 0.1}
    result = decide([FIRST, FLAT | later, WIN | later])
    first, *rest = answered([FIRST, FLAT, WIN])
    assert answers(result) == [first, *(x | {"reason": "design_differs"} for x in rest)]
    [warning] = result.warnings
    assert 'Test "a" has a look whose `planned`' in warning


@pytest.mark.parametrize(
    ("side", "win", "harm"), [("both", True, True), ("high", True, False), ("low", False, True)]
)
def test_sides(side, win, harm):
    for later, expected in [(WIN, win), (look(10_000, 700, 500), harm)]:
        assert answered([FIRST, later], side=side)[-1].get("discovery", False) is expected
        assert answered([FIRST | {"side": side}, later])[-1].get("discovery", False) is expected


def test_small_or_constant_arms_give_no_estimate():
    for later in [look(99, 0, 99), look(5000, 0, 0)]:
        answer = answered([look(0, 0, 0), later])[-1]
        assert (answer["type"], answer["p_value"]) == ("progress", 1)
        assert (answer["effect"], answer["low"], answer["high"]) == (None, None, None)


def test_a_wrong_split_cancels_a_test_and_keeps_its_charge():
    skewed = WIN | {"treatment": {"n": 9000, "successes": 700}, "share": 0.5}
    started, cancelled = answered([FIRST | {"share": 0.5}, skewed, WIN])
    assert (cancelled["type"], cancelled["reason"]) == ("cancelled", "sample_ratio")
    assert cancelled["wealth"] == started["wealth"]
    assert "effect" not in cancelled
    assert types([skewed | {"final": True}]) == ["threshold", "cancelled"]
    assert reasons(decide([skewed | {"type": "test"}])) == ["sample_ratio"]
    assert "reason" not in answered([FIRST, {"type": "cancel", "id": "a"}])[-1]


@pytest.mark.parametrize("procedure", ["steady-async", "saffron", "saffron-minibatch", "batch-bh"])
def test_a_plain_test_has_a_one_look_p_value_under_any_rule(procedure):
    before = partition(procedure=procedure)
    early = before.step(records([arms(10_000, 500, 600, type="test", batch=1)]))
    [answer] = answers(early) + answers(Driver(before.policy, 0, 1, before.fields()).finish())
    assert answer["p_value"] == pytest.approx(0.00192469, rel=5e-6)
    reach = stats.norm.isf(answer["threshold"] / 2) * 0.00322413
    assert answer["high"] - answer["effect"] == pytest.approx(reach, rel=5e-6)


def test_a_result_has_a_one_look_p_value_only_if_there_was_no_look():
    result = look(10_000, 500, 600, type="result")
    unseen = answered([{"type": "start", "id": "a"}, result], **STEADY)[-1]
    seen = answered([FIRST, result], **STEADY)[-1]
    assert unseen["p_value"] == pytest.approx(0.00192469, rel=5e-6)
    assert (seen["type"], seen["p_value"]) == ("decision", pytest.approx(0.0418450, rel=5e-6))
    assert reasons(decide([result])) == ["unknown_id"]


def test_flat_fields_with_no_type_are_looks():
    fields = {
        arm: {"n": f"n_{arm[0]}", "successes": f"s_{arm[0]}"} for arm in ("control", "treatment")
    }
    rows = [
        {"id": "a", "n_c": 1000, "s_c": 50, "n_t": 1000.0, "s_t": 55},
        {"id": "a", "n_c": "10000", "s_c": "500", "n_t": "1e4", "s_t": "700", "planned": ""},
    ]
    assert answered(rows, fields=fields) == answered([FIRST, WIN])


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        ({"id": None}, "missing_value", "`id` is null"),
        ({"control": None}, "missing_value", "no `control.n`"),
        ({"control": {"n": 10}}, "missing_value", "control has no `successes` or `mean`"),
        ({"treatment": {"n": 9, "mean": 1}}, "missing_value", "a `mean` but no `variance`"),
        ({"control": {"n": 10, "successes": 11}}, "invalid_value", "11 successes among 10"),
        ({"control": {"n": -1, "successes": 0}}, "invalid_value", "`control.n` is -1"),
        ({"control": {"n": 100, "successes": 0.05}}, "invalid_value", "a whole number"),
        ({"control": {"n": True, "successes": 0}}, "invalid_value", "`control.n` is true"),
        ({"control": MEANS | {"variance": -1}}, "invalid_value", "A variance is"),
        ({"control": MEANS | {"mean": 1e200}}, "invalid_value", "A mean is"),
        ({"control": MEANS | {"mean": float("nan")}}, "invalid_value", "A mean is"),
        ({"control": MEANS | {"successes": 250}}, "invalid_value", "only one form"),
        ({"control": MEANS}, "invalid_value", "the same form"),
        ({"control": MEANS, "treatment": MEANS}, "invalid_value", "first look had `successes`"),
        ({"share": 50}, "invalid_value", "A share is"),
        ({"planned": 0}, "invalid_value", "A planned size is"),
        ({"side": "up"}, "invalid_value", "`both`, `high` or `low`"),
        ({"final": "soon"}, "invalid_value", "true or false"),
        ({"type": "test"}, "conflicting_id", "has started"),
    ],
)
def test_a_bad_look_is_a_dead_letter_that_names_its_cause(change, reason, words):
    result = decide([FIRST, FLAT | change, WIN])
    [letter] = result.dead_letters
    assert letter.reason == reason
    assert words in letter.message
    assert answers(result) == answered([FIRST, {"type": "tick"}, WIN])


def test_a_look_needs_arms_and_an_async_rule():
    letter = outcome(FIRST, "steady-async")
    assert letter.reason == "unsupported_type"
    assert "evidence: arms" in letter.message
    assert reasons(decide([FIRST], procedure="saffron")) == ["unsupported_type"]


def test_steady_async_discards_nothing():
    rules = policy(alpha=0.1, **STEADY).rules
    assert (rules.procedure, rules.params["tau"], rules.params["lambda"]) == (
        "steady-async",
        1,
        0.1,
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"procedure": "addis-async"}, "void the guarantee. Set `tau` to 1"),
        (STEADY | {"params": {"tau": 0.5}}, "void the guarantee. Set `tau` to 1"),
        ({"procedure": "addis", "params": {"tau": 0.8}}, "charged too seldom"),
        ({"procedure": "e-lond"}, "takes e-values"),
        ({"dedup_window": 0}, "start its test again"),
        ({"fields": {"p_value": "p"}}, "only without `evidence: arms`"),
        ({"fields": {"control": {"n": "n"}, "treatment": {"n": "n"}}}, "both read from `n`"),
        ({"evidence": "values", "procedure": "saffron", "side": "high"}, "has no sign"),
        ({"evidence": "values", "procedure": "lond", "fields": {"final": "x"}}, "only with `ev"),
    ],
)
def test_refused_settings(settings, words):
    with pytest.raises(ConfigError, match=words):
        policy(**settings)


def test_a_look_that_would_start_a_test_counts_against_the_limit():
    result = decide([FIRST, FLAT, FIRST | {"id": "b"}], limits={"open_tests": 1})
    assert result.stop.offset == 2


def test_state_does_not_grow_with_looks():
    driver = partition()
    driver.step(records([FIRST]))
    before = dict(driver.fields())
    driver.step(records([look(n, n // 20, n // 20) for n in range(2000, 900_000, 1000)], first=1))
    assert [name for name, _ in driver.changes()] == [b"partition", b"design:0"]
    assert before.keys() == {b"partition", b"family:in", b"open:0", b"design:0"}
    driver.step(records([WIN], first=1000))
    assert dict(driver.fields()).keys() == {b"partition", b"family:in", b"ids:0", b"ended:0"}


def test_the_digest_covers_effects():
    """The two have the same p-values and thresholds."""
    digests = set()
    for later in [look(5000, 250, 300), look(5000, 300, 250)]:
        driver = partition()
        driver.step(records([FIRST, later]))
        digests.add(driver.digest)
    assert len(digests) == 2


@pytest.mark.parametrize(
    "settings",
    [
        {},
        STEADY,
        {"family": {"field": "team"}, "shares": {"a": 0.5, "*": 0.5}, "better": "low"},
        {"procedure": "saffron-async", "dedup_window": 5, "passthrough": ["team"]},
        {"family": {"field": "team"}, "expire_after": "60ms", "forget_after": "12ms"},
    ],
)
def test_neither_chunks_nor_restarts_change_an_answer(settings):
    rng = random.Random(1)
    events = random_events(rng, 1500)
    stream = records(events, timestamps=list(range(len(events))))
    whole = partition(**settings)
    expected = summed([whole.step(stream)])
    for kind in (b"threshold", b"progress", b'"discovery":true', b"sample_ratio", *LATER):
        assert any(kind in value for value, _, _ in expected["answers"])

    driver, results, saved, done = partition(**settings), [], {}, 0
    while done < len(events):
        size = rng.choice([1, 2, 7, 60])
        results.append(driver.step(stream[done : done + size]))
        done += size
        if rng.random() < 0.5:
            saved = {k: v for k, v in (saved | dict(driver.changes())).items() if v is not None}
            driver = Driver.restore(driver.policy, 0, 1, saved.items())
    assert summed(results) == expected
    assert dict(driver.fields()) == dict(whole.fields())


@pytest.mark.parametrize("settings", [{}, STEADY, {"dedup_window": 3}, {"expire_after": "40ms"}])
def test_looks_in_runs_are_answered_and_saved_as_they_are_one_at_a_time(settings, monkeypatch):
    events = random_events(random.Random(2), 900)
    monkeypatch.setattr("streamfdr.engine.step._QUEUE", 70)
    stream, seen = records(events, timestamps=list(range(len(events)))), []
    for few in (1, len(events)):
        monkeypatch.setattr("streamfdr.engine.processors.looks.FEW_LOOKS", few)
        driver = partition(**settings)
        steps = [(driver.step(stream[x : x + 150]), driver.changes()) for x in range(0, 900, 150)]
        seen.append([(summed([result]), result.warnings, dict(saved)) for result, saved in steps])
    assert seen[0] == seen[1]


def test_a_bundle_of_estimates_is_read_as_columns_and_answered_as_its_tests(monkeypatch):
    estimates = [{"id": x, "estimate": x / 10, "standard_error": 0.1, "n": 900} for x in range(6)]
    tests = [x | {"type": "test"} for x in estimates]
    tests[2]["side"] = "low"
    expected = [(x["p_value"], x["threshold"], x["low"]) for x in answered(tests)]
    monkeypatch.setattr("streamfdr.codec.decoding.bundles.general.read", None)
    found = unbundled(answered([bundle(tests)]))
    assert [(x["p_value"], x["threshold"], x["low"]) for x in found] == expected
