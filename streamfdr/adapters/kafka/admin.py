"""Admin requests about topics and groups."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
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

from streamfdr.adapters.kafka.calls import retry
from streamfdr.adapters.kafka.clients import CONSUMER, Clients, raise_partition_error
from streamfdr.errors import MissingTopic, Unavailable
from streamfdr.recovery.ports import Bounds, Committed, Topic

# Errors that a healthy cluster returns while a leader or a coordinator moves.
TRANSIENT = {
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
    KafkaError._TRANSPORT,
    KafkaError._NOENT,  # the partition has no leader
    KafkaError._WAIT_COORD,
    KafkaError._DESTROY_BROKER,  # the broker left the cluster's metadata during the request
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
_ROUND_TRIPS = 6  # to connect, find a leader, connect to that, and ask
_OFFSETS_CONSUMER = {
    "retry.backoff.ms": 10,  # a busy worker's offsets are stable only for moments
    "retry.backoff.max.ms": 20,
    "session.timeout.ms": 2000,  # how long a commit waits for a coordinator
}


class MissingGroup(Unavailable):
    """The consumer group does not exist."""


class _TransientFailure(Unavailable):
    """A request failed with one of the `TRANSIENT` errors."""


class Admin:
    """An admin client that retries transient errors, and raises `Unavailable` for the rest."""

    def __init__(self, properties: Mapping[str, str], timeout: float = 10.0) -> None:
        self.clients = Clients(properties)
        self.client = self._connect()
        self.timeout = timeout  # seconds, for one broker to answer
        self.retry_seconds = 30.0  # for the cluster to replace a broker that does not
        self._shortest = self._longest = timeout
        self._offsets_consumers: dict[tuple[str, str], Consumer] = {}

    def hurry(self, timeout: float) -> None:
        """From now on do not retry, and wait longer than `timeout` only while brokers are slow."""
        self.timeout = self._shortest = timeout
        self.retry_seconds = 0

    def _connect(self) -> AdminClient:
        return self.clients.make(AdminClient, {}, {"allow.auto.create.topics": False})

    def cluster_id(self) -> str:
        found = self.request(
            "get an answer", lambda: self.client.describe_cluster(request_timeout=self.timeout)
        )
        return str(found.cluster_id)

    def topic(self, name: str) -> Topic:
        names = TopicCollection([name])
        found = self.request(
            f"describe the topic {name!r}",
            lambda: self.client.describe_topics(names, request_timeout=self.timeout)[name],
            topic=name,
        )
        return Topic(str(found.topic_id), len(found.partitions))

    def topic_config(self, name: str) -> dict[str, str]:
        topic = ConfigResource(ResourceType.TOPIC, name)
        entries = self.request(
            f"read the settings of {name!r}",
            lambda: self.client.describe_configs([topic], request_timeout=self.timeout)[topic],
            topic=name,
        )
        return {key: entry.value for key, entry in entries.items() if entry.value is not None}

    def bounds(self, topic: str, partition: int) -> Bounds:
        low = self._offset(topic, partition, OffsetSpec.earliest())
        return Bounds(low, self._offset(topic, partition, OffsetSpec.latest()))

    def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """The end of each partition whose leader answers, in one request and with no retry."""
        asked = {TopicPartition(topic, index): OffsetSpec.latest() for index in partitions}
        client, found = self.client, {}  # which must outlive its requests, if it is replaced
        for where, future in client.list_offsets(asked, request_timeout=self.timeout).items():
            with suppress(Unavailable):
                end = self.result(f"read the offsets of {topic!r}", future, topic=topic)
                found[where.partition] = int(end.offset)
        return found

    def stable_end(self, topic: str, partition: int) -> int:
        """The last stable offset, at which a `read_committed` reader has to wait."""
        committed = IsolationLevel.READ_COMMITTED
        return self._offset(topic, partition, OffsetSpec.latest(), isolation_level=committed)

    def _offset(self, topic: str, partition: int, spec: OffsetSpec, **options: Any) -> int:
        def request() -> Future[Any]:
            asked = {TopicPartition(topic, partition): spec}
            [one] = self.client.list_offsets(
                asked, request_timeout=self.timeout, **options
            ).values()
            return one

        return int(self.request(f"read the offsets of {topic!r}", request, topic=topic).offset)

    def committed(self, group: str, topic: str) -> dict[int, Committed]:
        """A group's offsets, without waiting for open transactions."""
        partitions = range(self.topic(topic).partitions)
        with self.clients.unavailable_on_error(f"read the offsets of the group {group!r}"):
            return self.offsets(group, topic, partitions, "read_uncommitted")

    def offsets(
        self, group: str, topic: str, partitions: Iterable[int], isolation: str
    ) -> dict[int, Committed]:
        """Raises `KafkaException`. Under `read_committed`, an open transaction is a timeout."""
        wanted = [TopicPartition(topic, index) for index in partitions]
        with self.offsets_consumer(group, isolation) as consumer:
            found = consumer.committed(wanted, self.timeout)
        raise_partition_error(found)
        return {p.partition: Committed(p.offset, p.metadata) for p in found if p.offset >= 0}

    @contextmanager
    def offsets_consumer(self, group: str, isolation: str) -> Iterator[Consumer]:
        """A consumer for reading and setting a group's offsets. It never joins the group.

        In librdkafka 2.16, an admin client that does so while the group's coordinator is moving
        crashes the process.
        """
        if (group, isolation) not in self._offsets_consumers:
            own = {"group.id": group, "isolation.level": isolation}
            self._offsets_consumers[group, isolation] = self.clients.make(
                Consumer, {}, CONSUMER | _OFFSETS_CONSUMER | own
            )
        consumer = self._offsets_consumers[group, isolation]
        try:
            yield consumer
        except KafkaException:
            # Without access to the group a call just times out. The cause comes once, as an event.
            for error in filter(None, (event.error() for event in consumer.consume(100, 0))):
                if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                    del self._offsets_consumers[group, isolation]
                    raise KafkaException(error) from None
            raise
        consumer.poll(0)

    def request(self, what: str, send: Callable[[], Future[Any]], topic: str | None = None) -> Any:
        """Send a request, and retry transient failures for as long as some broker is up.

        A request goes to one broker, and a dead one stays in the cluster's metadata for a while.
        """

        def require_some_broker(failure: _TransientFailure) -> None:
            try:
                self.client.list_topics(topic or "__consumer_offsets", self.timeout / 2)
            except KafkaException:
                raise failure from None

        return retry(
            lambda: self.result(what, send(), topic=topic),
            when=lambda error: isinstance(error, _TransientFailure),
            seconds=self.retry_seconds,
            pause=0.2,
            before_retry=require_some_broker,
        )

    def result(self, what: str, future: Future[Any], *, topic: str | None = None) -> Any:
        """Wait for one request's result. `what` completes the message "Could not ..."."""
        began = time.monotonic()
        try:
            found = future.result(self.timeout + 60)  # in case the client loses the request
            # If a partition's leader is unreachable, its offset comes back as -1001 with no error.
            if not (isinstance(found, ListOffsetsResultInfo) and found.offset < 0):
                self._fit_timeout(_ROUND_TRIPS * (time.monotonic() - began))
                return found
            failure = KafkaException(KafkaError(KafkaError._TRANSPORT, "Its leader is unreachable"))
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
            self.client.poll(0)  # run the error callback, which may have a better explanation
        unavailable = self.clients.unavailable(what, failure)
        if failure.args[0].code() not in TRANSIENT:
            raise unavailable
        self._fit_timeout(2 * (time.monotonic() - began))
        # A client keeps stale leaders, and after a broker's restart may never find a coordinator.
        self.client = self._connect()
        raise _TransientFailure(str(unavailable))

    def _fit_timeout(self, seconds: float) -> None:
        """A new client needs several round trips, so a fixed timeout could fail for ever."""
        self.timeout = min(max(seconds, self.timeout / 2, self._shortest), self._longest)
