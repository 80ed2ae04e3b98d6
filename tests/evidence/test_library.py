"""Looks in the library, against a partition."""

import random

import numpy as np
import pytest

import streamfdr
from streamfdr.procedures.experiments import Look
from tests.engine.driving import answers
from tests.evidence.events import arms, decide, random_events

FIRST, WIN = arms(1000, 50, 55), arms(10_000, 500, 700)


def as_look(answer):
    return Look(**{field: answer[field] for field in Look._fields if field in answer})


@pytest.mark.parametrize("procedure", ["relay", "steady-async"])
@pytest.mark.parametrize("side", ["both", "low"])
def test_the_library_gives_a_partitions_bits_through_saves(side, procedure):
    rng = random.Random(2)
    events = [
        {k: v for k, v in x.items() if k != "team" and (k != "batch" or procedure == "relay")}
        for x in random_events(rng, 700)
        if x.get("type") in (None, "retract") and x.get("planned") != "9000"
    ]
    result = decide(events, side=side, procedure=procedure)
    expected = {answer["offset"]: as_look(answer) for answer in answers(result)}
    expected |= dict.fromkeys(result.duplicates, Look("duplicate"))
    expected |= {letter.offset: letter.reason for letter in result.dead_letters}

    rule, found = streamfdr.procedure(procedure, evidence="arms", side=side), {}
    for offset, event in enumerate(events):
        try:
            found[offset] = rule.retract(event["id"]) if "type" in event else rule.look(**event)
        except streamfdr.StreamfdrError as error:
            found[offset] = error.reason
        if offset % 25 == 0:
            rule = streamfdr.restore(rule.save())
    assert found == expected
    kinds = {getattr(x, "type", x) for x in found.values()}
    assert kinds >= {"threshold", "progress", "decision", "cancelled", "update", "retracted"}
    assert kinds >= {"duplicate", "invalid_value"}


def test_one_look_gives_a_partitions_bits():
    [answer] = answers(decide([WIN], procedure="saffron"))
    rule = streamfdr.procedure("saffron", evidence="arms")
    with pytest.raises(streamfdr.StreamfdrError, match="too far from the `share`"):
        rule.test_arms(**WIN, share=0.4)
    assert rule.test_arms(**WIN) == as_look(answer)


def test_a_test_that_has_had_looks_takes_no_p_value_but_can_be_cancelled():
    rule = streamfdr.procedure("steady-async", evidence="arms")
    rule.start("a")
    assert rule.look("a", **FIRST).type == "progress"
    with pytest.raises(streamfdr.StreamfdrError, match="final=True"):
        rule.result("a", 1e-9)
    rule.cancel("a")
    assert rule.look("a", **WIN).type == "duplicate"


def test_numpy_numbers_are_numbers():
    rule = streamfdr.procedure("steady-async", evidence="arms")
    arm = {"n": np.int64(1000), "successes": np.float32(50)}
    assert rule.look(np.int64(1), arm, arm, final=np.True_).type == "decision"


@pytest.mark.parametrize(
    "change",
    [
        {"control": (1000, 50)},
        {"control": {"n": 10, "successes": 11}},
        {"control": {"n": 10.5, "successes": 1}},
        {"treatment": {"n": 1000, "mean": 0.1}},
        {"share": 1},
        {"side": "up"},
        {"final": "no"},
        {"weight": 0},
    ],
)
def test_a_bad_look_changes_nothing(change):
    rule = streamfdr.procedure("steady-async", evidence="arms")
    before = rule.save()
    with pytest.raises(streamfdr.StreamfdrError):
        rule.look("a", **FIRST | change)
    assert rule.save() == before


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: streamfdr.procedure("addis-async", evidence="arms"), "Set `tau` to 1"),
        (lambda: streamfdr.procedure("saffron", side="high"), "only arms have a `side`"),
        (lambda: streamfdr.procedure("saffron", evidence="arms", side="up"), "both, high or low"),
        (lambda: streamfdr.procedure("steady-async").look("a", **FIRST), 'evidence="arms"'),
        (lambda: streamfdr.procedure("saffron", evidence="arms").look(1, **FIRST), "no `look`"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(streamfdr.StreamfdrError, match=words):
        attempt()


@pytest.mark.parametrize("evidence", ["values", "arms"])
@pytest.mark.parametrize("end", [lambda rule: rule.result(1, 0.9), lambda rule: rule.cancel(1)])
def test_a_test_that_has_ended_cannot_start_again(evidence, end):
    rule = streamfdr.procedure(evidence=evidence)
    rule.start(1)
    end(rule)
    before = rule.save()
    for each in rule, streamfdr.restore(before):
        with pytest.raises(streamfdr.StreamfdrError, match="has ended"):
            each.start("1")
        assert each.save() == before


def test_a_look_after_a_result_is_an_update():
    rule = streamfdr.procedure(evidence="arms")
    rule.start("a")
    rule.result("a", 0.5)
    later = streamfdr.restore(rule.save()).look("a", **WIN)
    assert (later.type, later.effect) == ("update", pytest.approx(0.02))
