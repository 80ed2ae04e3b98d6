"""The Kafka client can hang in a call, though a real broker restart only rarely causes that."""

import threading

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from streamfdr.adapters.kafka import writer
from streamfdr.adapters.kafka.clients import Clients
from streamfdr.config.load import from_mapping
from streamfdr.worker.ports import CommitFailed, Committed, Transaction


def test_a_call_that_never_returns_fails_only_its_own_transaction(kafka, monkeypatch):
    topic, released = kafka.create_topic(), threading.Event()

    class Hanging(Producer):
        def send_offsets_to_transaction(self, offsets, *args):
            super().send_offsets_to_transaction(offsets, *args)
            released.wait()

    settings = {"input": topic, "output": "unused", "procedure": "saffron"}
    policy = from_mapping({"policies": {"p": settings}}).policies["p"]
    consumer = Consumer(kafka.config() | {"group.id": topic})
    membership = consumer.consumer_group_metadata()
    subject = writer.Writer(Clients(kafka.config()), policy, topic, 1)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(writer, "Producer", Hanging)
            subject.connect()
            patch.setattr(writer, "_CALL_TIMEOUT", 1.0)
            with pytest.raises(CommitFailed) as failure:
                subject.commit(Transaction({0: Committed(0, "lost")}, ticks=[0]), membership)
        assert failure.value.cause == "outage"
        subject.commit(Transaction({0: Committed(0, "kept")}), membership)
        assert consumer.committed([TopicPartition(topic, 0)], 60)[0].metadata == "kept"
        assert kafka.read(topic) == []
    finally:
        released.set()
        consumer.close()
