"""Brokers before Kafka 2.8 give every topic the id zero."""

import pytest
from confluent_kafka import Uuid

from streamfdr.engine.state.seal import NO_TOPIC_ID
from tests.worker.rig import held, policy


def test_the_constant_is_how_the_client_writes_zero():
    assert str(Uuid(0, 0)) == NO_TOPIC_ID


@pytest.mark.parametrize("ids", [(NO_TOPIC_ID, "real"), ("real", NO_TOPIC_ID)])
def test_an_id_that_appears_or_disappears_holds_nothing(rig, ids):
    rig.broker._topic_ids["input"] = ids[0]
    rig.send_tests(3)
    worker = rig.start()
    rig.broker._topic_ids["input"] = ids[1]
    rig.send_tests(3)
    rig.run()
    assert held(worker) == {}

    rig.kill(worker)
    rig.send_tests(3)
    assert held(rig.start()) == {}
    assert rig.answers() == rig.uninterrupted()
    assert len(rig.answers()) == 9


def test_the_next_epoch_takes_the_id_that_an_upgrade_revealed(rig):
    rig.broker._topic_ids["input"] = NO_TOPIC_ID
    rig.send_tests(3)
    rig.stop(rig.start())
    rig.broker._topic_ids["input"] = "real"
    rig.start(policy(epoch=2))
    assert rig.seal().topic_id == "real"
    assert rig.seal().first == 3


def test_a_topic_that_is_recreated_without_ids_is_still_held(rig):
    rig.broker._topic_ids["input"] = NO_TOPIC_ID
    rig.send_tests(3)
    rig.stop(rig.start())
    rig.broker.create_topic("input")
    rig.broker._topic_ids["input"] = NO_TOPIC_ID
    rig.send_tests(5)
    assert held(rig.start()) == {0: "no_seal"}
