"""Protobuf records, and above all their zeros."""

import random

import pytest

from tests.engine.driving import answers
from tests.formats.producing import Schemas, decide, message_class, outcome, prefix

WIDE = " ".join(f"double f{i} = {i};" for i in range(1, 1001))
PROTO = """
syntax = "proto3";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "confluent/type/decimal.proto";

message Test {
  string id = 1;
  double p_value = 2;
  optional double optional_p = 3;
  google.protobuf.DoubleValue wrapped_p = 4;
  oneof choice { double chosen_p = 5; }
  Stats stats = 6;
  int32 lag = 7;
  int64 number = 8;
  google.protobuf.Timestamp at = 9;
  Kind type = 10;
  map<string, int32> counts = 11;
  repeated double features = 12;
  bytes raw = 13;
  Test next = 14;
  confluent.type.Decimal exact_p = 15;
  message Stats { double p = 1; string note = 2; }
  enum Kind { UNSET = 0; start = 1; result = 2; }
}
message Other { message Inner { double p_value = 1; } }
message Padded { repeated Wide items = 1; message Wide { WIDE } }
""".replace("WIDE", WIDE)


def written(**fields):
    return prefix(1) + b"\0" + message_class(PROTO, "Test")(**fields).SerializeToString()


def test_the_same_events_get_the_same_answers():
    pick = random.Random(3)
    events = [
        {"id": f"t{pick.randrange(200)}", "p_value": 1.1 * pick.random() ** 6} for _ in range(300)
    ]
    found = decide([written(**event) for event in events], Schemas(PROTO), format="protobuf")
    expected = decide(events)
    assert found.outputs.values == expected.outputs.values != []
    assert found.rejections == expected.rejections != []


def test_an_unset_name_does_not_hide_the_value_under_its_old_name():
    fields = {"id": "number", "old_names": {"number": "stats.note"}}
    assert outcome(written(p_value=0.5, stats={"note": "a"}), PROTO, fields=fields)["id"] == "a"
    assert outcome(written(p_value=0.5, number=7), PROTO, fields=fields)["id"] == 7
    fields["old_names"] = {"number": "gone"}
    assert outcome(written(p_value=0.5), PROTO, fields=fields)["id"] == 0


PATHS = ["p_value", "stats.p", "optional_p", "wrapped_p", "chosen_p", "exact_p"]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("passthrough", [[], [*PATHS, "stats"]])
def test_a_p_value_that_was_never_set_is_no_discovery(path, passthrough):
    settings = {"fields": {"p_value": path}, "passthrough": passthrough}
    letter = outcome(written(id="a", stats={"note": "n"}, exact_p={}), PROTO, **settings)
    assert letter.reason == "missing_value"
    assert ("`optional`" in letter.message) == (path in ("p_value", "stats.p"))


@pytest.mark.parametrize(
    ("path", "value"), [("optional_p", 0.0), ("wrapped_p", {"value": 0.0}), ("chosen_p", 0.0)]
)
def test_a_zero_that_was_surely_sent_is_a_discovery(path, value):
    answer = outcome(written(**{path: value}), PROTO, fields={"p_value": path})
    assert (answer["p_value"], answer["discovery"]) == (0, True)


def test_an_unset_proto2_field_is_absent_whatever_its_default():
    old = """syntax = "proto2";
        message Test { optional double p_value = 1 [default = 1e-9]; optional string id = 2; }"""
    assert outcome(prefix(1) + b"\0", old).reason == "missing_value"
    assert outcome(prefix(1) + b"\0\x12\x01\xff", old).reason == "malformed"


def test_an_unset_lag_does_not_claim_independence():
    events = [{"id": str(i), "p_value": 1e-9} for i in range(4)]
    values = [written(**event) for event in events]
    found = decide(values, Schemas(PROTO), format="protobuf", procedure="saffron-lag")
    expected = decide(events, procedure="saffron-lag")
    assert found.outputs == expected.outputs
    assert [x[:2] for x in found.rejections] == [x[:2] for x in expected.rejections]


def test_zero_is_an_id_and_is_passed_through():
    settings = {"fields": {"id": "number"}, "passthrough": ["stats.p", "raw"]}
    answer = outcome(written(p_value=0.5, stats={"note": "n"}), PROTO, **settings)
    assert (answer["id"], answer["data"]) == (0, {"stats.p": 0, "raw": ""})


def test_each_kind_of_field_becomes_plain():
    fields = {
        "number": 2**63 - 1,
        "at": {"seconds": 1_700_000_000, "nanos": 5_000_000},
        "counts": {"b": 0, "a": 1},
        "features": [0.0, 1.5],
        "raw": b"\xff",
    }
    value = written(exact_p={"value": b"\x7b", "scale": 4}, **fields)
    answer = outcome(value, PROTO, fields={"p_value": "exact_p"}, passthrough=list(fields))
    assert answer["p_value"] == 0.0123
    assert answer["data"] == fields | {"at": 1_700_000_000_005, "raw": "/w=="}


def test_a_schema_may_import_googles_types_without_a_reference():
    text = """
    syntax = "proto3";
    import "google/type/date.proto";
    message Test { double p_value = 1; google.type.Date day = 2; }
    """
    message = message_class(text, "Test")(p_value=0.5, day={"year": 2024})
    answer = outcome(prefix(1) + b"\0" + message.SerializeToString(), text, passthrough="day.year")
    assert answer["data"] == {"day.year": 2024}


def test_an_enum_gives_the_type():
    values = [written(id="a", type="start"), written(id="a", type="result", p_value=0.5)]
    result = decide(values, Schemas(PROTO), format="protobuf", procedure="addis-async")
    assert [answer["type"] for answer in answers(result)] == ["threshold", "decision"]


def test_indexes_pick_the_message_in_the_value_or_the_header():
    body = message_class(PROTO, "Other.Inner")(p_value=0.25).SerializeToString()
    values = [written(p_value=0.5), prefix(1) + b"\4\2\0" + body, body]
    headers = [None, None, [("__value_schema_id", prefix(1) + b"\4\2\0")]]
    result = decide(values, Schemas(PROTO), headers, format="protobuf")
    assert [answer["p_value"] for answer in answers(result)] == [0.5, 0.25, 0.25]


@pytest.mark.parametrize("rest", [b"", b"\2\x20", b"\1", b"\x7e\0", b"\xff" * 999, b"\0\x0a\x05a"])
def test_a_damaged_record_is_a_dead_letter(rest):
    assert outcome(prefix(1) + rest, PROTO).reason == "malformed"


def test_arbitrary_bytes_never_raise():
    pick = random.Random(4)
    good = written(p_value=0.5, counts={"a": 1}, next={"raw": b"x"}, at={"seconds": 9}, type=7)
    cuts = (pick.randrange(5, len(good)) for _ in range(3000))
    values = [good[:at] + pick.randbytes(pick.randrange(4)) + good[at + 1 :] for at in cuts]
    settings = {"passthrough": ["next", "at", "counts"], "fields": {"type": "none"}}
    result = decide(values, Schemas(PROTO), format="protobuf", **settings)
    assert len(answers(result)) + len(result.dead_letters) + len(result.duplicates) == len(values)


def test_a_record_that_is_too_deep_or_would_expand_hugely_is_refused():
    nested = {}
    for _ in range(70):
        nested = {"next": nested}
    assert outcome(written(p_value=0.5, **nested), PROTO).reason == "over_limit"
    assert outcome(prefix(1) + b"\2\4" + b"\x0a\0" * 400_000, PROTO).reason == "over_limit"


def test_records_are_read_alike_in_bulk_and_one_at_a_time():
    pick = random.Random(5)
    options = {
        "id": "a",
        "p_value": 0.5,
        "number": 3,
        "stats": {"note": "n"},
        "counts": {"k": 0},
        "raw": b"x",
        "next": {"wrapped_p": {}, "at": {"seconds": 1}},
        "type": "start",
        "features": [0.0],
    }
    values = [written(**dict(pick.sample(list(options.items()), 5))) for _ in range(200)]
    settings = {"format": "protobuf", "passthrough": [*options, "stats.p"], "dedup_window": 0}
    in_bulk = decide(values, Schemas(PROTO), **settings)
    singly = decide([*values, None], Schemas(PROTO), **settings)
    assert in_bulk.outputs.values
    assert (in_bulk.outputs, in_bulk.dead_letters) == (singly.outputs, singly.dead_letters)
