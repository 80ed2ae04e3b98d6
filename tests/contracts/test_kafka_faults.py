"""The Kafka adapters, when a broker or the client misbehaves."""

import threading
import uuid
from concurrent.futures import Future

import pytest
from confluent_kafka import KafkaError, KafkaException

from streamfdr.adapters.kafka import calls
from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.fencing import require_fencing
from streamfdr.adapters.kafka.ranges import RangeReader
from streamfdr.engine.state.seal import NO_TOPIC_ID
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import Topic


def test_a_request_to_a_broker_that_left_the_cluster_is_sent_again(kafka):
    lost, answered = Future(), Future()
    lost.set_exception(KafkaException(KafkaError(KafkaError._DESTROY_BROKER)))
    answered.set_result("answer")
    replies = iter([lost, answered])
    assert Admin(kafka.config()).request("ask", lambda: next(replies)) == "answer"


def test_a_consumer_that_hangs_as_it_closes_is_abandoned(monkeypatch):
    class Hanging:
        released = threading.Event()

        def close(self):
            self.released.wait()

    monkeypatch.setattr(calls, "_CLOSE_TIMEOUT", 0.01)
    before = set(threading.enumerate())
    calls.close_consumer(Hanging())
    [closing] = set(threading.enumerate()) - before
    assert closing.daemon
    Hanging.released.set()


def without_topic_ids(kafka):
    admin = Admin(kafka.config())
    admin.topic = lambda name: Topic(NO_TOPIC_ID, 1)
    return admin


def test_brokers_that_fence_are_accepted_and_keep_no_offset(kafka):
    admin, group, topic = without_topic_ids(kafka), uuid.uuid4().hex, kafka.create_topic()
    require_fencing(admin, group, topic)
    assert admin.offsets(group, topic, [0], "read_committed") == {}


def test_brokers_that_ignore_the_generation_are_refused(kafka, monkeypatch):
    """To a broker before 2.5 the client sends no generation, which this broker takes for -1."""
    monkeypatch.setattr("streamfdr.adapters.kafka.fencing.NO_GENERATION", b"not there")
    admin, group, topic = without_topic_ids(kafka), uuid.uuid4().hex, kafka.create_topic()
    with pytest.raises(Unavailable, match=r"Kafka 2\.5 or later"):
        require_fencing(admin, group, topic)
    assert admin.offsets(group, topic, [0], "read_committed") == {}


def test_one_consumer_reads_range_after_range(kafka):
    topic, clients, made = kafka.create_topic(2), Admin(kafka.config()).clients, []
    for partition in range(2):
        kafka.produce(topic, [b"x"] * 10, partition=partition)
    make = clients.make
    clients.make = lambda *args: made.append(args) or make(*args)
    reader = RangeReader(clients, "reader", topic)
    for partition, offsets in [(0, range(2, 4)), (1, range(9, 10)), (0, range(3, 10))] * 2:
        found = [i for _, records in reader.read({partition: offsets}) for i in records.offsets]
        assert found == list(offsets)
    reader.close()
    assert len(made) == 1
