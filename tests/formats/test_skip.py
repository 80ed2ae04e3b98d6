"""The setting `skip`, on change events such as Debezium writes."""

import csv
import json

import pytest
from click.testing import CliRunner

from streamfdr.cli import main
from streamfdr.codec.json import document
from tests.engine.driving import answers, bundle, reasons, unbundled
from tests.formats.producing import Schemas, avro, decide, record

ROW = record("Row", id="long", p_value=["null", "double"], hidden="boolean")
CHANGE = record(before=["null", ROW], after=["null", "Row"], op="string")
FIELDS = {"id": "after.id", "p_value": "after.p_value"}


def change(op, id, p_value, hidden=False):
    row = {"id": id, "p_value": p_value, "hidden": hidden}
    return {"before": row if op == "d" else None, "after": None if op == "d" else row, "op": op}


CHANGES = [
    change("c", 1, None),
    change("u", 1, 0.25),
    change("d", 1, 0.25),
    change("r", 2, 0.5),
    change("c", 3, 0.5, hidden=True),
    change("c", 4, 7.0),
    change("c", 5, 0.0),
]
FORMS = {
    "json": lambda event: event,
    "connect": lambda event: {"schema": {}, "payload": event},
    "avro": lambda event: avro(CHANGE, event),
}


@pytest.mark.parametrize("form", FORMS)
def test_deletes_and_rows_with_no_result_are_passed_over(form):
    skip = {"without": "after.p_value", "when": {"op": ["r", "t"], "after.hidden": True}}
    values = [*map(FORMS[form], CHANGES), None, b"junk"]
    format = "avro" if form == "avro" else "json"
    result = decide(values, Schemas(CHANGE), format=format, fields=FIELDS, skip=skip)
    assert [answer["id"] for answer in answers(result)] == [1, 5]
    assert reasons(result) == ["invalid_value", "malformed"]
    assert not result.warnings


@pytest.mark.parametrize("without", ["after.p_value", "after"])
@pytest.mark.parametrize("form", ["json", "avro"])
def test_regular_changes_are_skipped_without_the_general_parser(form, without, monkeypatch):
    monkeypatch.delattr(document, "parse")
    changes = [change("c", 1, 0.5), change("d", 1, 0.5), change("r", 2, 0.5), change("c", 3, 0.5)]
    settings = {"fields": FIELDS, "skip": {"without": without, "when": {"op": "r"}}}
    result = decide(list(map(FORMS[form], changes)), Schemas(CHANGE), format=form, **settings)
    assert [answer["id"] for answer in answers(result)] == [1, 3]
    assert result.skipped == [(1, None), (2, None)]


def test_an_empty_field_is_not_absent_if_its_old_name_has_a_value():
    fields = {"time": "at", "old_names": {"at": "then"}}
    events = [{"id": 1, "p_value": 0.5, "at": "", "then": 1}, {"id": 2, "p_value": 0.5, "at": ""}]
    result = decide(events, fields=fields, skip={"without": "at"})
    assert ([answer["id"] for answer in answers(result)], result.skipped) == ([1], [(1, None)])


def test_a_bundles_tests_are_judged_one_by_one():
    skip = {"without": "after.p_value", "when": {"op": ["r", "t"], "after.hidden": True}}
    whole = bundle(CHANGES)
    result = decide([whole, whole | {"op": "t"}, whole | {"op": ["c"]}], fields=FIELDS, skip=skip)
    singly = decide(CHANGES, fields=FIELDS, skip=skip)
    found = [(x["id"], x["threshold"]) for x in unbundled(answers(result))]
    assert found == [(x["id"], x["threshold"]) for x in answers(singly)]
    assert [(x.offset, x.index) for x in result.rejections] == [(0, 5), (2, None)]


def test_a_tick_is_never_skipped():
    settings = {"procedure": "addis-async", "expire_after": "1s", "fields": {"time": "at"}}
    events = [{"type": "start", "id": "a", "at": 1}, {"type": "tick", "at": 9}]
    result = decide(events, skip={"without": "id"}, **settings)
    assert [answer["type"] for answer in answers(result)] == ["threshold", "expired"]


def test_skipping_everything_is_warned_of_once():
    result = decide([{"p_value": 0.5}] * 3000, skip={"without": "pvalue"})
    assert result.warnings == [
        "`skip` has passed over 1,000 records and kept none. Check its fields."
    ]


def test_replay_skips_the_rows_of_a_table_however_its_header_is_spelt(tmp_path):
    skip = "skip: {without: p_value, when: {op: d, flag: 1}}"
    config = f"policies: {{p: {{input: i, output: o, procedure: saffron, {skip}}}}}"
    (tmp_path / "c.yaml").write_text(config)
    (tmp_path / "t.csv").write_text("id,p_value,Op,flag\na,0.1,c,0\nb,,c,0\nc,0.5,d,0\nd,0.5,c,1\n")
    words = ["replay", str(tmp_path / "t.csv"), "-c", str(tmp_path / "c.yaml")]
    result = CliRunner().invoke(main, words)
    assert [json.loads(line)["id"] for line in result.stdout.splitlines()] == ["a"]
    assert (result.exit_code, "Unused" in result.stderr) == (0, False)

    tests = {"type": "tests", "p_value": [0.1, None]}
    (tmp_path / "t.jsonl").write_text(f"{json.dumps(tests)}\n{json.dumps(tests | {'op': 'd'})}\n")
    for name, skipped in (("t.csv", 3), ("t.jsonl", 2)):
        words[1] = str(tmp_path / name)
        table = CliRunner().invoke(main, [*words, "--format", "csv"]).stdout.splitlines()
        assert [x["outcome"] for x in csv.DictReader(table)] == ["decision", *["skipped"] * skipped]
