import gc
import json

import pytest

from streamfdr.config.settings import FamilyField
from streamfdr.errors import NewerFormat, StateError
from tests.engine.driving import Driver, partition, policy, records

EVENTS = [
    {"id": 1, "team": "header", "p_value": 0.5, "batch": "a"},
    {"id": 2, "team": "partition", "p_value": 0.5, "batch": "b"},
    {"id": 3, "team": "ids:0", "type": "start"},
    {"team": "header", "type": "close_batch", "batch": "a"},
]


def saved(procedure):
    chosen = policy(procedure, family=FamilyField("team"))
    subject = Driver(chosen, 0, 1)
    subject.step(records(EVENTS))
    return chosen, dict(subject.fields())


@pytest.mark.parametrize("procedure", ["saffron", "saffron-async", "saffron-minibatch", "batch-bh"])
def test_any_field_lost_cut_or_added_is_damage(procedure):
    chosen, fields = saved(procedure)
    assert b"header" not in fields
    assert dict(Driver.restore(chosen, 0, 1, fields.items()).fields()) == fields
    damaged = [fields | {b"ids:9": b""}, {}]
    for name, data in fields.items():
        damaged += [fields | {name: data[:cut]} for cut in (0, len(data) // 2, len(data) - 1)]
        damaged.append({other: fields[other] for other in fields if other != name})
    for each in damaged:
        with pytest.raises(StateError):
            Driver.restore(chosen, 0, 1, each.items())


def test_a_later_format_is_not_taken_for_damage():
    chosen, fields = saved("saffron")
    with pytest.raises(NewerFormat):
        Driver.restore(chosen, 0, 1, (fields | {b"partition": b'{"format":99}'}).items())


def test_a_large_open_batch_is_not_rewritten_at_each_save():
    subject = partition("batch-bh")
    subject.step(records([{"p_value": 0.5, "batch": "a"}] * 10_000))
    whole = sum(len(data) for _, data in subject.fields())
    subject.step(records([{"p_value": 0.5, "batch": "a"}]))
    assert sum(len(data) for _, data in subject.changes()) < whole / 20


def test_changes_are_kept_until_they_are_marked_as_saved():
    subject = partition()
    subject.step(records([{"id": 1, "p_value": 0.5}]))
    list(subject.state.changes())
    assert dict(subject.changes()) == dict(subject.fields())
    assert [name for name, _ in subject.changes()] == [b"partition"]


def test_the_names_of_closed_batches_do_not_pile_up():
    subject = partition("batch-bh")
    subject.step(records([{"type": "close_batch", "batch": n} for n in range(14_000)]))
    fields = dict(subject.fields())
    assert json.loads(fields[b"partition"])["closed"] == 14_000
    assert sum(name.startswith(b"closed:") for name in fields) == 11


def test_a_step_makes_no_reference_cycles():
    """The worker seldom runs it, so a cycle through a refused record would hold its chunk."""
    subject = Driver(policy("saffron"), 0, 1)
    values = [b'{"id": "cut', b"\xff", b'{"p_value": "5%"}', b'{"id": 1, "p_value": 0.1}']
    chunk = records([*values, b'{"id": 1, "p_value": 0.2}'])
    subject.step(chunk)  # compiles
    gc.collect()
    gc.disable()
    try:
        assert len(subject.step(chunk).dead_letters) == 4
        assert gc.collect() == 0
    finally:
        gc.enable()
