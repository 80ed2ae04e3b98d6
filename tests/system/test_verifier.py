"""The verifier itself: it must be right, and it must be able to fail."""

import json
from pathlib import Path

import pytest
from confluent_kafka import Message

from tests.system.verifier import Epoch, Verdict, judge, saffron

CASES = Path(__file__).parent.parent / "reference" / "cases" / "saffron.json"
P_VALUES = [0.001, 0.7, 0.003]


def test_its_thresholds_are_those_of_r():
    [case] = [x for x in json.loads(CASES.read_text()) if x["name"] == "defaults-mixed-1000"]
    assert saffron(case["input"]["p"]) == pytest.approx(case["expected"]["level"], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda a, b, c: [a, b, c], Verdict(right=3)),
        (lambda a, b, c: [a, c], Verdict(right=2, lost=1)),
        (lambda a, b, c: [a, b, b, c], Verdict(right=3, repeated=1)),
        (lambda a, b, c: [a, b | {"discovery": True}, c], Verdict(right=2, changed=1)),
        (lambda a, b, c: [a, b, c | {"threshold": 0.003608}], Verdict(right=2, changed=1)),
        (lambda a, b, c: [a, b, c, c | {"offset": 3}], Verdict(right=3, unasked=1)),
    ],
)
def test_it_finds_each_kind_of_fault(spoil, verdict):
    events = [{"id": f"t{n}", "p_value": p, "offset": n} for n, p in enumerate(P_VALUES)]
    answers = [
        event | {"epoch": 1, "partition": 0, "threshold": t, "discovery": event["p_value"] <= t}
        for event, t in zip(events, saffron(P_VALUES), strict=True)
    ]

    def messages(values):
        return [Message(partition=0, offset=x["offset"], value=json.dumps(x)) for x in values]

    assert judge(messages(events), messages(spoil(*answers)), [], {1: Epoch()}) == verdict
