"""A producer for `send`: records go in order and once each, and every delivery is checked."""

import logging
import re
import time
from collections.abc import Mapping

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamfdr.errors import ConfigError, Unavailable

PATIENCE = 5  # seconds to wait for the brokers' first answer

DEFAULTS = {
    "linger.ms": "20",
    "message.timeout.ms": "30000",
    "message.max.bytes": str(2 << 20),  # the broker has the last word
    "queue.buffering.max.kbytes": "32768",
}
FIXED = {
    "enable.idempotence": "true",
    "enable.gapless.guarantee": "true",  # after a record fails, no later one may pass it
    "allow.auto.create.topics": "false",
    "delivery.report.only.error": False,
}

# librdkafka would write to standard error. What matters comes to `_on_error` as well.
QUIET = logging.Logger("streamfdr.sender", logging.CRITICAL + 1)


class Sender:
    def __init__(self, properties: Mapping[str, str], topic: str) -> None:
        self.topic = topic
        self.brokers = properties["bootstrap.servers"]
        self.delivered = 0
        self._secrets = [
            value
            for name, value in properties.items()
            if value and re.search(r"password|secret|passphrase|\.pem|\.config", name)
        ]
        self._complaint = "no answer"
        self._failure: KafkaError | None = None
        hooks = {"error_cb": self._on_error, "on_delivery": self._on_delivery, "logger": QUIET}
        try:
            self._producer = Producer({**DEFAULTS, **properties, **FIXED, **hooks})
        except KafkaException as error:
            raise ConfigError(
                f"librdkafka refuses the `kafka` settings: {self._words(error.args[0])}."
            ) from None
        self.partitions = self._count_partitions()

    def _words(self, error: KafkaError) -> str:
        text = error.str()
        for secret in self._secrets:
            text = text.replace(secret, "…")
        return re.sub(r" \(after \d+ms.*", "", text)

    def _on_error(self, error: KafkaError) -> None:
        if error.fatal():
            self._failure = self._failure or error
        elif error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._complaint = self._words(error)

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error is None:
            self.delivered += 1
        elif self._failure is None or self._failure.fatal():  # a record's error says more
            self._failure = error

    def _count_partitions(self) -> int:
        try:
            found = self._producer.list_topics(self.topic, PATIENCE).topics[self.topic]
        except KafkaException:
            self._producer.poll(0)
            raise Unavailable(
                f"Cannot reach Kafka at {self.brokers}: {self._complaint}. "
                "Check the address, and any TLS or SASL settings under `kafka` in the config."
            ) from None
        if found.error is None:
            return len(found.partitions)
        if found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise Unavailable(
                f"Kafka at {self.brokers} has no topic {self.topic!r}. "
                "Check the name, or create it with `streamfdr check --create-topics`."
            )
        raise Unavailable(
            f"Kafka at {self.brokers} refuses the topic {self.topic!r}: {found.error.str()}. "
            "Check its name, and that this user may write to it."
        )

    def send(self, partition: int, key: bytes | None, value: bytes) -> None:
        while True:
            try:
                self._producer.produce(self.topic, value, key, partition)
                return
            except BufferError:
                self.check(wait=0.1)
            except (KafkaException, SystemError) as error:
                self._poll(0)
                cause = error.args[0] if isinstance(error, KafkaException) else None
                raise self._failed(self._failure or cause) from None

    def check(self, wait: float = 0) -> None:
        """Raise if any record so far was not delivered."""
        self._poll(wait)
        if self._failure:
            raise self._failed(self._failure)

    def finish(self) -> None:
        while len(self._producer):
            self.check(wait=0.1)
        self.check()

    def _poll(self, wait: float) -> None:
        try:
            self._producer.poll(wait)
        except KafkaException as error:  # a fatal error is raised, not handed to `_on_error`
            self._failure = self._failure or error.args[0]

    def _failed(self, error: KafkaError | None) -> Unavailable:
        self._producer.purge(in_flight=False)
        deadline = time.monotonic() + PATIENCE
        while len(self._producer) and time.monotonic() < deadline:
            self._poll(0.1)
        cause = self._words(self._failure or error) if error else self._complaint
        return Unavailable(
            f"Kafka at {self.brokers} did not take a record for {self.topic!r}: {cause}. "
            f"It had confirmed {self.delivered:,}. Before you send the file again, note that a "
            "repeat is recognised only by its id, and only within the policy's dedup_window."
        )
