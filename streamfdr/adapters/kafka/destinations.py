"""The topics that a writer produces to, which can be deleted or recreated while it runs."""

import time

from confluent_kafka import KafkaError, KafkaException

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.errors import MissingTopic, Unavailable

WATCH_INTERVAL = 1.0  # seconds between look-ups while a transaction is slow


class Destinations:
    """Looks topics up, because the producer waits 30 s or more for one that is missing.

    Like the producer, it raises `KafkaException`.
    """

    def __init__(self, admin: Admin, output: str) -> None:
        self.partitions = {output: admin.topic(output).partitions}  # as last seen
        self._admin = admin
        self._seen = {output}  # since the last failure
        self._in_use: list[str] = []
        self._watch_at = 0.0

    def begin(self, topics: list[str]) -> None:
        """A transaction is about to write to these topics. Raise if one is missing."""
        for topic in topics:
            if topic not in self._seen:
                self._look_up(topic)
        self._in_use, self._watch_at = topics, time.monotonic() + WATCH_INTERVAL

    def watch(self) -> None:
        """The transaction is waiting. Raise if one of its topics has gone or lost partitions."""
        if time.monotonic() < self._watch_at:
            return
        self._watch_at = time.monotonic() + WATCH_INTERVAL
        for topic in self._in_use:
            before = self.partitions.get(topic, 0)
            self._look_up(topic)
            if self.partitions.get(topic, 0) < before:
                cause = f"The topic {topic!r} was recreated with fewer partitions"
                raise KafkaException(KafkaError(KafkaError._UNKNOWN_PARTITION, cause))

    def doubt(self) -> None:
        """The transaction has failed, so look each topic up before it is next written to."""
        self._seen.clear()

    def _look_up(self, topic: str) -> None:
        try:
            self.partitions[topic] = self._admin.topic(topic).partitions
        except MissingTopic:
            cause = f"The topic {topic!r} does not exist"
            raise KafkaException(KafkaError(KafkaError._UNKNOWN_TOPIC, cause)) from None
        except Unavailable:
            pass  # if the problem lasts, the transaction meets it too
        self._seen.add(topic)
