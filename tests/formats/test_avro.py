"""Avro records give what the same events give in JSON."""

import datetime
import decimal
import math
import random
import uuid

import fastavro
import pytest

from streamfdr.codec.registry.schemas import SchemaMissing
from tests.engine.driving import answers, reasons, records
from tests.formats.producing import TEST, Schemas, avro, decide, outcome, pipeline, prefix, record

NUMBER, TEXT = ["null", "double"], ["null", "string"]
ARM = record("Arm", n="long", successes="long")
EVERYTHING = record(
    type=TEXT,
    id=["null", "string", "long"],
    team=TEXT,
    batch=TEXT,
    lag=["null", "int"],
    p_value=["null", "double", "string"],
    weight=NUMBER,
    features=["null", {"type": "array", "items": NUMBER}],
    stats=["null", record("Stats", p=NUMBER, note=TEXT)],
    control=["null", ARM],
    treatment=["null", "Arm"],
)
BLANK = {field["name"]: None for field in EVERYTHING["fields"]}


def messy_events(seed, types):
    """Mostly valid, with repeats and each kind of bad value."""
    pick = random.Random(seed)

    def number():
        odd = [None, 0.0, -1.0, 7.0, math.nan, math.inf]
        return pick.choice(odd) if pick.random() < 0.15 else pick.random() ** 6

    for _ in range(400):
        yield BLANK | {
            "type": pick.choice(types),
            "id": pick.choice([f"t{pick.randrange(150)}"] * 8 + [pick.randrange(150), "", None]),
            "team": pick.choice(["a", "b", "é", None]),
            "batch": pick.choice(["x", "y", None]),
            "lag": pick.choice([0, 1, 2, -1, None]),
            "p_value": pick.choice([number()] * 9 + ["0.02", "<0.001"]),
            "weight": number(),
            "features": [number(), number()],
            "stats": {"p": number(), "note": pick.choice(["n", None])},
            "control": {"n": 1000, "successes": pick.randrange(80, 120)},
            "treatment": {"n": 1000, "successes": pick.randrange(-5, 200)},
        }


@pytest.mark.parametrize(
    ("types", "settings"),
    [
        ([None, "test", "odd"], {"passthrough": ["team", "weight"]}),
        ([None], {"fields": {"p_value": "stats.p", "id": ["team", "id"]}, "accept_bounds": True}),
        ([None], {"family": {"field": "team"}, "passthrough": ["stats.note", "stats"]}),
        ([None], {"procedure": "saffron-lag"}),
        ([None], {"procedure": "weighted-saffron"}),
        ([None], {"procedure": "contextual"}),
        (["start", "result", "cancel", "tick"], {"procedure": "addis-async"}),
        ([None] * 9 + ["close_batch"], {"procedure": "batch-bh"}),
        ([None, "cancel"], {"procedure": "steady-async", "evidence": "arms"}),
    ],
)
def test_the_same_events_get_the_same_answers_and_dead_letters(types, settings, use_compiled):
    use_compiled(False)
    events = list(messy_events(1, types))
    written = [avro(EVERYTHING, event) for event in events]
    found = decide(written, Schemas(EVERYTHING), format="avro", **settings)
    expected = decide(events, **settings)

    assert found.outputs.values == expected.outputs.values != []
    assert found.rejections == expected.rejections != []
    assert found.duplicates == expected.duplicates
    assert [x.value for x in found.dead_letters] == [written[x.offset] for x in found.rejections]


def test_the_schema_may_change_in_mid_stream_and_come_in_any_framing():
    later = record(note="string", p_value=["null", "float"], id="long")
    guid = uuid.UUID(int=5)
    schemas = Schemas(TEST, later)
    schemas.known[str(guid)] = TEST
    bare = [avro(TEST, {"id": name, "p_value": 0.5})[5:] for name in "cde"]
    values = [
        avro(TEST, {"id": "a", "p_value": 0.5}),
        avro(later, {"note": "", "p_value": 0.25, "id": 7}, 2),
        bare[0],
        b"\1" + guid.bytes + bare[1],
        bare[2],
        None,
    ]
    name = "__value_schema_id"
    headers = [None, None, [(name, prefix(9)), (name, prefix(1))], None]
    headers += [[(name, b"\1" + guid.bytes)], None]
    result = decide(values, schemas, headers, format="avro")
    assert [answer["id"] for answer in answers(result)] == ["a", 7, "c", "d", "e"]
    assert not result.dead_letters


GOOD = avro(TEST, {"id": "a", "p_value": 0.5})


@pytest.mark.parametrize(
    ("value", "reason", "words"),
    [
        (GOOD[:-1], "malformed", "cut short"),
        (GOOD + b"\0", "malformed", "left over"),
        (prefix(1) + b"\x02\xff" + GOOD[-8:], "malformed", "not UTF-8"),
        (b'{"id": "a", "p_value": 0.5}', "malformed", "looks like JSON"),
        (b"\0\0", "malformed", "names no schema"),
        (b"", "malformed", "names no schema"),
        (prefix(99) + b"x" * 2**20, "over_limit", "1 MiB"),
    ],
    ids=range(7),
)
def test_a_damaged_record_is_a_dead_letter(value, reason, words):
    letter = outcome(value, TEST)
    assert letter.reason == reason
    assert words in letter.message


def test_arbitrary_bytes_never_raise():
    pick, good = random.Random(2), [avro(EVERYTHING, x) for x in messy_events(2, [None])]
    values = []
    for value in good * 5:
        at = pick.randrange(5, len(value))
        values.append(value[:at] + pick.randbytes(pick.randrange(12)) + value[at + 1 :])
    result = decide(values, Schemas(EVERYTHING), format="avro", passthrough=["stats", "features"])
    assert len(answers(result)) + len(result.dead_letters) + len(result.duplicates) == len(values)


def test_a_schema_of_another_format_is_named():
    result = decide([GOOD], Schemas(TEST), format="protobuf")
    assert "is for avro, and the policy has `format: protobuf`" in result.dead_letters[0].message


def test_a_union_of_records_is_read_and_a_bare_value_is_not():
    either = [TEST, record("Other", p_value="double")]
    assert outcome(avro(either, ("Other", {"p_value": 0.25})), either)["p_value"] == 0.25
    assert outcome(avro("double", 0.0), {"type": "double"}).reason == "malformed"


def test_logical_types_become_what_json_would_have_held():
    def logical(kind, name, **more):
        return {"type": kind, "logicalType": name, **more}

    schema = record(
        id=logical("bytes", "decimal", precision=30),
        p_value=["null", logical("bytes", "decimal", precision=9, scale=6)],
        day=logical("int", "date"),
        never=logical("long", "timestamp-micros"),
        raw="bytes",
        code={"type": "fixed", "name": "Code", "size": 2},
        again="Code",
    )
    event = {
        "id": decimal.Decimal(10**25),
        "p_value": decimal.Decimal("0.000123"),
        "day": datetime.date(2024, 2, 29),
        "never": 2**63 - 1,  # PostgreSQL's infinity, which no datetime can hold
        "raw": b"\xff",
        "code": b"ab",
        "again": b"ab",
    }
    answer = outcome(avro(schema, event), schema, passthrough=list(event)[2:])
    assert (answer["id"], answer["p_value"]) == (10**25, 0.000123)
    assert list(answer["data"].values()) == ["2024-02-29", 2**63 - 1, "/w==", "YWI=", "YWI="]


def test_a_decimal_with_no_bytes_is_not_zero():
    schema = record(p_value={"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 3})
    assert outcome(prefix(1) + b"\0", schema).reason == "missing_value"


def with_default(kind, default, name="Test", field="p_value", **others):
    schema = record(name, **others)
    schema["fields"].append({"name": field, "type": kind, "default": default})
    return schema


DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 3}
STATS = with_default("double", 0, "Stats", "p")


@pytest.mark.parametrize(
    ("schema", "path", "event"),
    [
        (with_default("double", 0.0), "p_value", {}),
        (with_default(["float", "null"], 0), "p_value", {}),
        (with_default("string", "0"), "p_value", {}),
        (with_default(DECIMAL, "\0"), "p_value", {"p_value": decimal.Decimal(0)}),
        (record(stats=["null", STATS]), "stats.p", {"stats": {}}),
        (record(before=STATS, after="Stats"), "after.p", {"before": {}, "after": {}}),
        (with_default(record("Stats", p="double"), {"p": 0}, field="stats"), "stats.p", {}),
    ],
    ids=range(7),
)
def test_a_p_value_that_a_default_of_zero_filled_in_is_no_discovery(schema, path, event):
    letter = outcome(avro(schema, event), schema, fields={"p_value": path})
    assert letter.reason == "missing_value"
    assert "Make the default null" in letter.message


def test_a_default_of_zero_spoils_no_other_test_of_a_bundle():
    schema = record(type="string", tests={"type": "array", "items": STATS})
    event = {"type": "tests", "tests": [{"p": 0.5}, {}, {"p": 0.25}]}
    result = decide(
        [avro(schema, event)], Schemas(schema), format="avro", fields={"p_value": "tests.p"}
    )
    assert answers(result)[0]["p_value"] == [0.5, 0.25]
    assert reasons(result) == ["missing_value"]


def test_a_row_whose_p_value_is_a_default_of_zero_can_be_skipped():
    schema = with_default("double", 0)
    values = [avro(schema, {}), avro(schema, {"p_value": 0.5})]
    result = decide(values, Schemas(schema), format="avro", skip={"without": "p_value"})
    assert ([answer["offset"] for answer in answers(result)], reasons(result)) == ([1], [])


def test_a_default_of_zero_does_not_hide_the_value_under_an_old_name():
    schema = with_default("double", 0, p="double")
    fields = {"old_names": {"p_value": "p"}}
    assert outcome(avro(schema, {"p": 0.25}), schema, fields=fields)["p_value"] == 0.25


@pytest.mark.parametrize("schema", [TEST, with_default(NUMBER, None), with_default("double", 1)])
def test_a_zero_that_was_surely_sent_is_a_discovery(schema):
    assert outcome(avro(schema, {"id": "a", "p_value": 0.0}), schema)["discovery"] is True


def test_a_date_from_debezium_is_not_taken_for_seconds():
    schema = record(p_value="double", day={"type": "int", "connect.name": "io.debezium.time.Date"})
    value = avro(schema, {"p_value": 0.5, "day": 19782})
    assert outcome(value, schema, passthrough="day")["data"] == {"day": "2024-02-29"}


def long(number):
    return avro("long", number)[5:]


def padded(items):
    return record(p_value="double", pad={"type": "array", "items": items})


def doubling(levels):
    """Two of the level below at each level, all of them empty."""
    schema = record("L0")
    for level in range(1, levels):
        schema = record(f"L{level}", a=schema, b=f"L{level - 1}")
    return schema


HALF = avro("double", 0.5)
NULLS = record("Nulls", flag="boolean", **{f"f{i}": "null" for i in range(500)})


@pytest.mark.parametrize(
    ("schema", "rest"),
    [
        (padded("null"), long(2**62) + b"\0"),
        (padded("null"), long(-(2**62)) + b"\0\0"),
        (padded("null"), long(900) * 1000 + b"\0"),
        (padded(record("Empty")), long(3_000_000) + b"\0"),
        (padded(record("Blank", nothing="null")), long(2**40) + b"\0"),
        (padded(NULLS), long(1000) + b"\0" * 1001),
        (record(p_value="double", pad=doubling(40)), b""),
        (record(p_value="double", pad=record("Link", next=["null", "Link"])), b"\2" * 500_000),
    ],
    ids=range(8),
)
def test_a_record_that_would_expand_hugely_is_refused(schema, rest):
    assert outcome(HALF + rest, schema).reason == "over_limit"


def test_endless_items_of_a_fixed_with_no_bytes_are_refused():
    """Since 1.16, fastavro refuses the schema itself."""
    schema = padded({"type": "fixed", "name": "Nothing", "size": 0})
    value = HALF + long(2**40) + b"\0"
    if fastavro.__version_info__ < (1, 16):
        assert outcome(value, schema).reason == "over_limit"
    else:
        with pytest.raises(SchemaMissing, match="fixed size must be a positive integer"):
            outcome(value, schema)


def test_modest_records_of_such_schemas_are_read():
    schema = record(
        p_value="double",
        pad={"type": "map", "values": {"type": "array", "items": "null"}},
        link=record("Link", name="string", size="float", next=["null", "Link"]),
    )
    link = {"name": "a", "size": 1.0, "next": {"name": "b", "size": 2.0, "next": None}}
    event = {"p_value": 0.5, "pad": {"k": [None] * 20}, "link": link}
    assert outcome(avro(schema, event), schema, passthrough="link")["data"] == {"link": link}
    assert outcome(avro(schema, event)[:-3], schema).reason == "malformed"


@pytest.mark.parametrize("schema", [None, TEST | {"fields": [{"name": "a"}]}, record(a="Unknown")])
def test_a_missing_or_unusable_schema_never_makes_a_dead_letter(schema):
    subject = pipeline(Schemas(TEST, schema), format="avro")
    chunk = records([GOOD, b"junk", prefix(2) + b"x", GOOD])
    blocked = subject.blocked(chunk, writing=True)
    assert (blocked.row, blocked.schema_id, blocked.error.reason) == (2, "2", "unknown_schema")
    with pytest.raises(SchemaMissing, match="partition 0, offset 2"):
        subject.process(chunk)


def test_rejected_records_are_dead_letters_whether_or_not_their_schema_is_known():
    values = [avro(TEST, {"id": str(i), "p_value": 0.5}, 1 + i % 2) for i in range(6)]
    listed = [
        {"partition": 0, "offset": 0, "last_offset": 4, "schema_id": 2},
        {"partition": 0, "offset": 5},
        {"partition": 1, "offset": 0},
    ]
    before = decide(values, Schemas(TEST), format="avro", rejected_records=listed)
    after = decide(values, Schemas(TEST, TEST), format="avro", rejected_records=listed)
    assert [answer["offset"] for answer in answers(before)] == [0, 2, 4]
    assert reasons(before) == ["unknown_schema"] * 3
    assert (after.outputs, after.dead_letters) == (before.outputs, before.dead_letters)
