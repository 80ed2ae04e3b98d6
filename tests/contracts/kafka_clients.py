"""Plain confluent-kafka clients, set up as the worker's are, for the tests of Kafka's traps."""

import contextlib
import time
import uuid

import pytest
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from tests.servers import wait_until
from tests.servers.kafka import QUIET

FIXED = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "group.protocol": "classic",
    "partition.assignment.strategy": "cooperative-sticky",
}
QUICK = {"heartbeat.interval.ms": 100, "fetch.wait.max.ms": 10, "fetch.queue.backoff.ms": 10}


class Clients:
    """Makes clients of one fresh group, and closes them."""

    def __init__(self, config):
        self.config = config | {"retry.backoff.ms": 10}
        self.group = f"group-{uuid.uuid4().hex}"
        self._consumers = []

    def consumer(self, settings=None):
        config = self.config | FIXED | QUICK | {"group.id": self.group} | (settings or {})
        self._consumers.append(Consumer(config, logger=QUIET))
        return self._consumers[-1]

    def member(self, topic, settings=None, **callbacks):
        """A consumer that has joined the group and has partitions, all of them parked."""
        consumer = self.consumer(settings)
        consumer.subscribe([topic], **({"on_assign": park} | callbacks))
        self.poll_until(consumer.assignment, "an assignment")
        return consumer

    def poll_until(self, condition, what):
        def polled():
            for consumer in self._consumers:
                consumer.consume(100, 0.01)
            return condition()

        wait_until(polled, what, interval=0)

    def producer(self, settings=None):
        config = self.config | {"transactional.id": uuid.uuid4().hex} | (settings or {})
        producer = Producer(config, logger=QUIET)
        producer.init_transactions(60)
        return producer

    def commit(self, offset, metadata):
        """Commit one offset in a transaction of its own."""
        producer = self.producer()
        producer.begin_transaction()
        try:
            producer.send_offsets_to_transaction([offset], metadata, 60)
        except KafkaException:
            producer.abort_transaction(60)
            raise
        producer.commit_transaction(60)

    def close(self):
        for consumer in self._consumers:
            with contextlib.suppress(RuntimeError):  # a test may have closed it
                consumer.close()


def park(consumer, partitions):
    """Take partitions without reading them. The offset is a number, so that none is looked up."""
    consumer.incremental_assign([TopicPartition(p.topic, p.partition, 0) for p in partitions])
    consumer.pause(partitions)


def read_from(consumer, position):
    """Move an assigned partition, whatever state it is in."""
    consumer.incremental_unassign([position])
    consumer.incremental_assign([position])
    consumer.resume([position])


def until_event(consumer):
    """The offsets of the records before the next event (an end or an error), and that event."""
    offsets, deadline = [], time.monotonic() + 60
    while time.monotonic() < deadline:
        if (message := consumer.poll(0.05)) is None:
            continue
        if message.error():
            return offsets, message
        offsets.append(message.offset())
    raise TimeoutError("The consumer reported no event.")


def committed(consumer, topic, partition=0, timeout=60):
    (found,) = consumer.committed([TopicPartition(topic, partition)], timeout)
    assert found.error is None
    return found.offset, found.metadata


def failure(call, *arguments) -> KafkaError:
    with pytest.raises(KafkaException) as raised:
        call(*arguments)
    return raised.value.args[0]


def kind(error):
    """Which of its three flags an error has, if any."""
    flags = {
        "retriable": error.retriable(),
        "abortable": error.txn_requires_abort(),
        "fatal": error.fatal(),
    }
    return "+".join(name for name, is_set in flags.items() if is_set) or "unflagged"
