"""What each field of an event may hold, and where a policy may find it."""

import json
import random
import sys

import pytest

from streamfdr.codec.json.nesting import rows_too_deep, too_deep
from streamfdr.config.settings import FamilyField, Fields
from streamfdr.events import MAX_RECORD_BYTES
from tests.engine.driving import Driver, answers, outcome, partition, policy, reasons, records


@pytest.mark.parametrize(
    ("path", "event"),
    [
        ("stats.pval", {"stats": {"pval": 0.25}}),
        ("stats.pval", {"stats": {"pval": "0.25"}}),
        ("P.Value", {"P.Value": 0.25}),
        ("P.Value", {"P": {"Value": 0.75}, "P.Value": 0.25}),
        ("P.Value", {"P": 3, "P.Value": 0.25}),
        ("limma.P.Value", {"limma": {"P.Value": 0.25}}),
        ("payload.p", {"schema": {}, "payload": {"p": "0.25"}}),
        ('Pr("t")', {'Pr("t")': 0.25}),
    ],
)
def test_paths(path, event):
    assert outcome(event, fields=Fields(p_value=path))["p_value"] == 0.25


@pytest.mark.parametrize("id", ["007", 7, -1, 0, 2**100, "試" * 341])
def test_an_id_is_echoed_as_sent(id):
    assert outcome({"id": id, "p_value": 0.5})["id"] == id
    waiting = partition("batch-bh")
    waiting.step(records([{"id": id, "batch": id, "p_value": 0.5}]))
    [answer] = answers(Driver.restore(policy("batch-bh"), 0, 1, waiting.fields()).finish())
    assert (answer["id"], answer["batch"]) == (id, id)


def test_ids_are_compared_as_text_and_an_empty_one_is_absent():
    ids = [0, "0", "00", "", "", None]
    result = partition().step(records([{"id": id, "p_value": 0.5} for id in ids]))
    assert result.duplicates == [1]
    assert [x["id"] for x in answers(result)] == [0, "00", None, None, None]


def test_composite_ids_are_unambiguous():
    parts = [("a/b", "c"), ("a", "b/c"), ("a\\", "b/c"), ("a", 1), ("a", "1"), ("a", None)]
    subject = partition(fields=Fields(id=("x", "y")))
    result = subject.step(records([{"x": x, "y": y, "p_value": 0.5} for x, y in parts]))
    assert [x["id"] for x in answers(result)] == [r"a\/b/c", r"a/b\/c", r"a\\/b\/c", "a/1"]
    assert (result.duplicates, reasons(result)) == ([4], ["missing_value"])


def test_distinct_keys_are_distinct_families_with_their_own_ids():
    keys = [b"a", b"\xff", b"\xfe", b"base64:/w==", b"a\0", "é".encode(), None, b"", b"k" * 1025]
    result = partition(family="key").step(records([{"id": 1, "p_value": 0.9}] * 9, keys=keys))
    assert [x["family"] for x in answers(result)] == [
        *("a", "base64:/w==", "base64:/g==", "base64:YmFzZTY0Oi93PT0=", "base64:YQA=", "é")
    ]
    assert len({x["threshold"] for x in answers(result)}) == 1
    assert reasons(result) == ["missing_family", "missing_family", "over_limit"]


def test_only_families_that_span_partitions_share_their_wealth():
    def first(family, shards):
        chunk = records([{"team": "a", "p_value": 0.5}], keys=[b"a"])
        return answers(Driver(policy(family=family), 0, shards).step(chunk))[0]["threshold"]

    alone = first("topic", 1)
    assert first("key", 4) == alone
    assert first("topic", 4) == first(FamilyField("team"), 4) == pytest.approx(alone / 4)


@pytest.mark.parametrize(
    ("procedure", "field", "sent", "read"),
    [
        ("saffron", "p_value", "<0.001", 0.001),
        ("saffron", "p_value", " < 2.2e-16 ", 2.2e-16),
        ("saffron", "p_value", "<=0.01", 0.01),
        ("e-lond", "e_value", ">1000", 1000),
        ("e-lond", "e_value", float("inf"), sys.float_info.max),
    ],
)
def test_bounds(procedure, field, sent, read):
    assert outcome({field: sent}, procedure, accept_bounds=True)[field] == read


@pytest.mark.parametrize(
    ("procedure", "fields", "reason"),
    [
        ("saffron", {"p_value": ">0.05"}, "invalid_value"),
        ("saffron", {"p_value": "0,05"}, "invalid_value"),
        ("saffron", {"p_value": "0_1e-9"}, "invalid_value"),
        ("saffron", {"p_value": [0.1]}, "invalid_value"),
        ("saffron", {"p_value": 1.00001}, "invalid_value"),
        ("saffron", {"p_value": ""}, "missing_value"),
        ("saffron", {"id": 1.5}, "invalid_value"),
        ("saffron", {"id": True}, "invalid_value"),
        ("saffron", {"id": "試" * 342}, "over_limit"),
        ("saffron", {"id": "\ud800"}, "malformed"),
        ("saffron", {"type": "close_batch", "batch": "a"}, "unsupported_type"),
        ("saffron", {"type": ["test"]}, "unsupported_type"),
        ("e-lond", {}, "missing_value"),
        ("e-lond", {"e_value": "<5"}, "invalid_value"),
        ("e-lond", {"e_value": -1}, "invalid_value"),
        ("saffron-async", {"type": "start"}, "missing_value"),
        ("saffron-lag", {"lag": -1}, "invalid_value"),
        ("saffron-lag", {"lag": 0.5}, "invalid_value"),
        ("batch-bh", {}, "missing_value"),
        ("batch-bh", {"batch": "b" * 1025}, "over_limit"),
        ("weighted-saffron", {"weight": 0}, "invalid_value"),
        ("weighted-saffron", {"weight": float("inf")}, "invalid_value"),
        ("contextual", {"features": ["red"]}, "invalid_value"),
        ("contextual", {"features": [0.0] * 1025}, "over_limit"),
    ],
)
def test_rejections(procedure, fields, reason):
    assert outcome({"p_value": 0.5} | fields, procedure, accept_bounds=True).reason == reason


def test_what_is_not_read_cannot_spoil_a_record():
    assert outcome({"p_value": 0.5, "weight": "heavy", "features": {}})["p_value"] == 0.5
    start = {"type": "start", "id": 1, "p_value": float("nan")}
    assert outcome(start, "saffron-async")["type"] == "threshold"
    latin = outcome(b'{"p_value":0.5,"owner":"caf\xe9"}', passthrough=("owner",))
    assert latin["data"] == {"owner": "caf?"}


def test_numbers_in_strings_are_read_as_numbers():
    def thresholds(procedure, extras, **settings):
        events = [{"p_value": (n * 0.37 % 1) ** 6} | extras(n) for n in range(400)]
        found = [
            x["threshold"] for x in answers(partition(procedure, **settings).step(records(events)))
        ]
        assert len(found) == 400
        return found

    for procedure, field in (("saffron-lag", "lag"), ("steady", "weight")):
        as_numbers = thresholds(procedure, lambda n, field=field: {field: 1 + n % 2})
        assert thresholds(procedure, lambda n, field=field: {field: f"{1 + n % 2}.0"}) == as_numbers
        assert thresholds(procedure, lambda n: {}) != as_numbers
    in_list = thresholds("contextual", lambda n: {"features": [n % 7, None]})
    columns = Fields(features=("a", "b"))
    assert thresholds("contextual", lambda n: {"a": n % 7}, fields=columns) == in_list
    assert (
        thresholds("contextual", lambda n: {"a": str(n % 7), "b": "NA"}, fields=columns) == in_list
    )
    assert thresholds("contextual", lambda n: {}) != in_list


def test_the_limits_on_nesting_and_size_are_exact():
    def nested(depth):
        return b'{"p_value":0.5,"x":%s}' % (b"[" * (depth - 1) + b"]" * (depth - 1))

    def padded(size):
        return b'{"p_value":0.5}'.ljust(size)

    wide = {"p_value": 0.5, "text": '"' + "[" * 100, "rows": [[]] * 100}
    values = [nested(64), padded(MAX_RECORD_BYTES), wide]
    values += [nested(65), nested(400_000), padded(MAX_RECORD_BYTES + 1)]
    result = partition().step(records(values))
    assert [x["offset"] for x in answers(result)] == [0, 1, 2]
    assert reasons(result) == ["over_limit"] * 3
    assert [outcome(value).reason for value in values[3:]] == ["over_limit"] * 3


NOON = 1_796_126_400_000  # 2026-12-01T12:00Z


@pytest.mark.parametrize(
    "sent",
    [
        *(NOON // 1000, NOON / 1000, NOON, str(NOON), NOON * 1000, NOON * 10**6),
        *("2026-12-01T12:00:00Z", "2026-12-01 12:00", "2026-12-01T14:00:00.000+02:00"),
    ],
)
def test_times(sent):
    subject = partition(fields=Fields(time="at"))
    subject.step(records([{"p_value": 0.5, "at": sent}], timestamps=[NOON + 5]))
    assert subject.time == NOON


def test_only_a_valid_time_or_a_tick_moves_the_clock():
    subject = partition(fields=Fields(time="at"))
    times = [NOON - 9, NOON + 3_600_001, "01/12/2026", -5, None]
    events = [{"p_value": 0.5, "at": at} for at in times]
    assert reasons(subject.step(records(events, timestamps=[NOON] * 5))) == ["invalid_value"] * 3
    assert subject.time == NOON - 9
    subject.step(records([{"type": "tick"}], timestamps=[NOON]))
    assert subject.time == NOON


@pytest.mark.parametrize("wrap", [b"%s", b'{"schema":{},"payload":%s}'])
@pytest.mark.parametrize("nested", [False, True])
def test_passthrough(wrap, nested):
    event = {"p_value": 0.5, "owner": {"team": ["x", 1]}, "note": None, "other": 1}
    paths = ("owner.team" if nested else "owner", "note", "absent")
    data = outcome(wrap % json.dumps(event).encode(), passthrough=paths)["data"]
    assert data == {paths[0]: ["x", 1] if nested else {"team": ["x", 1]}, "note": None}


def test_decoding_gives_an_event_for_each_record_and_changes_no_state():
    subject = partition("saffron-async", family=FamilyField("team"))
    before = dict(subject.fields())
    chunk = records([{"type": "start", "id": 7, "team": "a"}, b"?", None, {"type": "tick"}])
    events, rejections, *_ = subject.pipeline.decoder.decode(chunk)
    assert events.type == ["start", "no_event", "no_event", "tick"]
    assert (events[0].id, events[0].family) == (7, "a")
    assert list(rejections) == [1]
    assert dict(subject.fields()) == before


def test_features_of_another_length_are_refused_and_leave_the_id_free():
    subject = partition("contextual")
    subject.step(records([{"id": 1, "p_value": 0.5, "features": [1, 2]}]))
    short, right = ({"id": 2, "p_value": 0.5, "features": x} for x in ([1], [1, None]))
    assert reasons(subject.step(records([short]))) == ["invalid_value"]
    assert [x["id"] for x in answers(subject.step(records([right])))] == [2]


def test_depth_is_that_of_the_decoded_document():
    rng, documents, deep = random.Random(1), [], []
    for depth in range(55, 75):
        nested = 0
        for _ in range(depth):
            text = "".join(rng.choices('[]{}"\\a', k=6))
            nested = rng.choice([[text, text, nested, text], {text: nested}])
        documents.append(json.dumps(nested).encode())
        documents.append(json.dumps([nested, "[" * 50_000, "]" * 9][::-1]).encode())
        documents.append(b"[" * depth + b'"]"' + b"]" * depth)
        deep += [depth > 64, depth + 1 > 64, depth > 64]
    assert list(map(too_deep, documents)) == deep
    for step in (1, 3):  # with the long documents, and without
        part, expected = documents[::step], [row for row, x in enumerate(deep[::step]) if x]
        assert rows_too_deep(part, max(map(len, part))) == expected
    assert too_deep(b"[" * 500_000)
    assert not too_deep(b'"' + b"[" * 100)


def test_a_broken_record_hides_no_deep_one_after_it():
    deep = b'{"p_value": 0.5, "x": %s}' % (b"[" * 64 + b"]" * 64)
    broken = [b'{"unended', b"]" * 99, None]
    result = partition().step(records([x for each in broken for x in (each, deep)]))
    assert reasons(result).count("over_limit") == 3
