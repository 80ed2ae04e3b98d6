"""The Kafka client can hang in a call, though a real broker restart only rarely causes that."""

import gc
import threading
import weakref
from types import SimpleNamespace

import pytest
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from streamfdr.adapters.kafka import writer
from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.clients import Clients
from streamfdr.adapters.kafka.destinations import Destinations
from streamfdr.config.load import from_mapping
from streamfdr.recovery.ports import CommitFailed, Committed, Transaction
from tests.servers import wait_until


def new_writer(kafka, topic):
    settings = {"input": topic, "output": kafka.create_topic(), "procedure": "saffron"}
    policy = from_mapping({"policies": {"p": settings}}).policies["p"]
    admin = Admin(kafka.config())
    return writer.Writer(admin.clients, policy, topic, Destinations(admin, policy.output))


def test_a_broker_that_takes_over_a_second_to_reply_commits():
    """On the client's own mock broker. `send_offsets_to_transaction` cannot be resumed."""
    policy = from_mapping({"policies": {"p": {"input": "a", "output": "b"}}}).policies["p"]
    clients = Clients({"bootstrap.servers": "127.0.0.1:1"})
    mock = {"test.mock.num.brokers": 1, "test.mock.broker.rtt": 1100, "log_level": 0}
    mock["allow.auto.create.topics"] = True
    clients.make = lambda kind, defaults, fixed: kind(defaults | fixed | mock)
    destinations = SimpleNamespace(begin=len, watch=list, doubt=list)
    subject = writer.Writer(clients, policy, "group", destinations)
    consumer = Consumer({"group.id": "group", "log_level": 0})
    producer = subject.connect()
    producer.list_topics("a", 30)  # which creates it
    subject.commit(Transaction({0: Committed(0, "seal")}), consumer.consumer_group_metadata())
    assert subject.connect() is producer  # a failure would have replaced it


def test_a_slow_start_of_the_producer_is_resumed(kafka, monkeypatch):
    class Slow(Producer):
        calls = 0

        def init_transactions(self, timeout):
            self.calls += 1
            if self.calls == 1:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, retriable=True))

    monkeypatch.setattr(writer, "Producer", Slow)
    subject = new_writer(kafka, kafka.create_topic())
    with pytest.raises(KafkaException):
        subject.connect(retrying=False)
    assert subject.connect(retrying=False).calls == 2


def test_a_confirmation_that_outlasts_its_transaction_is_a_timeout(kafka):
    """So the partition is held with that remedy, and does not just recover again and again."""
    subject = new_writer(kafka, topic := kafka.create_topic())
    membership = Consumer({"group.id": topic, "log_level": 0}).consumer_group_metadata()

    def confirm():
        with subject.pending_offsets([0], membership):
            subject.lifetime = 0
            raise KafkaException(KafkaError(KafkaError._FENCED))

    with pytest.raises(CommitFailed) as failure:
        confirm()
    assert failure.value.cause == "timeout"


def test_a_timed_out_transaction_is_freed_without_a_garbage_collection(kafka, monkeypatch):
    class Slow(Producer):
        def send_offsets_to_transaction(self, *_):
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, retriable=True))

        abort_transaction = send_offsets_to_transaction

    monkeypatch.setattr(writer, "Producer", Slow)
    subject = new_writer(kafka, kafka.create_topic())
    transaction = Transaction({0: Committed(0, "lost")})
    references = [weakref.ref(subject.connect()), weakref.ref(transaction)]
    subject.lifetime = 0.1
    gc.disable()
    try:
        try:
            subject.commit(transaction, None)
        except CommitFailed as failure:
            cause = failure.cause
        del transaction
        wait_until(lambda: not any(each() is not None for each in references), "their release", 10)
    finally:
        gc.enable()
    assert cause == "timeout"


def test_a_call_that_never_returns_fails_only_its_own_transaction(kafka, monkeypatch):
    topic, released = kafka.create_topic(), threading.Event()

    class Hanging(Producer):
        def send_offsets_to_transaction(self, offsets, *args):
            super().send_offsets_to_transaction(offsets, *args)
            released.wait()

    consumer = Consumer(kafka.config() | {"group.id": topic})
    membership = consumer.consumer_group_metadata()
    subject = new_writer(kafka, topic)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(writer, "Producer", Hanging)
            subject.connect()
            patch.setattr(writer, "_CALL_TIMEOUT", 1.0)
            patch.setattr(subject, "lifetime", 2.0)
            with pytest.raises(CommitFailed) as failure:
                subject.commit(Transaction({0: Committed(0, "lost")}, ticks=[0]), membership)
        assert failure.value.cause == "timeout"
        subject.commit(Transaction({0: Committed(0, "kept")}), membership)
        assert consumer.committed([TopicPartition(topic, 0)], 60)[0].metadata == "kept"
        assert kafka.read(topic) == []
    finally:
        released.set()
        consumer.close()
