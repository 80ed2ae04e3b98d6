"""The shape and the size of answers and dead letters; the digest, warnings and gauges."""

import msgspec
import pytest

from streamfdr.config.settings import FamilyField
from streamfdr.engine.partition import warm_up
from streamfdr.events import MAX_OUTPUT_BYTES, Answer
from tests.engine.driving import Driver, answers, outcome, partition, policy, reasons, records


def test_a_decision():
    headers = [("traceparent", b"\xff"), ("tracestate", None)]
    chunk = records([{"id": "t-1", "p_value": 0.003}], first=17, keys=[b"k"], headers=[headers])
    result = Driver(policy(), 2, 1).step(chunk)
    assert answers(result) == [
        {
            "type": "decision",
            "id": "t-1",
            "policy": "checkout",
            "family": "hypotheses",
            "epoch": 1,
            "p_value": 0.003,
            "threshold": pytest.approx(0.0054686270725, rel=1e-9),
            "discovery": True,
            "wealth": pytest.approx(0.05),
            "procedure": "saffron",
            "guarantee": "fdr",
            "partition": 2,
            "offset": 17,
        }
    ]
    assert (result.outputs.keys, result.outputs.headers) == ([b"k"], [headers])
    assert (result.values.tolist(), result.discoveries) == ([0.003], 1)
    assert msgspec.json.decode(result.outputs.values[0], type=Answer).offset == 17


def test_the_fields_that_only_some_answers_have():
    common = set(outcome({"p_value": 0.5}))
    assert set(outcome({"e_value": 2}, "e-lond")) ^ common == {"p_value", "e_value"}
    assert outcome({"p_value": 0.5, "weight": 2}, "steady")["weight"] == 2
    assert outcome({"p_value": 0.5, "weight": 2}, "weighted-saffron")["weight"] == 1  # as used
    assert set(outcome({"p_value": 0.5, "batch": "a"}, "saffron-minibatch")) ^ common == {"batch"}

    events = [{"type": "start", "id": 1}, {"type": "cancel", "id": 1, "p_value": 0.0}]
    result = partition("saffron-async").step(records(events))
    started, cancelled = answers(result)
    assert common ^ set(started) == {"p_value", "discovery"}
    assert common ^ set(cancelled) == {"p_value"} and cancelled["discovery"] is False
    assert len(result.values) == 0

    events = [{"p_value": 0.5, "batch": "a"}, {"type": "close_batch", "batch": "a"}]
    [batched] = answers(partition("batch-bh").step(records(events)))
    assert set(batched) ^ common == {"batch", "batch_level"}
    assert batched["batch_level"] == pytest.approx(0.05 * 0.4374901658)


def test_a_late_answer_has_its_own_records_key_headers_and_data():
    chosen = policy("saffron-async", expire_after=10, passthrough=("owner",))
    subject = Driver(chosen, 0, 1)
    start = {"type": "start", "id": 1, "owner": "ann"}
    subject.step(records([start], 5, [b"\xff"], [[("traceparent", b"1")]], [100]))
    subject = Driver.restore(chosen, 0, 1, subject.fields())
    assert (subject.next_due(), subject.gauges(0).oldest_open) == (110, 100)
    result = subject.step(records([{"type": "tick"}], 6, timestamps=[110]))
    [expired] = answers(result)
    assert (expired["type"], expired["offset"], expired["data"]) == ("expired", 5, {"owner": "ann"})
    assert (result.outputs.keys, result.outputs.headers) == ([b"\xff"], [[("traceparent", b"1")]])
    assert subject.next_due() is None


def test_a_dead_letter():
    chunk = records([b"\xff?"], first=9, keys=[b"k"], headers=[[("traceparent", b"1")]])
    [letter] = Driver(policy(), 2, 3).step(chunk).dead_letters
    assert (letter.value, letter.key) == (b"\xff?", b"k")
    assert letter.headers == [
        ("traceparent", b"1"),
        ("streamfdr.policy", b"checkout"),
        ("streamfdr.reason", b"malformed"),
        ("streamfdr.message", letter.message.encode()),
        ("streamfdr.topic", b"hypotheses"),
        ("streamfdr.partition", b"2"),
        ("streamfdr.offset", b"9"),
        ("streamfdr.epoch", b"1"),
    ]


def size(value, key, headers):
    return len(value) + len(key or b"") + sum(len(n.encode()) + len(v) for n, v in headers or ())


@pytest.mark.parametrize("place", ["key", "header", "headers", "data"])
@pytest.mark.parametrize(("bulk", "fits"), [(895_000, True), (900_000, False)])
def test_no_output_passes_the_limit(place, bulk, fits):
    event = {"p_value": 0.9, "note": "x" * bulk if place == "data" else ""}
    key = b"k" * bulk if place == "key" else None
    headers = {"header": [("h", b"v" * bulk)], "headers": [("é" * 20, b"")] * (bulk // 50)}.get(
        place
    )
    subject = partition(passthrough=("note",))
    result = subject.step(records([event], keys=[key], headers=[headers]))
    if fits:
        assert size(result.outputs.values[0], key, headers) <= MAX_OUTPUT_BYTES
        return
    [letter] = result.dead_letters
    assert letter.reason == "over_limit" and subject.gauges(0).families == 0
    assert size(letter.value, letter.key, letter.headers) <= MAX_OUTPUT_BYTES
    assert letter.headers[-1][0] == "streamfdr.truncated"
    assert letter.value.startswith(b'{"p_value": 0.9')


def test_the_digest_differs_when_the_answers_do():
    def digest(events, first=0, **settings):
        subject = partition(**settings)
        subject.step(records(events, first))
        return subject.digest

    test = [{"p_value": 0.5}]
    digests = [digest([]), digest(test), digest(test, 1), digest(test, alpha=0.1)]
    digests += [digest([{"p_value": 0.6}]), digest([b"?"]), digest([b"?"], 1), digest([{}])]
    assert len(set(digests)) == len(digests)


def test_each_warning_is_given_once():
    subject = partition()
    events = [{"p_value": 0.5, "batch": "a"}, {"p_value": 0.5, "lag": 1}] * 2
    first = subject.step(records(events))
    assert sorted(warning.split("`")[1] for warning in first.warnings) == ["batch", "lag"]
    assert len(answers(first)) == 4
    assert subject.step(records(events)).warnings == []
    assert partition(family=FamilyField("batch")).step(records(events[:1])).warnings == []
    assert partition("saffron-minibatch").step(records(events[:1])).warnings == []


def test_a_stream_with_no_large_p_values_draws_a_warning():
    small, mixed = [{"p_value": 0.04}], [{"p_value": 0.001}] * 49 + [{"p_value": 0.8}]
    filtered = partition()
    assert filtered.step(records(small * 99)).warnings == []
    [warning] = filtered.step(records(small)).warnings
    assert "send every test" in warning
    assert filtered.step(records(small * 5000)).warnings == []

    sound = partition()
    assert sound.step(records(mixed * 100)).warnings == []
    assert len(sound.step(records(small * 4000)).warnings) == 1
    assert partition("e-lond").step(records([{"e_value": 0.1}] * 200)).warnings == []


def test_gauges_show_the_worst_family():
    subject = partition(family="key")
    fresh = subject.gauges(2)
    assert (fresh.wealth, fresh.families, fresh.family_wealth) == (pytest.approx(0.025), 0, {})
    events = [{"p_value": p} for p in (0.0, 0.4, 0.9)]
    a, b, c = answers(subject.step(records(events, keys=[b"a", b"b", b"c"])))
    gauges = subject.gauges(2)
    assert (gauges.wealth, gauges.families) == (c["wealth"], 3)
    assert gauges.family_wealth == {"a": a["wealth"], "b": b["wealth"]}
    assert gauges.fdp_estimate == pytest.approx(c["threshold"] / 0.5)
    [again] = answers(subject.step(records(events[:1], keys=[b"c"])))
    assert gauges.next_threshold == again["threshold"]


def test_explain_allows_for_timeouts_that_fire_first():
    subject = partition("saffron", forget_after=10)
    subject.step(records([{"p_value": 0.0}], timestamps=[0]))
    soon, late = (records([{"p_value": 0.5}], timestamps=[time]) for time in (9, 10))
    assert subject.explain(late) == partition().explain(late) != subject.explain(soon)
    assert "hypotheses" in subject.explain(soon)[0] and len(subject.explain(soon)) > 1


@pytest.mark.parametrize(
    "procedure",
    ["saffron", "addis-async", "saffron-minibatch", "batch-bh", "toad", "contextual"],
)
def test_after_warm_up_no_step_compiles(procedure, monkeypatch):
    from numba.core import event

    monkeypatch.setattr("streamfdr.procedures.kernel.run_plain", None)
    warm_up(policy(procedure))
    test = {"p_value": 0.01, "batch": "a", "features": [1.0, 2.0]}
    events = [
        test | {"id": 1},
        test | {"id": 2, "type": "start"},
        test | {"id": 2, "type": "result"},
    ]
    with event.install_recorder("numba:compiler_lock") as recorder:
        subject = partition(procedure)
        first = subject.step(records(events))
        subject.step(records([test, test, {"type": "close_batch", "batch": "a"}, test | {"id": 1}]))
        Driver.restore(policy(procedure), 0, 1, subject.fields()).gauges(1)
    assert recorder.buffer == []
    assert set(reasons(first)) <= {"unsupported_type"}


@pytest.mark.parametrize("procedure", ["steady-async", "batch-bh", "e-lond", "decay-lord"])
def test_structured_results_equal_the_json_that_is_written(procedure):
    test = {"id": "a", "p_value": 1e-6, "e_value": 1e6, "batch": "b", "team": "x"}
    events = [test, {"type": "close_batch", "batch": "b"}]
    events += [{"type": kind, "id": "c"} for kind in ("start", "cancel")]
    subject = partition(procedure, passthrough=("team",))
    result = subject.step(records(events))
    written = [msgspec.json.decode(line, type=Answer) for line in result.outputs.values]
    assert written
    assert list(subject.pipeline.rows(result)) == written
