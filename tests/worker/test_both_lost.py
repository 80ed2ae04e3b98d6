"""With the offsets and Redis both lost, only the output shows that a stream is not new."""

import pytest

from streamfdr.adapters.embedded.broker import Entry
from streamfdr.errors import Unavailable
from tests.worker.rig import fail, held, policy


def lose_both(rig):
    rig.group.offsets.clear()
    rig.store.empty()


@pytest.mark.parametrize("change", [{}, {"start": "latest"}, {"epoch": 2}])
@pytest.mark.parametrize("bundled", [False, True])
def test_an_answered_stream_is_held(rig, caplog, change, bundled):
    rig.send({"type": "tests", "p_value": [0.1, 0.2]} if bundled else {"id": 1, "p_value": 0.1})
    rig.stop(rig.start())
    before = rig.read("output")
    assert before
    lose_both(rig)
    assert held(rig.start(policy(**change))) == {0: "no_seal"}
    assert (rig.read("output"), rig.seal()) == (before, None)
    assert "'output' has answers of this policy" in caplog.text
    assert "restore your latest export with `streamfdr state import`, and run" in caplog.text


def test_a_partition_without_answers_is_held_with_the_rest(rig):
    rig.add_partition()
    rig.send_tests(3)
    rig.stop(rig.start())
    lose_both(rig)
    assert held(rig.start()) == {0: "no_seal", 1: "no_seal"}


def test_one_partition_that_lost_both_is_held_alone(rig):
    rig.add_partition()
    rig.send_tests(3, to=1)
    rig.stop(rig.start())
    del rig.group.offsets["input", 1]
    rig.store.empty()
    assert held(rig.start()) == {1: "no_seal"}


def test_a_partition_that_is_added_later_begins(rig):
    rig.send_tests(3)
    worker = rig.start(policy(shards=2))
    rig.add_partition()
    rig.send_tests(3, to=1)
    rig.run()
    assert (held(worker), len(rig.answers(0)), len(rig.answers(1))) == ({}, 3, 3)


def test_other_records_in_a_shared_output_do_not_count(rig):
    rig.send_tests(3)
    rig.stop(rig.start(policy(name="checkout-2"), group="other"))
    for value in (None, b"checkout", b'{"policy":"checkout"}', b"\0\0\0\0\1checkout"):
        rig.broker.topics["output"][1].append(Entry(value))
    assert held(rig.start()) == {}
    assert len(rig.answers()) == 6


def test_an_outage_is_not_taken_for_an_empty_output(rig):
    rig.send_tests(3)
    worker = rig.join()
    fail(rig.transports[worker], "answered", Unavailable("The broker is down."), times=10**6)
    rig.run()
    assert rig.seal() is None
