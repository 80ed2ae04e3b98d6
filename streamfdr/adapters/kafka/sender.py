"""A producer for `send`: records go in order and once each, and every delivery is checked."""

import time
from collections.abc import Mapping

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.errors import Unavailable

TIMEOUT = 5.0  # seconds to wait for the brokers at the start, and for deliveries after a failure

DEFAULTS = {
    "linger.ms": 20,
    "message.timeout.ms": 30_000,
    "message.max.bytes": 2 << 20,  # high, so that the topic's own limit is the one that applies
    "queue.buffering.max.kbytes": 32_768,
}
FIXED = {
    "enable.idempotence": True,
    "enable.gapless.guarantee": True,  # after a record fails, no later one may be written
    "allow.auto.create.topics": False,
}


class Sender:
    """An idempotent producer for one topic, which stops at the first failed delivery."""

    def __init__(self, properties: Mapping[str, str], topic: str) -> None:
        admin = Admin(properties, TIMEOUT)
        self.topic = topic
        self.partitions = admin.topic(topic).partitions
        self.delivered = 0
        self._brokers = admin.clients.brokers
        self._failure: KafkaError | None = None
        fixed = {**FIXED, "on_delivery": self._on_delivery}
        self._producer = admin.clients.make(Producer, DEFAULTS, fixed)

    def send(self, partition: int, key: bytes | None, value: bytes) -> None:
        while True:
            try:
                self._producer.produce(self.topic, value, key, partition)
                return
            except BufferError:
                self.check(wait=0.1)
            except KafkaException as error:
                self._failure = self._failure or error.args[0]
                raise self._failed() from None

    def check(self, wait: float = 0) -> None:
        """Raise if any record so far was not delivered."""
        self._poll(wait)
        if self._failure:
            raise self._failed()

    def finish(self) -> None:
        while len(self._producer):
            self.check(wait=0.1)
        self.check()

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error is None:
            self.delivered += 1
        else:
            self._failure = self._failure or error

    def _poll(self, wait: float) -> None:
        try:
            self._producer.poll(wait)
        except KafkaException as error:
            self._failure = self._failure or error.args[0]

    def _failed(self) -> Unavailable:
        self._producer.purge(in_flight=False)
        deadline = time.monotonic() + TIMEOUT
        while len(self._producer) and time.monotonic() < deadline:
            self._poll(0.1)
        cause = self._failure.str().rstrip(".") if self._failure else ""
        return Unavailable(
            f"Kafka at {self._brokers} did not take a record for {self.topic!r}: {cause}. "
            f"It had confirmed {self.delivered:,}. Before you send the file again, note that a "
            "repeat is recognised only by its id, and only within the policy's dedup_window."
        )
