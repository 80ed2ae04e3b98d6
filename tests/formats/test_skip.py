"""The setting `skip`, on change events such as Debezium writes."""

import pytest

from tests.engine.driving import answers, reasons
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
