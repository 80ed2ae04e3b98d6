"""Estimates, designs and retractions mean the same in every format."""

import pytest

from tests.engine.driving import answers
from tests.formats.producing import Schemas, avro, decide, message_class, prefix, record
from tests.formats.test_answers import read_back

SETTINGS = {"procedure": "relay", "evidence": "arms", "fields": {"time": "at"}}
ENDS = 1_773_532_800_000
EVENTS = [
    {"type": "start", "id": "a", "ends": ENDS, "better": "low"},
    {"id": "a", "estimate": 0.0, "standard_error": 0.1, "n": 1000, "at": ENDS - 1000},
    {"id": "a", "estimate": -0.04, "standard_error": 0.01, "n": 9000, "at": ENDS},
    {"id": "a", "estimate": 0.01, "standard_error": 0.01, "n": 9900, "at": ENDS + 1000},
    {"type": "retract", "id": "a", "note": "bots"},
]
TIME = {"type": "long", "logicalType": "timestamp-millis"}
TYPES = {"type": "string", "id": "string", "ends": TIME, "better": "string", "note": "string"}
TYPES |= {"estimate": "double", "standard_error": "double", "n": "long", "at": TIME}
AVRO = record(**{name: ["null", kind] for name, kind in TYPES.items()})
PROTO = """
syntax = "proto3";
import "google/protobuf/timestamp.proto";
message Look {
  string type = 1; string id = 2; google.protobuf.Timestamp ends = 3; string better = 4;
  string note = 5; optional double estimate = 6; double standard_error = 7; int64 n = 8;
  int64 at = 9;
}
"""


def protobuf(event):
    ends = {"ends": {"seconds": ENDS // 1000}} if "ends" in event else {}
    return prefix(1) + b"\0" + message_class(PROTO, "Look")(**event | ends).SerializeToString()


@pytest.mark.parametrize(
    ("format", "schema", "write"),
    [("avro", AVRO, lambda event: avro(AVRO, event)), ("protobuf", PROTO, protobuf)],
)
def test_events_get_the_answers_that_json_gets(format, schema, write):
    found = answers(decide(list(map(write, EVENTS)), Schemas(schema), format=format, **SETTINGS))
    assert found == answers(decide(EVENTS, **SETTINGS))
    assert [x["type"] for x in found][2:] == ["decision", "update", "retracted"]
    assert (found[2]["verdict"], found[3]["reason"], found[4]["note"]) == ("win", "turned", "bots")


def test_avro_answers_hold_what_json_answers_hold():
    arm = {"n": 9000, "successes": [900, 990]}
    bundle = {"type": "tests", "control": arm, "treatment": arm | {"successes": 1200}, "at": ENDS}
    events, schemas = [*EVENTS, bundle], Schemas()
    written = decide(events, schemas, output_format="avro", **SETTINGS).outputs.values
    expected = read_back(decide(events, **SETTINGS).outputs.values)
    assert read_back(written, schemas) == expected
    last = expected[-1]
    assert (last.verdict, last.n, last.baseline, last.time) == ("win", 18_000, 0.11, ENDS)
