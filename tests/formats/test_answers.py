"""Answers in Avro, and the headers that answers copy."""

import io
import json

import fastavro
import msgspec
import pytest

from streamfdr.codec.answers import COLUMNS
from streamfdr.codec.avro import answer_schema
from streamfdr.codec.registry.schemas import NO_REGISTRY, SchemaMissing
from streamfdr.events import MAX_OUTPUT_BYTES, Answer, BundledDecisions
from streamfdr.operations.output.stored_answers import stored_answers
from streamfdr.operations.results import queries
from streamfdr.operations.results.database import Tables
from streamfdr.operations.results.loading import Loader
from streamfdr.recovery.answered import answered_partitions
from tests.engine.driving import answers, records
from tests.formats.producing import TEST, Schemas, avro, decide, policy, prefix, record

ARMS = {"control": {"n": 900, "successes": 90}, "treatment": {"n": 900, "successes": 99}}
BUNDLE = {"type": "tests", "id": ["a", "b", None], "p_value": [1e-9, 0.5, 0.1], "team": "x"}
PLAIN = [{"p_value": 0.5}] * 30
LATE = [{"p_value": 0, "lag": 30}, BUNDLE | {"lag": [0, 30, 0], "batch": [None, "x", "y"]}]
OVERLAPPING = [
    {"type": "start", "id": "s", "lag": 30, "batch": "x"},
    {"type": "start", "id": "t", "weight": 2},
    {"type": "result", "id": "s", "p_value": 0},
    {"type": "cancel", "id": "t"},
]
CASES = [
    ({"procedure": "relay"}, PLAIN + LATE + OVERLAPPING),
    ({}, [{"id": "a", "p_value": 1e-9}, {"p_value": 1.0}, BUNDLE | {"id": None}]),
    ({"passthrough": "team", "emit": "discoveries"}, [{"p_value": 0, "team": {"a": [1]}}, BUNDLE]),
    ({"procedure": "e-lond"}, [{"id": "a", "e_value": 1e300}]),
    ({"procedure": "weighted-saffron"}, [{"p_value": 0.5, "weight": 2}, BUNDLE]),
    (
        {"procedure": "batch-bh"},
        [{"p_value": 0.01, "batch": "x"}, BUNDLE | {"batch": "x", "close_batch": True}],
    ),
    (
        {"evidence": "arms", "procedure": "steady-async"},
        [ARMS | {"id": "a"}, ARMS | {"id": "b", "share": 0.9}, {"type": "cancel", "id": "a"}],
    ),
]


def read_back(values, schemas=NO_REGISTRY, headers=None):
    return [x.answer for x in stored_answers(policy(), records(values, headers=headers), schemas)]


@pytest.fixture(autouse=True)
def plain_python(use_compiled):
    use_compiled(False)


@pytest.mark.parametrize(("settings", "events"), CASES)
def test_avro_answers_hold_what_json_answers_hold(settings, events):
    schemas = Schemas()
    written = decide(events, schemas, output_format="avro", **settings).outputs.values
    expected = read_back(decide(events, **settings).outputs.values)
    assert expected
    assert None not in expected
    assert {value[:5] for value in written} == {prefix(1000)}
    assert read_back(written, schemas) == expected
    name = expected[0].policy
    assert answered_partitions(name, [records(written)]) == {0}
    assert answered_partitions(name[1:], [records(written)]) == set()
    assert read_back(written, Schemas()) == expected  # the registry has forgotten the schema
    assert read_back(written) == expected  # or the config no longer names it


@pytest.mark.parametrize(("settings", "events"), CASES)
def test_answers_have_the_bytes_that_the_whole_schema_gives(settings, events):
    for value in decide(events, Schemas(), output_format="avro", **settings).outputs.values:
        answer = fastavro.schemaless_reader(io.BytesIO(value[5:]), answer_schema.ANSWER)
        fastavro.schemaless_writer(again := io.BytesIO(), answer_schema.ANSWER, answer)
        assert again.getvalue() == value[5:]


@pytest.mark.parametrize(("settings", "events"), CASES)
def test_the_results_database_holds_the_same_from_avro_as_from_json(settings, events):
    def stored(values, schemas):
        with Tables(None, policy().name) as tables:
            loader = Loader(tables, policy(), schemas)
            loader.add("topic", 0, records(values))
            loader.add("topic", 1, records(values))  # repeats, as a Faust agent may write
            tests = queries.tests(tables, queries.Selection(), 100)
            return tests, queries.counts(tables), queries.totals(tables)

    schemas = Schemas()
    written = decide(events, schemas, output_format="avro", **settings).outputs.values
    expected = stored(decide(events, **settings).outputs.values, NO_REGISTRY)
    assert expected[0]
    assert expected[2] == (len(read_back(written)), 0, False)
    assert stored(written, schemas) == stored(written, NO_REGISTRY) == expected


def test_a_lag_that_comes_too_late_is_the_reason_singly_and_in_a_bundle():
    written = decide(PLAIN + LATE, procedure="relay", output_format="avro").outputs.values
    single, bundled = (
        fastavro.schemaless_reader(io.BytesIO(x[5:]), answer_schema.ANSWER) for x in written[-2:]
    )
    assert (single["reason"], single["threshold"], single["discovery"]) == ("lag", 0, False)
    assert bundled["columns"]["reason"] == [None, "lag", None]


def test_the_schema_has_every_field_of_an_answer():
    fields = {field["name"]: field for field in answer_schema.ANSWER["fields"]}
    columns = {field["name"] for field in fields.pop("columns")["type"][1]["fields"]}
    assert fields.keys() == set(Answer.__struct_fields__) - {"index"}
    lists = {x.name for x in msgspec.structs.fields(BundledDecisions) if "list" in str(x.type)}
    assert columns == lists


def test_the_schema_can_gain_a_field():
    added = {"name": "added", "type": ["null", "string"], "default": None}
    later = answer_schema.ANSWER | {"fields": [*answer_schema.ANSWER["fields"], added]}
    [old] = decide([{"p_value": 0.5}], output_format="avro").outputs.values
    read = fastavro.schemaless_reader(io.BytesIO(old[5:]), answer_schema.ANSWER, later)
    assert (read["p_value"], read["added"]) == (0.5, None)
    assert read_back([avro(later, read | {"added": "x"})], Schemas(later)) == read_back([old])


def test_other_records_are_skipped_and_damaged_answers_are_not():
    schemas = Schemas(TEST)
    [ours] = decide([{"p_value": 0.5}], schemas, output_format="avro").outputs.values
    others = [avro(TEST, {"id": "a", "p_value": 0.5}), prefix(7) + b"junk", b"junk", None]
    assert read_back(others, schemas) == []
    assert read_back([ours[:-1]], schemas) == [None]
    schemas.down = True
    with pytest.raises(SchemaMissing):
        read_back([ours], schemas)


def test_a_json_answer_with_a_copied_schema_header_is_read():
    values = decide([{"p_value": 0.5}]).outputs.values
    assert read_back(values, headers=[[("__value_schema_id", prefix(1))]]) == read_back(values)


def test_a_bundle_in_avro_is_answered_in_avro_within_the_size_limit():
    def column(items):
        return {"type": "array", "items": items}

    schema = record(type="string", team="string", id=column("long"), p_value=column("double"))
    count = 1200
    bundle = {
        "type": "tests",
        "id": list(range(count)),
        "team": "x" * 900,
        "p_value": [0.9] * (count - 1) + [7.0],
    }
    schemas, value = Schemas(schema), avro(schema, bundle)
    result = decide([value], schemas, format="avro", output_format="avro", family={"field": "team"})

    assert len(result.outputs.values) > 1
    assert max(map(len, result.outputs.values)) <= MAX_OUTPUT_BYTES
    expected = read_back(decide([bundle], family={"field": "team"}).outputs.values)
    assert len(expected) == count - 1
    as_text = [msgspec.structs.replace(answer, id=str(answer.id)) for answer in expected]
    assert read_back(result.outputs.values, schemas) == as_text
    [letter] = result.dead_letters
    assert letter.value == value
    assert json.loads(dict(letter.headers)["streamfdr.tests"]) == {"invalid_value": [count - 1]}


NAMES = ["ce_id", "ce_type", "__TypeId__", "traceparent", "__key_schema_id", "a[0]?"]


@pytest.mark.parametrize(
    ("settings", "copied"),
    [
        ({}, ["traceparent", "__key_schema_id"]),
        ({"copy_headers": "*"}, NAMES),
        ({"copy_headers": []}, ["__key_schema_id"]),
        ({"copy_headers": "ce_id"}, ["ce_id", "__key_schema_id"]),
        ({"copy_headers": ["a[0]?", "__*_id", "ce_?d"]}, ["__key_schema_id", "a[0]?"]),
    ],
)
def test_answers_copy_the_chosen_headers_and_dead_letters_all(settings, copied):
    headers = [(name, b"x") for name in [*NAMES, "__value_schema_id"]]
    events = [{"p_value": 0.5}, {"p_value": 2}, {"p_value": 0.5}, BUNDLE]
    result = decide(events, headers=[headers, headers, None, headers], **settings)
    expected = [(name, b"x") for name in copied] or None
    assert result.outputs.headers == [expected, None, expected]
    assert result.dead_letters[0].headers[: len(headers)] == headers
    assert len(answers(result)) == 3


def test_readers_are_promised_exactly_the_columns_that_are_written():
    shared = {"policy", "epoch", "procedure", "guarantee", "partition", "type", "offset"}
    written = shared | {*COLUMNS, "index"}
    assert set(Answer.__struct_fields__) == written
    assert set(BundledDecisions.__struct_fields__) == written - {"note"}  # no bundle retracts
    single = {field["name"]: field["type"] for field in answer_schema.ANSWER["fields"]}
    _, bundled = single.pop("columns")
    assert single.keys() == written - {"index"}
    assert {field["name"] for field in bundled["fields"]} == written - shared - {"note"}
