"""Questions to the cluster about topics and groups."""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType

from streamfdr.adapters.kafka.clients import CONSUMER, Clients
from streamfdr.errors import Unavailable
from streamfdr.worker.ports import Bounds, Committed, Topic


class MissingTopic(Unavailable):
    pass


class Admin:
    def __init__(self, properties: Mapping[str, str], timeout: float = 10.0) -> None:
        self.clients = Clients(properties)
        self.client = self._connect()
        self.timeout = timeout
        self._askers: dict[str, Consumer] = {}

    def _connect(self) -> AdminClient:
        return self.clients.make(AdminClient, {}, {"allow.auto.create.topics": False})

    def cluster_id(self) -> str:
        asked = self.client.describe_cluster(request_timeout=self.timeout)
        return str(self.answer("get an answer", asked).cluster_id)

    def topic(self, name: str) -> Topic:
        asked = self.client.describe_topics(TopicCollection([name]), request_timeout=self.timeout)
        found = self.answer(f"describe the topic {name!r}", asked[name], topic=name)
        return Topic(str(found.topic_id), len(found.partitions))

    def topic_config(self, name: str) -> dict[str, str]:
        resource = ConfigResource(ResourceType.TOPIC, name)
        asked = self.client.describe_configs([resource], request_timeout=self.timeout)
        entries = self.answer(f"read the settings of {name!r}", asked[resource], topic=name)
        return {key: entry.value for key, entry in entries.items() if entry.value is not None}

    def bounds(self, topic: str, partition: int) -> Bounds:
        where = TopicPartition(topic, partition)
        asked = [
            self.client.list_offsets({where: spec}, request_timeout=self.timeout)
            for spec in (OffsetSpec.earliest(), OffsetSpec.latest())
        ]
        what = f"read the offsets of {topic!r}"
        return Bounds(*(self.answer(what, *one.values(), topic=topic).offset for one in asked))

    def stable_end(self, topic: str, partition: int) -> int:
        """Where a `read_committed` reader has to wait."""
        asked = self.client.list_offsets(
            {TopicPartition(topic, partition): OffsetSpec.latest()},
            isolation_level=IsolationLevel.READ_COMMITTED,
            request_timeout=self.timeout,
        )
        return int(self.answer(f"read the end of {topic!r}", *asked.values(), topic=topic).offset)

    def committed(self, group: str, topic: str) -> dict[int, Committed]:
        """Without waiting for open transactions.

        A consumer that never joins does the asking: in librdkafka 2.16, an admin client that
        asks while the group's coordinator is moving crashes the process.
        """
        if group not in self._askers:
            fixed = CONSUMER | {"group.id": group, "isolation.level": "read_uncommitted"}
            self._askers[group] = self.clients.make(Consumer, {}, fixed)
        partitions = [TopicPartition(topic, i) for i in range(self.topic(topic).partitions)]
        with self.clients.asking(f"read the offsets of the group {group!r}"):
            self._askers[group].poll(0)
            found = self._askers[group].committed(partitions, self.timeout)
            for partition in found:
                if partition.error:
                    raise KafkaException(partition.error)
        return {p.partition: Committed(p.offset, p.metadata) for p in found if p.offset >= 0}

    def answer(self, what: str, asked: Future[Any], *, topic: str | None = None) -> Any:
        try:
            return asked.result(self.timeout + 60)  # in case the client loses the request
        except TimeoutError:
            failure = KafkaException(KafkaError(KafkaError._TIMED_OUT))
        except KafkaException as error:
            if topic and error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise MissingTopic(
                    f"Kafka at {self.clients.brokers} has no topic {topic!r}. Create it, or run "
                    "`streamfdr check --create-topics`."
                ) from None
            failure = error
        finally:
            self.client.poll(0)  # hear the client's own account of any failure
        if failure.args[0].code() == KafkaError._TIMED_OUT:
            # After a broker's restart, a client may never find a group's coordinator again.
            self.client = self._connect()
        raise self.clients.unavailable(what, failure)
