"""A bundle is decided as its tests would be, one to a record, and is answered in columns."""

import json
import math
import random

import msgspec
import pytest

from streamfdr.config.settings import FamilyField, Fields
from streamfdr.engine.state.seal import Switches
from streamfdr.events import MAX_BUNDLE_TESTS, MAX_OUTPUT_BYTES
from tests.engine.driving import (
    Driver,
    answers,
    bundle,
    outcome,
    partition,
    records,
    summed,
    unbundled,
)

TEAM = FamilyField("team")
NESTED = Fields(type="kind", id=("id", "team"), p_value="stats.p", time="at")
POLICIES = {
    "plain": {},
    "discoveries": {"emit": "discoveries", "family": "key"},
    "small window": {"dedup_window": 3, "passthrough": ("team", "note")},
    "forgetting": {"family": TEAM, "forget_after": 40, "fields": Fields(time="at")},
    "nested": {"fields": NESTED, "passthrough": ("stats",), "accept_bounds": True},
    "e-values": {"procedure": "e-lond", "fields": Fields(e_value="deadline")},
    "weights": {"procedure": "weighted-saffron"},
    "features": {"procedure": "contextual"},
    "feature fields": {"procedure": "contextual", "fields": Fields(features=("weight", "lag"))},
    "lags": {"procedure": "saffron-lag", "family": TEAM},
    "async": {"procedure": "saffron-async", "expire_after": 20, "fields": Fields(time="at")},
    "batches": {"procedure": "batch-bh", "family": TEAM, "passthrough": ("note",)},
    "timed batches": {"procedure": "batch-bh", "max_wait": 30, "fields": Fields(time="at")},
    "mini-batches": {"procedure": "saffron-minibatch", "family": "key"},
    "deadlines": {"procedure": "toad"},
    "arms": {"evidence": "arms"},
}
ODD = [None, "", "0.25", "<0.01", "NA", "é", "\ud800", "x" * 300, "x" * 2000, True, {"a": 1}]
ODD += [-1, 0, 2, 2**70, 1 + 1e-12, math.nan, math.inf, [0.5]]


def random_test(rng, number):
    p_value = rng.random() ** rng.choice([1, 30])
    test = {
        "id": rng.choice([number, str(number), f"t{number}", rng.randrange(number + 1)]),
        "p_value": rng.choice([p_value, p_value, 0.5]),
        "stats": {"p": p_value},
        "team": rng.choice("aab"),
        "note": rng.choice([1, "x", [1, 2]]),
        "weight": rng.choice([1, 2.5]),
        "features": [rng.random(), rng.choice([0.5, None, math.inf, "NA"])],
        "batch": number // 25,
        "lag": rng.choice([0, 1, 1, 2]),
        "deadline": number + 5,
        "at": 1.7e12 + number,
        "control": {"n": 900, "successes": 90},
        "treatment": {"n": 900, "successes": rng.randrange(60, 200)},
    }
    if rng.random() < 0.3:
        name, odd = rng.choice(list(test)), rng.choice(ODD)
        if name != "features" or odd is None:
            test[name] = odd
    return test


def random_stream(rng, settings):
    """Records that are mostly bundles, and for each the events that it stands for."""
    kind, number = settings.get("fields", Fields()).type, 0
    for _ in range(25):
        tests = [random_test(rng, number := number + 1) for _ in range(rng.choice([1, 2, 9, 30]))]
        if rng.random() < 0.3:
            other = {kind: rng.choice(["test", "start", "close_batch"])}
            yield tests[0] | other, [tests[0] | other]
            continue
        record = bundle(tests, kind)
        for name in rng.sample(["team", "weight", "batch", "lag"], 2):
            if not isinstance(shared := tests[0][name], list):
                record[name], tests = shared, [test | {name: shared} for test in tests]
        yield record, tests


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("seed", range(3))
def test_a_bundle_gives_what_its_tests_give_singly(name, seed):
    rng, settings = random.Random(seed), POLICIES[name]
    stream = list(random_stream(rng, settings))
    places = [
        (offset, None if events == [record] else index)
        for offset, (record, events) in enumerate(stream)
        for index in range(len(events))
    ]
    keys = [rng.choice([b"a", b"a", b"b", None]) for _ in stream]
    whole = records([record for record, _ in stream], keys=keys)
    singly = records([x for _, events in stream for x in events], keys=[keys[i] for i, _ in places])

    ours, theirs = partition(**settings), partition(**settings)
    found, expected = [ours.step(whole), ours.finish()], [theirs.step(singly), theirs.finish()]

    def by_place(rows):
        return sorted(rows, key=lambda row: (row["offset"], row.get("index", -1), row["type"]))

    def moved(answer):
        offset, index = places[answer["offset"]]
        if index is None:
            return answer | {"offset": offset}
        absent = {"batch": None} if "batch" in ours.procedure.reads else {}
        return absent | answer | {"offset": offset, "index": index}

    wanted = by_place(moved(x) for result in expected for x in answers(result))
    assert wanted
    assert by_place(x for result in found for x in unbundled(answers(result))) == wanted
    assert [(x.offset, x.index, x.reason) for x in found[0].rejections] == [
        (*places[x.offset], x.reason) for x in expected[0].rejections
    ]
    assert list(zip(found[0].duplicates, found[0].duplicate_indexes, strict=True)) == [
        places[offset] for offset in expected[0].duplicates
    ]

    # Neither the polls, nor a restore between them, show in what is written.
    cut, results = partition(**settings), []
    for first in range(0, len(whole), size := rng.choice([1, 3])):
        results.append(cut.step(whole[first : first + size]))
        cut = Driver.restore(cut.policy, 0, 1, cut.fields())
    assert summed([*results, cut.finish()]) == summed(found)
    assert cut.digest == ours.digest


def bundle_of(*p_values, **fields):
    ids = [f"t{number}" for number in range(len(p_values))]
    return {"type": "tests", "id": ids, "p_value": list(p_values)} | fields


def test_one_record_of_columns_answers_a_bundle():
    sent = records([bundle_of(0.0001, 0.5)], 7, keys=[b"k"], headers=[[("traceparent", b"1")]])
    result = partition().step(sent)
    [answer] = answers(result)
    thresholds, wealth = answer.pop("threshold"), answer.pop("wealth")
    assert answer == {
        "type": "decisions",
        "policy": "checkout",
        "epoch": 1,
        "procedure": "saffron",
        "guarantee": "fdr",
        "partition": 0,
        "offset": 7,
        "index": [0, 1],
        "id": ["t0", "t1"],
        "family": ["hypotheses"] * 2,
        "p_value": [0.0001, 0.5],
        "discovery": [True, False],
    }
    assert len(thresholds) == len(wealth) == 2
    assert (result.outputs.keys, result.outputs.headers) == ([b"k"], [[("traceparent", b"1")]])


def test_numbers_are_spelt_as_in_single_answers():
    """`audit` is quick only while the same answers have the same bytes."""
    values = [digits * 10.0**power for power in range(-320, 308, 3) for digits in (1, 1 / 3)]
    sent = records([{"type": "tests", "e_value": values}])
    [answer] = partition(procedure="e-lond").step(sent).outputs.values
    assert b'"e_value":%s,' % msgspec.json.encode(values) in answer


def test_a_bundle_of_repeats_leaves_its_neighbours_their_own_records():
    first, last = bundle_of(0.1, 0.2), bundle_of(0.1, 0.2, 0.3)
    sent = records([first, first, {"p_value": 0.4}, last], keys=[b"a", b"b", b"c", b"d"])
    result = partition().step(sent)
    assert result.outputs.keys == [b"a", b"c", b"d"]
    places = [(x["offset"], x.get("index")) for x in answers(result)]
    assert places == [(0, [0, 1]), (2, None), (3, [2])]


def test_emit_keeps_only_the_discoveries_and_writes_no_empty_record():
    sent = [bundle_of(0.5, 1e-9, 0.5), {"type": "tests", "p_value": [0.9]}]
    [answer] = answers(partition(emit="discoveries").step(records(sent)))
    assert (answer["index"], answer["id"]) == ([1], ["t1"])


def test_the_bad_tests_become_one_dead_letter_that_can_be_mended_and_resent():
    sent = bundle_of(0.1, 7, 0.2, None, 0.3, 0.1, site="x", meta={"n": [1, 2, 3, 4, 5, 6]})
    sent["id"][4:] = ["t0", "t0"]
    result = (driver := partition()).step(records([sent], keys=[b"k"]))
    assert answers(result)[0]["index"] == [0, 2]
    assert result.duplicate_indexes == [5]
    [letter] = result.dead_letters
    assert json.loads(letter.value) == {
        "type": "tests",
        "id": ["t1", "t3", "t0"],
        "p_value": [7, None, 0.3],
        "site": "x",
        "meta": {"n": [2, 4, 5]},
    }
    headers = dict(letter.headers)
    assert (letter.key, headers["streamfdr.reason"]) == (b"k", b"invalid_value")
    assert letter.message.startswith("The bundle's test at index 1, the first of 3 bad ones: `p_")
    assert json.loads(headers["streamfdr.tests"]) == {
        "invalid_value": [1],
        "missing_value": [3],
        "conflicting_id": [4],
    }
    mended = json.loads(letter.value) | {"p_value": [0.7, 0.8, 0.1]}
    assert answers(driver.step(records([mended], 1)))[0]["id"] == ["t1", "t3"]


@pytest.mark.parametrize(
    ("record", "settings", "reason", "words"),
    [
        (bundle_of(0.1, 0.2, id=["a"]), {}, "invalid_value", "`id` is a list of 1, but `p_value`"),
        (bundle_of(p_value=0.1), {}, "invalid_value", "send a list"),
        ({"type": "tests", "pvalue": [0.1]}, {}, "missing_value", 'it has "pvalue"'),
        ({"type": "tests", "p_value": [0] * (MAX_BUNDLE_TESTS + 1)}, {}, "over_limit", "100,001"),
        (
            {"type": "tests", "p_value": [0] * 5000, "note": "x" * 10_000},
            {"passthrough": ("note",)},
            "over_limit",
            "32 MiB",
        ),
        (
            bundle_of(0.1, 0.2, features=[1, 2]),
            {"procedure": "contextual"},
            "invalid_value",
            "lists",
        ),
        (
            bundle_of(0.1, 0.2, features=[[1]]),
            {"procedure": "contextual"},
            "invalid_value",
            "a list",
        ),
        (
            bundle_of(0.1, batch=1, close_batch="soon"),
            {"procedure": "batch-bh"},
            "invalid_value",
            "true or false",
        ),
    ],
)
def test_a_bundle_with_no_usable_test_is_a_dead_letter_as_it_stands(
    record, settings, reason, words
):
    letter = outcome(record, **settings)
    assert (letter.reason, json.loads(letter.value)) == (reason, record)
    assert words in letter.message


def test_an_empty_bundle_is_skipped():
    result = partition().step(records([bundle_of()]))
    assert not result.outputs.values + result.dead_letters + result.duplicates


def test_a_bundle_may_lack_the_time_as_its_tests_may():
    tests = [{"id": 1, "p_value": 0.1}, {"id": 2, "p_value": 1e-9}]
    whole, singly = (
        partition(fields=Fields(time="at")).step(records(x)) for x in ([bundle(tests)], tests)
    )
    thresholds = [x["threshold"] for x in unbundled(answers(whole))]
    assert (len(thresholds), thresholds) == (2, [x["threshold"] for x in answers(singly)])


def test_a_list_that_is_not_read_may_have_any_length():
    sent = bundle_of(0.1, 0.2, tags=["a", "b", "c"], other=[1])
    assert outcome(sent, passthrough=("tags",))["data"] == [{"tags": ["a", "b", "c"]}] * 2


def test_a_path_leads_through_an_object_of_columns_or_a_column_of_objects():
    fields = Fields(p_value="stats.p")
    for stats in ({"p": [0.1, 0.2]}, [{"p": 0.1}, {"p": 0.2}]):
        assert outcome({"type": "tests", "stats": stats}, fields=fields)["p_value"] == [0.1, 0.2]


def test_treatments_can_share_a_control():
    control, treatments = {"n": 900, "successes": 90}, {"n": 900, "successes": [90, 200]}
    answer = outcome(
        {"type": "tests", "control": control, "treatment": treatments}, evidence="arms"
    )
    assert answer["discovery"] == [False, True]
    assert answer["effect"] == pytest.approx([0, 110 / 900])


def test_a_bundle_can_be_a_whole_batch_of_each_family():
    sent = bundle_of(0.001, 0.5, "oops", 0.002, batch="day", team=["a", "b", "c", "a"])
    closers = [{"type": "close_batch", "batch": "day", "team": team} for team in "abc"]
    driver, other = (partition("batch-bh", family=TEAM) for _ in range(2))
    [answer] = answers(driver.step(records([sent | {"close_batch": True}])))
    waited = answers(other.step(records([sent, *closers])))
    assert [x["index"] for x in waited] == [[0, 3], [1]]
    assert list(unbundled([answer])) == list(unbundled(waited))
    assert dict(driver.fields()) == dict(other.fields())


def test_a_whole_batch_with_no_key_has_one_rejection_for_each_test():
    sent = bundle_of(0.1, 0.2, batch="day", close_batch=True)
    result = partition("batch-bh", family="key").step(records([sent]))
    assert [(x.index, x.reason) for x in result.rejections] == [
        (0, "missing_family"),
        (1, "missing_family"),
    ]


def test_tests_that_expire_during_a_bundle_do_not_divide_its_answer():
    driver = partition("saffron-async", expire_after=5000, fields=Fields(time="at"))
    sent = [{"type": "start", "id": "open", "at": 100}, bundle_of(0.1, 0.2, at=[101, 109])]
    found = answers(driver.step(records(sent)))
    assert [answer["type"] for answer in found] == ["threshold", "expired", "decisions"]


@pytest.mark.parametrize("procedure", ["relay", "saffron-async"])
def test_a_long_step_does_not_divide_a_bundles_answer(procedure):
    sent = [{"type": "start", "id": "open"}] + [{"type": "tests", "p_value": [0.5] * 1500}] * 7
    _, *found = answers(partition(procedure).step(records(sent)))
    assert [answer["index"] for answer in found] == [list(range(1500))] * 7


def test_an_answer_too_large_for_one_record_spans_several():
    count, key = 30_000, b"k" * 500
    sent = {"type": "tests", "p_value": [0.123456789] * count}
    result = partition().step(records([sent], keys=[key]))
    assert len(result.outputs.values) > 1
    assert max(map(len, result.outputs.values)) + len(key) <= MAX_OUTPUT_BYTES
    assert [x for answer in answers(result) for x in answer["index"]] == list(range(count))


@pytest.mark.parametrize(
    ("settings", "fields"),
    [
        ({"family": TEAM, "limits": {"families": 2}}, {"team": ["a", "b", "c"]}),
        ({"procedure": "batch-bh", "limits": {"batched_tests": 3}}, {}),
    ],
)
def test_a_limit_stops_before_a_bundle_and_never_inside_it(settings, fields):
    first = {"id": "first", "p_value": 0.1, "team": "a", "batch": 1}
    sent = records([first, bundle_of(0.1, 0.2, 0.3, batch=1, **fields)])
    stopped, before = partition(**settings), partition(**settings)
    result = stopped.step(sent)
    assert (result.stop.offset, result.postponed) == (1, 0)
    assert "a bundle brings" in result.stop.message
    assert summed([result]) == summed([before.step(sent[:1])])
    assert dict(stopped.fields()) == dict(before.fields())

    [(name, limit)] = settings["limits"].items()
    roomy = partition(**settings | {"limits": {name: limit + 1}})
    assert not roomy.step(sent).stop
    assert not roomy.step(records([json.loads(sent.values[1])], 2)).stop  # repeats need no room


def test_steps_and_transactions_are_bounded_in_tests():
    sent = records([{"type": "tests", "p_value": [0.5] * 2400}] * 9)
    assert [len(x.values) for x in partition().pipeline.steps(sent)] == [16_800, 4800]
    result = partition().step(sent, 4000)
    assert (len(result.outputs.values), result.postponed) == (2, 7)


def test_bundles_that_the_first_rules_refused_replay_as_dead_letters():
    driver = partition()
    driver.version.switches = Switches(1, 1)
    sent = records([bundle_of(0.1), bundle_of(0.2)])
    [letter] = driver.step(sent[:1]).dead_letters
    assert (letter.reason, letter.value) == ("unsupported_type", sent.values[0])
    assert answers(driver.step(sent[1:]))[0]["p_value"] == [0.2]
