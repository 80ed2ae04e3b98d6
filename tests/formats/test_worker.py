"""A worker whose registry is down, or lacks a schema."""

import pytest

from tests.formats.producing import TEST, Schemas, avro, policy, record
from tests.worker.rig import Rig, held
from tests.worker.version_1 import earlier_release


def send(rig, count, schema_id=1, to=0):
    """Each has its offset for an id, and every third is a discovery."""
    end = rig.inputs[to].bounds().high
    events = ({"id": str(i), "p_value": 0.7 if i % 3 else 1e-9} for i in range(end, end + count))
    rig.send(*(avro(TEST, event, schema_id) for event in events), to=to)


def offsets(rig, index=0):
    return [answer["offset"] for answer in rig.answers(index)]


@pytest.fixture(autouse=True)
def plain_python(use_compiled):
    use_compiled(False)


def test_an_outage_stops_one_partition_at_the_record_and_keeps_its_state():
    rig, schemas = Rig(2), Schemas(TEST, TEST)
    send(rig, 2), send(rig, 2, to=1)
    worker = rig.start(policy(format="avro"), schemas=schemas)
    pipeline = worker.assignment[0].pipeline
    schemas.down = True
    send(rig, 2), send(rig, 1, 2), send(rig, 3), send(rig, 5, to=1)
    rig.run()
    assert held(worker) == {0: "no_registry"}
    assert (offsets(rig), offsets(rig, 1)) == ([*range(4)], [*range(7)])
    assert rig.seal().offset == rig.saved() == 4

    send(rig, 2)
    schemas.down = False
    rig.run()
    assert (held(worker), offsets(rig)) == ({}, [*range(10)])
    assert worker.assignment[0].pipeline is pipeline


def test_a_rebalance_during_the_wait_loses_nothing():
    rig, schemas = Rig(2), Schemas(TEST)
    for index in (0, 1):
        send(rig, 2, to=index), send(rig, 2, 2, to=index), send(rig, 2, to=index)
    rig.start(policy(format="avro"), schemas=schemas)
    rig.start(policy(format="avro"), schemas=schemas)
    schemas.known[2] = TEST
    rig.run()
    assert offsets(rig) == offsets(rig, 1) == [*range(6)]


def crashed_after_two_schemas(rig, schemas, chosen):
    send(rig, 2)
    rig.stop(rig.start(chosen, schemas=schemas))
    send(rig, 2), send(rig, 2, 2), send(rig, 2)
    rig.kill(rig.start(chosen, schemas=schemas, save_interval=1e9))


def test_a_replay_waits_for_a_schema_that_was_forgotten(caplog):
    rig, schemas, chosen = Rig(), Schemas(TEST, TEST), policy(format="avro")
    crashed_after_two_schemas(rig, schemas, chosen)
    del schemas.known[2]
    send(rig, 2)
    worker = rig.start(chosen, schemas=schemas)
    assert (held(worker), offsets(rig)) == ({0: "unknown_schema"}, [*range(8)])
    assert "Offset 4 cannot be read" in caplog.text
    assert "rejected_records" not in caplog.text

    schemas.known[2] = TEST
    rig.run()
    assert (held(worker), offsets(rig), rig.read("dead")) == ({}, [*range(10)], [])


def test_an_id_that_now_has_another_schema_is_caught_by_the_seal():
    rig, schemas, chosen = Rig(), Schemas(TEST, TEST), policy(format="avro")
    crashed_after_two_schemas(rig, schemas, chosen)
    schemas.known[2] = record(id="string", score="double")
    assert held(rig.start(chosen, schemas=schemas)) == {0: "log_changed"}


def test_a_new_epoch_does_not_wait_for_a_schema_that_is_gone():
    rig, schemas = Rig(), Schemas(TEST, TEST)
    settings = {"format": "avro", "procedure": "batch-bh", "fields": {"batch": "id"}}
    settings["fields"]["id"] = "none"
    crashed_after_two_schemas(rig, schemas, policy(**settings))
    assert rig.seal().open == 8
    del schemas.known[2]
    worker = rig.start(policy(epoch=2, carry_from="none", **settings), schemas=schemas)
    assert (held(worker), rig.seal().epoch) == ({}, 2)


def test_a_change_of_format_within_an_epoch_is_held():
    rig = Rig()
    rig.send_tests(2)
    rig.stop(rig.start(policy()))
    assert held(rig.start(policy(format="avro"), schemas=Schemas())) == {0: "settings_changed"}


def test_a_tick_has_no_value_and_moves_the_clock():
    rig, start = Rig(), record(kind="string", id="string", at="long")
    settings = {"procedure": "addis-async", "expire_after": "5s", "ticks": True}
    rig.send(avro(start, {"kind": "start", "id": "a", "at": int(rig.clock.time())}))
    fields = {"type": "kind", "time": "at"}
    rig.start(policy(format="avro", fields=fields, **settings), schemas=Schemas(start))
    rig.run()
    assert [answer["type"] for answer in rig.answers()] == ["threshold", "expired"]
    assert (rig.read("input")[1:], rig.read("dead")) == ([None], [])


def test_nothing_is_decided_until_the_answers_schema_is_registered():
    rig, schemas = Rig(), Schemas()
    schemas.down = True
    rig.send_tests(3)
    worker = rig.start(policy(output_format="avro"), schemas=schemas)
    assert (held(worker), rig.seal().offset) == ({0: "no_registry"}, 0)
    schemas.down = False
    rig.run()
    assert (held(worker), len(rig.read("output"))) == ({}, 3)


def test_cloud_events_are_read_past_their_envelope_and_ticks_follow():
    rig, fields = Rig(), {"type": "data.type", "id": "data.id", "p_value": "data.p_value"}
    rig.send({"type": "com.example.test", "id": "1", "data": {"type": "start", "id": "a"}})
    rig.start(policy(procedure="addis-async", expire_after="5s", ticks=True, fields=fields))
    rig.run()
    assert [answer["type"] for answer in rig.answers()] == ["threshold", "expired"]
    assert rig.read("dead") == []


def entry(offset, **more):
    return {"partition": 0, "offset": offset, "schema_id": 77} | more


def test_a_replay_follows_the_seal_whatever_becomes_of_the_config_and_the_registry():
    rig, schemas = Rig(), Schemas(TEST)
    send(rig, 2), send(rig, 2, 77), send(rig, 2)
    worker = rig.start(policy(format="avro"), schemas=schemas)
    assert (held(worker), offsets(rig)) == ({0: "unknown_schema"}, [0, 1])
    rig.stop(worker)
    listed = [entry(2, last_offset=1000)]
    rig.kill(rig.start(policy(format="avro", rejected_records=listed), schemas=schemas))
    assert (offsets(rig), len(rig.read("dead"))) == ([0, 1, 4, 5], 2)
    assert '"rejected":[[2,5,"77"]]' in rig.seal().encode()

    schemas.known[77] = TEST
    for listed in ([], [entry(0, schema_id=1, last_offset=5)]):  # removed, or widened too late
        rig.store.states.clear()
        send(rig, 1, 77)
        worker = rig.start(policy(format="avro", rejected_records=listed), schemas=schemas)
        assert held(worker) == {}
        rig.kill(worker)
    assert (offsets(rig), len(rig.read("dead"))) == ([0, 1, 4, 5, 6, 7], 2)
    assert rig.seal().rejected == ((2, 5, "77"),)


def test_a_seal_keeps_the_latest_entries_and_the_config_the_rest():
    rig, schemas = Rig(), Schemas(TEST)
    listed = [entry(2 * i) for i in range(30)]
    for _ in listed:
        send(rig, 1, 77), send(rig, 1)
    rig.kill(rig.start(policy(format="avro", rejected_records=listed), schemas=schemas))
    assert [one.first for one in rig.seal().rejected] == [*range(44, 60, 2)]

    schemas.known[77] = TEST
    rig.store.states.clear()
    assert (
        held(rig.start(policy(format="avro", rejected_records=listed[:22]), schemas=schemas)) == {}
    )


def test_a_new_epoch_carries_its_wealth_from_json_to_avro_and_waits_for_its_schemas():
    rig, schemas, plain = Rig(), Schemas(TEST, TEST), Rig()
    events = [{"id": str(i), "p_value": 0.7 if i % 3 else 1e-9} for i in range(12)]
    plain.send(*events)
    rig.send(*events[:2])
    rig.stop(rig.start(policy()))
    rig.stop(rig.start(second := policy(format="avro", epoch=2, carry_from=1), schemas=schemas))
    crashed_after_two_schemas(rig, schemas, second)
    del schemas.known[2]
    worker = rig.start(policy(format="avro", epoch=3, carry_from=2), schemas=schemas)
    assert (held(worker), rig.seal().epoch) == ({0: "unknown_schema"}, 2)

    schemas.known[2] = TEST
    rig.run()
    send(rig, 2)
    rig.run()
    thresholds = [answer["threshold"] for answer in rig.answers()]
    assert thresholds == [answer["threshold"] for answer in plain.uninterrupted(policy())]


def test_a_zero_that_an_earlier_release_decided_is_recomputed_as_it_was():
    schema = record(id="string", e_value="double")
    schema["fields"][1]["default"] = 0
    rig, schemas, chosen = Rig(), Schemas(schema), policy(format="avro", procedure="e-lond")
    with earlier_release(2):
        rig.stop(rig.start(chosen, schemas=schemas))
        rig.send(avro(schema, {"id": "a"}))
        rig.kill(rig.start(chosen, schemas=schemas, save_interval=1e9))
    assert (rig.saved() or 0) < rig.seal().offset
    rig.send(avro(schema, {"id": "b"}), avro(schema, {"id": "c", "e_value": 2}))
    worker = rig.start(chosen, schemas=schemas)
    assert (held(worker), offsets(rig), len(rig.read("dead"))) == ({}, [0, 2], 1)
