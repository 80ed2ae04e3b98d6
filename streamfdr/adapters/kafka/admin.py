"""Questions to the cluster about topics and groups."""

import time
from collections.abc import Callable, Iterable, Mapping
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
from confluent_kafka.admin import (
    AdminClient,
    ConfigResource,
    ListOffsetsResultInfo,
    OffsetSpec,
    ResourceType,
)

from streamfdr.adapters.kafka.clients import CONSUMER, Clients
from streamfdr.errors import Unavailable
from streamfdr.worker.ports import Bounds, Committed, Topic

_SILENCES = {
    KafkaError._TIMED_OUT,
    KafkaError._TRANSPORT,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
}


class MissingTopic(Unavailable):
    pass


class _Silence(Unavailable):
    pass


class Admin:
    def __init__(self, properties: Mapping[str, str], timeout: float = 10.0) -> None:
        self.clients = Clients(properties)
        self.client = self._connect()
        self.timeout = timeout  # seconds, for one broker to answer
        self.patience = 30.0  # for the cluster to name another
        self._askers: dict[tuple[str, str], Consumer] = {}

    def _connect(self) -> AdminClient:
        return self.clients.make(AdminClient, {}, {"allow.auto.create.topics": False})

    def cluster_id(self) -> str:
        found = self.ask(
            "get an answer", lambda: self.client.describe_cluster(request_timeout=self.timeout)
        )
        return str(found.cluster_id)

    def topic(self, name: str) -> Topic:
        names = TopicCollection([name])
        found = self.ask(
            f"describe the topic {name!r}",
            lambda: self.client.describe_topics(names, request_timeout=self.timeout)[name],
            topic=name,
        )
        return Topic(str(found.topic_id), len(found.partitions))

    def topic_config(self, name: str) -> dict[str, str]:
        topic = ConfigResource(ResourceType.TOPIC, name)
        entries = self.ask(
            f"read the settings of {name!r}",
            lambda: self.client.describe_configs([topic], request_timeout=self.timeout)[topic],
            topic=name,
        )
        return {key: entry.value for key, entry in entries.items() if entry.value is not None}

    def bounds(self, topic: str, partition: int) -> Bounds:
        low = self._offset(topic, partition, OffsetSpec.earliest())
        return Bounds(low, self._offset(topic, partition, OffsetSpec.latest()))

    def stable_end(self, topic: str, partition: int) -> int:
        """Where a `read_committed` reader has to wait."""
        committed = IsolationLevel.READ_COMMITTED
        return self._offset(topic, partition, OffsetSpec.latest(), isolation_level=committed)

    def _offset(self, topic: str, partition: int, spec: OffsetSpec, **options: Any) -> int:
        def request() -> Future[Any]:
            asked = {TopicPartition(topic, partition): spec}
            [one] = self.client.list_offsets(
                asked, request_timeout=self.timeout, **options
            ).values()
            return one

        return int(self.ask(f"read the offsets of {topic!r}", request, topic=topic).offset)

    def committed(self, group: str, topic: str) -> dict[int, Committed]:
        """Without waiting for open transactions."""
        partitions = range(self.topic(topic).partitions)
        with self.clients.asking(f"read the offsets of the group {group!r}"):
            return self.offsets(group, topic, partitions, "read_uncommitted")

    def offsets(
        self, group: str, topic: str, partitions: Iterable[int], isolation: str
    ) -> dict[int, Committed]:
        """Raises `KafkaException`. Under `read_committed`, an open transaction is a timeout.

        A consumer that never joins does the asking: in librdkafka 2.16, an admin client that
        asks while the group's coordinator is moving crashes the process.
        """
        if (group, isolation) not in self._askers:
            fixed = CONSUMER | {"group.id": group, "isolation.level": isolation}
            # A busy worker's offsets are stable only for moments.
            self._askers[group, isolation] = self.clients.make(
                Consumer, {"retry.backoff.ms": 10, "retry.backoff.max.ms": 20}, fixed
            )
        asker = self._askers[group, isolation]
        asker.poll(0)
        found = asker.committed([TopicPartition(topic, i) for i in partitions], self.timeout)
        for partition in found:
            if partition.error:
                raise KafkaException(partition.error)
        return {p.partition: Committed(p.offset, p.metadata) for p in found if p.offset >= 0}

    def ask(self, what: str, request: Callable[[], Future[Any]], topic: str | None = None) -> Any:
        """Ask again after a silence, if the cluster is up.

        A question goes to one broker, and the cluster takes a while to stop naming a dead one.
        """
        deadline = time.monotonic() + self.patience
        while True:
            try:
                return self.answer(what, request(), topic=topic)
            except _Silence:
                if time.monotonic() > deadline or not self._some_broker_answers(topic):
                    raise
                time.sleep(0.2)

    def _some_broker_answers(self, topic: str | None) -> bool:
        try:
            self.client.list_topics(topic or "__consumer_offsets", self.timeout / 2)
        except KafkaException:
            return False
        return True

    def answer(self, what: str, asked: Future[Any], *, topic: str | None = None) -> Any:
        try:
            found = asked.result(self.timeout + 60)  # in case the client loses the request
            # With its leader out of reach, a partition's offset comes as -1001, and with no error.
            if not (isinstance(found, ListOffsetsResultInfo) and found.offset < 0):
                return found
            failure = KafkaException(KafkaError(KafkaError._TRANSPORT, "Its leader is silent"))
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
        unavailable = self.clients.unavailable(what, failure)
        if failure.args[0].code() not in _SILENCES:
            raise unavailable
        # A client keeps stale leaders, and after a broker's restart may never find a coordinator.
        self.client = self._connect()
        raise _Silence(str(unavailable))
