"""Records as real producers send them, each with its right outcome."""

import base64
import json
from pathlib import Path

import pytest

from tests.engine.driving import answers, partition, records

CASES = list(map(json.loads, (Path(__file__).parent / "cases.jsonl").read_text().splitlines()))


def value_of(case):
    if "value_base64" in case:
        return base64.b64decode(case["value_base64"])
    return None if case["value"] is None else case["value"].encode()


@pytest.fixture(scope="module")
def result():
    return partition().step(records([value_of(case) for case in CASES]))


@pytest.mark.parametrize("offset", range(len(CASES)), ids=[case["name"] for case in CASES])
def test_outcome(result, offset):
    case = CASES[offset]
    found = [("decision", x["p_value"]) for x in answers(result) if x["offset"] == offset]
    found += [("dead_letter", x.reason) for x in result.dead_letters if x.offset == offset]
    found += [("duplicate", None)] * result.duplicates.count(offset)
    expected = (case["outcome"], case.get("p_value", case.get("reason")))
    assert found == ([] if case["outcome"] == "skipped" else [expected])


def test_decisions_equal_those_of_the_good_records_alone(result):
    good = [{"p_value": case["p_value"]} for case in CASES if case["outcome"] == "decision"]
    alone = answers(partition().step(records(good)))
    assert [x["threshold"] for x in answers(result)] == [x["threshold"] for x in alone]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("absent", ['"pvalue"', "fields.p_value"]),
        ("avro", ["Avro or Protobuf"]),
        ("start-on-sequential", ["saffron-async"]),
        ("bound", ["accept_bounds"]),
        ("over-one", ["-log10"]),
        ("deep", ["64"]),
        ("long-id", ["1,024"]),
    ],
)
def test_message_names_the_remedy(result, name, words):
    [message] = [x.message for x in result.dead_letters if CASES[x.offset]["name"] == name]
    assert [word for word in words if word not in message] == []
