"""Client operations for tests: create topics, produce, read and delete records."""

import logging
import time
import uuid
from contextlib import contextmanager

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec

from tests.servers.process import wait_until

# These clients often meet a broker that is starting or stopped, so their errors are expected.
QUIET = logging.Logger("kafka-test-clients")
QUIET.addHandler(logging.NullHandler())


class KafkaAccess:
    """A mixin of client operations, for a class that has a `brokers` address."""

    replicas = 1
    _admin = None

    def config(self):
        """Client properties for the plain listener, where everything is allowed."""
        return {"bootstrap.servers": self.brokers}

    @property
    def admin(self):
        if self._admin is None:
            self._admin = AdminClient(self.config(), logger=QUIET)
        return self._admin

    @contextmanager
    def may_fail(self):
        """Suppress a request's failure, and replace the admin client.

        After a broker's restart or a cut, a client may never find a coordinator or a leader again.
        """
        try:
            yield
        except KafkaException:
            self._admin = None

    def create_topic(self, partitions=1, config=None, *, name=None):
        """Create a topic, wait until it can be used, and return its name (unique by default)."""
        name = name or f"topic-{uuid.uuid4().hex[:12]}"
        config = {key: str(value) for key, value in (config or {}).items()}
        topic = NewTopic(name, partitions, self.replicas, config=config)
        self.admin.create_topics([topic])[name].result(60)
        wait_until(lambda: self._has_leaders(name, partitions), f"the leaders of {name}")
        return name

    def produce(self, topic, values, *, partition=0):
        """Append values to one partition, outside any transaction."""
        failures = []
        producer = Producer(self.config() | {"enable.idempotence": True}, logger=QUIET)
        for value in values:
            while len(producer) >= 50_000:
                producer.poll(0.05)
            producer.produce(
                topic, value, partition=partition, on_delivery=lambda e, _: e and failures.append(e)
            )
        if producer.flush(60) or failures:
            raise RuntimeError(f"Could not write to {topic}: {failures[:1]}")

    def read(self, topic, timeout=60.0):
        """Every message that a `read_committed` reader can see now, by partition and offset."""
        fixed = {"group.id": "reader", "enable.auto.commit": False, "enable.partition.eof": True}
        consumer = Consumer(self.config() | fixed | {"fetch.wait.max.ms": 10}, logger=QUIET)
        try:
            unread = set(consumer.list_topics(topic, timeout).topics[topic].partitions)
            consumer.assign([TopicPartition(topic, number, -2) for number in unread])
            messages, deadline = [], time.monotonic() + timeout
            while unread:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"Waited {timeout:g} s for the end of {topic}.")
                for message in consumer.consume(10_000, 0.02):
                    if not message.error():
                        messages.append(message)
                    elif message.error().code() == KafkaError._PARTITION_EOF:
                        unread.discard(message.partition())
                    else:
                        raise KafkaException(message.error())
        finally:
            consumer.close()
        return sorted(messages, key=lambda message: (message.partition(), message.offset()))

    def delete_records(self, topic, *, before, partition=0):
        """Delete records now, as retention would later."""
        for future in self.admin.delete_records(
            [TopicPartition(topic, partition, before)]
        ).values():
            future.result(60)

    def setting(self, name):
        """The value of one broker property, as text."""
        broker = ConfigResource("broker", "1")
        return self.admin.describe_configs([broker])[broker].result(60)[name].value

    def _has_leaders(self, topic, partitions):
        asked = {TopicPartition(topic, number): OffsetSpec.latest() for number in range(partitions)}
        try:
            # A look-up of offsets would wait on a cached "no such topic", so refresh that first.
            if len(self.admin.list_topics(topic, 5).topics[topic].partitions) < partitions:
                return False
            answers = self.admin.list_offsets(asked, request_timeout=2)
            return all(answer.result() for answer in answers.values())
        except KafkaException:
            return False

    def _coordinators_answer(self):
        """Check that the coordinators answer. They are the last part of a broker to load."""
        self._admin = None  # one from before a restart may never find a coordinator again
        producer = Producer(self.config() | {"transactional.id": "ready"}, logger=QUIET)
        try:
            producer.init_transactions(5)
            self.admin.describe_consumer_groups(["ready"], request_timeout=5)["ready"].result()
        except KafkaException as error:
            return error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND
        return True
