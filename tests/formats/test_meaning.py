"""What a schema says about a value, in each format, and how earlier records are still read."""

import base64
import json
import uuid

import pytest
from click.testing import CliRunner

from streamfdr.cli import main
from streamfdr.codec.layout import Layout
from streamfdr.config.resolved import resolve
from tests.engine.driving import answers, records
from tests.formats.producing import (
    Schemas,
    avro,
    decide,
    message_class,
    outcome,
    policy,
    prefix,
    record,
    upgraded_at,
)


def field(name, kind, **more):
    return {"name": name, "type": kind, **more}


def of_fields(*fields, name="Test"):
    return {"type": "record", "name": name, "fields": list(fields)}


def proto(text, **values):
    return prefix(1) + b"\0" + message_class(text, "Test")(**values).SerializeToString()


def envelope(payload, *fields):
    return {"schema": {"type": "struct", "fields": list(fields)}, "payload": payload}


def summary(result):
    """Each record's p-value, or the reason for its dead letter."""
    found = {x["offset"]: x["p_value"] for x in answers(result)}
    found |= {x.offset: x.reason for x in result.dead_letters}
    return [found[offset] for offset in sorted(found)]


def before_and_after(value, schema=None, **settings):
    """One record, as version 2 of the rules decided it and as version 3 does."""
    if schema:
        settings["format"] = "protobuf" if isinstance(schema, str) else "avro"
    subject = upgraded_at(1, Schemas(schema), dedup_window=0, **settings)
    return subject.process(records([value] * 2))


POLICIES = [
    {"procedure": "saffron", "evidence": "arms", "fields": {"time": "at"}},
    {"procedure": "saffron-lag"},
    {"procedure": "e-lond"},
    {"procedure": "toad"},
    {"procedure": "relay"},
]
FIELDS = {
    paths[0]: settings
    for settings in POLICIES
    for name, paths in Layout(resolve(policy(**settings))).paths.items()
    if name not in ("id", "family", "batch", "features")
}


def nested(path, leaf, wrap):
    *parents, name = path.split(".")
    inner = leaf(name)
    for parent in parents:
        inner = wrap(parent, inner)
    return inner


def zero_at(path, format):
    """A record that has only a 0 at this path, which its writer may have filled in."""
    event = nested(path, lambda name: {name: 0}, lambda name, x: {name: x})
    if format == "json":
        leaf = lambda name: {"field": name, "type": "double", "default": 0.0}  # noqa: E731
        return envelope(event, nested(path, leaf, lambda n, x: {"field": n, "fields": [x]})), None
    if format == "avro":
        leaf = lambda name: field(name, "double", default=0.0)  # noqa: E731
        schema = of_fields(nested(path, leaf, lambda n, x: field(n, of_fields(x, name="In"))))
        return avro(schema, event), schema
    body = nested(path, "double {} = 1;".format, "message In {{ {1} }} In {0} = 1;".format)
    text = f'syntax = "proto3"; message Test {{ {body} }}'
    return proto(text, **event), text


@pytest.mark.parametrize("format", ["json", "avro", "protobuf"])
def test_in_every_field_a_zero_that_may_stand_for_nothing_is_absent(format):
    assert {
        "p_value",
        "e_value",
        "lag",
        "control.variance",
        "standard_error",
        "ends",
    } <= FIELDS.keys()
    # Each Protobuf schema takes a run of protoc.
    for path in ("lag", "control.variance") if format == "protobuf" else FIELDS:
        value, schema = zero_at(path, format)
        result = decide([value], Schemas(schema), format=format, **FIELDS[path])
        [letter] = result.dead_letters
        assert f"A 0 in `{path}` counts as absent" in letter.message
        skipping = FIELDS[path] | {"skip": {"without": path}}
        assert decide([value], Schemas(schema), format=format, **skipping).dead_letters == []


def test_an_avro_variance_that_a_default_filled_in_is_no_discovery():
    totals = field("n", "long"), field("mean", "double"), field("variance", "double", default=0.0)
    schema = record(id="string", control=of_fields(*totals, name="Arm"), treatment="Arm")
    event = {
        "id": "a",
        "control": {"n": 5000, "mean": 42.1},
        "treatment": {"n": 5000, "mean": 42.11},
    }
    result = before_and_after(avro(schema, event), schema, evidence="arms")
    assert [answer["discovery"] for answer in answers(result)] == [True]
    [letter] = result.dead_letters
    assert (letter.offset, "Make the default null" in letter.message) == (1, True)


def test_zero_successes_in_proto3_need_optional():
    text = """syntax = "proto3"; message Test {
        message Arm { uint64 n = 1; uint64 successes = 2; } Arm control = 2; Arm treatment = 3; }"""
    event = {"control": {"n": 20000, "successes": 0}, "treatment": {"n": 20000, "successes": 6}}
    message = outcome(proto(text, **event), text, evidence="arms").message
    assert "A 0 in `control.successes` counts" in message
    assert "`optional`" in message
    text = text.replace("uint64 successes", "optional uint64 successes")
    answer = outcome(proto(text, **event), text, evidence="arms")
    assert answer["p_value"] == pytest.approx(0.014298581430497209, rel=1e-12)


def test_a_default_of_zero_is_found_inside_a_map():
    stats = of_fields(field("p", "double", default=0), name="Stats")
    schema = record(by_metric={"type": "map", "values": stats})
    value = avro(schema, {"by_metric": {"sales": {}}})
    result = before_and_after(value, schema, fields={"p_value": "by_metric.sales.p"})
    assert summary(result) == [0, "missing_value"]


DEFAULT_0 = {"field": "p_value", "type": "double", "optional": True, "default": 0.0}
DECIMAL = {
    "field": "p_value",
    "type": "bytes",
    "name": "org.apache.kafka.connect.data.Decimal",
    "parameters": {"scale": "4"},
}
VARIABLE = {"field": "p_value", "type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}


@pytest.mark.parametrize("path", ["p_value", "payload.p_value"])
@pytest.mark.parametrize(
    ("column", "value", "before", "after"),
    [
        (DEFAULT_0, 0.0, 0, "missing_value"),
        (DEFAULT_0, 0.41, 0.41, 0.41),
        (DEFAULT_0 | {"default": None}, 0.0, 0, 0),
        (DECIMAL, "CSo=", "invalid_value", 0.2346),
        (DECIMAL, 0.2346, 0.2346, 0.2346),
        (DECIMAL, "not base64", "invalid_value", "invalid_value"),
        (DECIMAL | {"default": "AA=="}, "AA==", "invalid_value", "missing_value"),
        (VARIABLE, {"scale": 4, "value": "CSo="}, "invalid_value", 0.2346),
    ],
)
def test_connects_schema_has_a_say(path, column, value, before, after):
    result = before_and_after(envelope({"p_value": value}, column), fields={"p_value": path})
    assert summary(result) == [before, after]


@pytest.mark.parametrize("schema", [None, 1, {"fields": 1}, {"fields": [1, {"field": []}]}])
def test_an_odd_schema_in_an_envelope_is_passed_over(schema):
    assert summary(decide([{"schema": schema, "payload": {"p_value": 0.5}}])) == [0.5]


@pytest.mark.parametrize("name", ["p_value", "pvalue"])
@pytest.mark.parametrize("overlap", [False, True])
def test_a_file_keeps_connects_schema_when_its_lines_are_rewritten(tmp_path, name, overlap):
    times = {"from": "2024-01-01", "to": "2024-01-02"}
    events = [{"id": "a", name: 0.41} | times, {"id": "b", name: 0.0} | times]
    lines = [json.dumps(envelope(event, DEFAULT_0 | {"field": name})) for event in events]
    (file := tmp_path / "tests.jsonl").write_text("\n".join(lines))
    options = ["--field", "start=from", "--field", "end=to"] if overlap else []
    run = CliRunner().invoke(main, ["replay", str(file), "--format", "jsonl", *options])
    found = [json.loads(line) for line in run.stdout.splitlines()]
    assert [x["p_value"] for x in found if x["type"] == "decision"] == [0.41], run.output
    assert "the schema's default" in run.stderr


def test_avros_json_encoding_is_named():
    event = {"p_value": {"double": 0.41}}
    assert "`p_value.double`" in decide([event]).dead_letters[0].message
    assert summary(decide([event], fields={"p_value": "p_value.double"})) == [0.41]


WORSE = {"control": {"n": 9000, "successes": 900}, "treatment": {"n": 9000, "successes": 600}}


def with_side(values, label=""):
    return f"""syntax = "proto3"; message Test {{
        message Arm {{ uint64 n = 1; uint64 successes = 2; }} enum Side {{ {values} }}
        Arm control = 1; Arm treatment = 2; {label} Side side = 3; }}"""


def p_values_for(*sides):
    return [summary(decide([WORSE | {"side": side}], evidence="arms"))[0] for side in sides]


@pytest.mark.parametrize(
    ("values", "side"),
    [
        ("HIGH = 0; LOW = 1;", "high"),
        ("SIDE_HIGH = 0; SIDE_LOW = 1;", "high"),
        ("SIDE_UNSPECIFIED = 0; SIDE_HIGH = 1;", None),
        ("GREATER = 0; LESS = 1;", "greater"),
        ("NOT_HIGH = 0; NOT_LOW = 1;", "not_high"),
    ],
)
def test_a_proto3_enums_first_value_is_read(values, side):
    text = with_side(values)
    result = before_and_after(proto(text, **WORSE), text, evidence="arms")
    assert summary(result) == p_values_for(None, side)


def test_a_zero_is_still_passed_through_where_an_earlier_release_did_not_read_the_field():
    text = with_side("HIGH = 0;").replace("Side side = 3;", "int64 n = 3;")
    result = before_and_after(proto(text, **WORSE), text, evidence="arms", passthrough="n")
    assert [answer["data"] for answer in answers(result)] == [{"n": 0}, {}]


def test_which_direction_is_better_may_be_an_enums_first_value():
    text = """syntax = "proto3"; message Test {
        enum Better { BETTER_LOW = 0; BETTER_HIGH = 1; }
        double estimate = 1; double standard_error = 2; int64 n = 3; Better better = 4;
        string kind = 5; }"""
    event = {"estimate": -5.0, "standard_error": 1.0, "n": 9000}
    settings = {"evidence": "arms", "procedure": "relay", "fields": {"type": "kind"}}
    found = outcome(proto(text, **event, kind="test"), text, **settings)
    high, low = (
        answers(decide([event | {"kind": "test", "better": x}], **settings))[0]
        for x in ("high", "low")
    )
    assert found == low != high


def test_an_optional_enum_that_is_unset_or_unspecified_is_absent():
    text = with_side("SIDE_UNSPECIFIED = 0; SIDE_HIGH = 1;", "optional")
    values = [proto(text, **WORSE, side=side) for side in (None, 0, 1)]
    result = decide(values, Schemas(text), format="protobuf", evidence="arms")
    assert summary(result) == p_values_for(None, None, "high")


TYPED = """syntax = "proto3"; message Test {
    enum EventType { EVENT_TYPE_START = 0; RESULT = 1; HEARTBEAT = 2; }
    enum Team { CHECKOUT = 0; SEARCH = 1; }
    EventType type = 1; string id = 2; double p_value = 3; Team team = 4; }"""
SYMBOLS = ["EVENT_TYPE_START", "RESULT", "HEARTBEAT"]
TYPED_AVRO = record(
    type={"type": "enum", "name": "EventType", "symbols": SYMBOLS},
    id="string",
    p_value="double",
    team={"type": "enum", "name": "Team", "symbols": ["CHECKOUT", "SEARCH"]},
)


@pytest.mark.parametrize("format", ["avro", "protobuf"])
def test_types_take_conventional_names_and_families_and_skip_keep_theirs(format):
    events = [{"type": x, "id": "a", "p_value": 0.5, "team": "CHECKOUT"} for x in SYMBOLS]
    values = [avro(TYPED_AVRO, x) if format == "avro" else proto(TYPED, **x) for x in events]
    result = decide(
        values,
        Schemas(TYPED_AVRO if format == "avro" else TYPED),
        format=format,
        procedure="addis-async",
        family={"field": "team"},
        skip={"when": {"type": "HEARTBEAT"}, "without": "team"},
    )
    found = [(answer["type"], answer["family"]) for answer in answers(result)]
    assert found == [("threshold", "CHECKOUT"), ("decision", "CHECKOUT")]
    assert result.dead_letters == []


def test_proto2s_defaults_stand_for_settings_and_never_for_results():
    text = """syntax = "proto2"; message Test {
        message Arm { optional uint64 n = 1; optional uint64 successes = 2 [default = 5]; }
        enum Side { LOW = 1; HIGH = 2; }
        optional Arm control = 1; optional Arm treatment = 2;
        optional Side side = 3 [default = HIGH]; optional string team = 4 [default = "web"];
        optional string id = 5 [default = "none"]; }"""
    result = before_and_after(proto(text, **WORSE), text, evidence="arms")
    assert summary(result) == p_values_for(None, "high")
    answer = outcome(proto(text, **WORSE), text, evidence="arms", family={"field": "team"})
    assert (answer["family"], answer["id"]) == ("web", None)
    value = proto(text, **WORSE | {"control": {"n": 9000}})
    assert outcome(value, text, evidence="arms").reason == "missing_value"


def test_googles_decimal_is_a_number_and_an_empty_one_is_not_zero():
    text = """syntax = "proto3"; import "google/type/decimal.proto";
        message Test { google.type.Decimal p_value = 1; }"""
    value = proto(text, p_value={"value": "2.5e-3"})
    assert summary(before_and_after(value, text)) == ["invalid_value", 0.0025]
    assert outcome(value, text, fields={"p_value": "p_value.value"})["p_value"] == 0.0025
    assert outcome(proto(text, p_value={}), text).reason == "missing_value"


def test_an_avro_field_is_found_by_an_alias():
    stats = of_fields(field("p", "double", aliases=["p_value"], default=0), name="Stats")
    schema = of_fields(field("new", stats, aliases=["old"]))
    settings = {"fields": {"p_value": "old.p_value"}}
    result = before_and_after(avro(schema, {"new": {"p": 0.25}}), schema, **settings)
    assert summary(result) == ["missing_value", 0.25]
    assert outcome(avro(schema, {"new": {}}), schema, **settings).reason == "missing_value"

    both = of_fields(field("raw", "double", aliases=["p_value"]), field("p_value", "double"))
    assert outcome(avro(both, {"raw": 0.001, "p_value": 0.5}), both)["p_value"] == 0.5


def test_avros_big_decimal_and_uuid_are_read():
    big = {"type": "bytes", "logicalType": "big-decimal"}
    schema, plain = of_fields(field("p_value", big, default="\2\0\0")), record(p_value="bytes")
    value = avro(plain, {"p_value": b"\4\x09\x2a\x08"})  # 2346, and the scale 4
    assert summary(before_and_after(value, schema)) == ["invalid_value", 0.2346]
    assert outcome(avro(plain, {"p_value": b"\2\0\0"}), schema).reason == "missing_value"
    assert outcome(avro(plain, {"p_value": b"\4\x09"}), schema).reason == "invalid_value"

    fixed, id = {"type": "fixed", "name": "Id", "size": 16}, uuid.UUID(int=2**100 + 7)
    value = avro(record(id=fixed, p_value="double"), {"id": id.bytes, "p_value": 0.5})
    result = before_and_after(value, record(id=fixed | {"logicalType": "uuid"}, p_value="double"))
    assert [x["id"] for x in answers(result)] == [base64.b64encode(id.bytes).decode(), str(id)]


def test_a_family_that_is_a_uuid_keeps_its_name_and_its_wealth_through_the_upgrade():
    fixed, team = {"type": "fixed", "name": "Team", "size": 16}, uuid.UUID(int=2**100 + 7).bytes
    value = avro(record(team=fixed, p_value="double"), {"team": team, "p_value": 0.9})
    schema = record(team=fixed | {"logicalType": "uuid"}, p_value="double")
    first, second = answers(before_and_after(value, schema, family={"field": "team"}))
    assert first["family"] == second["family"] == base64.b64encode(team).decode()
    assert second["wealth"] < first["wealth"]


@pytest.mark.parametrize("zero", ["0.00", "0.000", '"0.000"'])
def test_a_p_value_that_is_printed_as_a_rounded_zero_is_no_discovery(zero):
    result = before_and_after(f'{{"p_value" : {zero}}}'.encode())
    assert summary(result) == [0, "invalid_value"]
    assert "rounded to 0" in result.rejections[0].message
    inner = f'{{"after": {{"p": {zero}}}}}'.encode()
    assert summary(decide([inner], fields={"p_value": "after.p"})) == ["invalid_value"]
    listed = f"[{zero.replace('0.0', '0.2')}, {zero}, 0.5]"
    bundle = before_and_after(f'{{"type": "tests", "p_value": {listed}}}'.encode())
    assert [(x.offset, x.index) for x in bundle.rejections] == [(1, 1)]


@pytest.mark.parametrize("zero", ["0", "0.0", "0.000e0", "1e-400", "0.0000000000"])
def test_any_other_zero_may_be_an_underflow_and_is_tested(zero):
    assert summary(before_and_after(f'{{"p_value": {zero}, "x": 0.000}}'.encode())) == [0, 0]


@pytest.mark.parametrize(("scale", "now"), [(3, "invalid_value"), (12, 0)])
def test_so_is_an_avro_decimal_unless_it_has_few_places(scale, now):
    kind = {"type": "bytes", "logicalType": "decimal", "precision": 20, "scale": scale}
    value = avro(record(p_value="bytes"), {"p_value": b"\0"})
    assert summary(before_and_after(value, record(p_value=kind))) == [0, now]


def test_an_avro_enum_may_have_any_letters():
    city = {"type": "enum", "name": "City", "symbols": ["Köln", "東京"]}
    schema = record(p_value="double", city=city, other=["null", "City"])
    value = avro("double", 0.5) + b"\2\2\0"
    answer = outcome(value, schema, family={"field": "city"}, passthrough="other")
    assert (answer["family"], answer["data"]) == ("東京", {"other": "Köln"})
