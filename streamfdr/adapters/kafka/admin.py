"""Questions to the cluster about topics and groups."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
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

# What a healthy cluster says while a leader or a coordinator moves.
PASSING = {
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
    KafkaError._TRANSPORT,
    KafkaError._NOENT,  # the partition has no leader
    KafkaError._WAIT_COORD,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.NOT_COORDINATOR,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.KAFKA_STORAGE_ERROR,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError.REQUEST_TIMED_OUT,
}
_OUTSIDER = {
    "retry.backoff.ms": 10,  # a busy worker's offsets are stable only for moments
    "retry.backoff.max.ms": 20,
    "session.timeout.ms": 2000,  # how long a commit waits for a coordinator
}


class MissingGroup(Unavailable):
    pass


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
        self._outsiders: dict[tuple[str, str], Consumer] = {}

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
        """Raises `KafkaException`. Under `read_committed`, an open transaction is a timeout."""
        wanted = [TopicPartition(topic, index) for index in partitions]
        with self.outsider(group, isolation) as consumer:
            found = consumer.committed(wanted, self.timeout)
        for partition in found:
            if partition.error:
                raise KafkaException(partition.error)
        return {p.partition: Committed(p.offset, p.metadata) for p in found if p.offset >= 0}

    @contextmanager
    def outsider(self, group: str, isolation: str) -> Iterator[Consumer]:
        """A consumer that never joins, to read and set the group's offsets with.

        In librdkafka 2.16, an admin client that does so while the group's coordinator is moving
        crashes the process.
        """
        if (group, isolation) not in self._outsiders:
            own = {"group.id": group, "isolation.level": isolation}
            self._outsiders[group, isolation] = self.clients.make(
                Consumer, {}, CONSUMER | _OUTSIDER | own
            )
        consumer = self._outsiders[group, isolation]
        try:
            yield consumer
        except KafkaException:
            # Denied the name of the coordinator, it only times out, and says why just once.
            for error in filter(None, (event.error() for event in consumer.consume(100, 0))):
                if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                    del self._outsiders[group, isolation]
                    raise KafkaException(error) from None
            raise
        consumer.poll(0)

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
            if error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND:
                raise MissingGroup(str(self.clients.unavailable(what, error))) from None
            failure = error
        finally:
            self.client.poll(0)  # hear the client's own account of any failure
        unavailable = self.clients.unavailable(what, failure)
        if failure.args[0].code() not in PASSING:
            raise unavailable
        # A client keeps stale leaders, and after a broker's restart may never find a coordinator.
        self.client = self._connect()
        raise _Silence(str(unavailable))
