"""The worker's `Transport` on a real cluster."""

import logging
import time
from collections.abc import Iterable, Mapping
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.calls import close_consumer
from streamfdr.adapters.kafka.clients import (
    CONSUMER,
    SMALL_FETCHES,
    describe,
    raise_partition_error,
)
from streamfdr.adapters.kafka.destinations import Destinations
from streamfdr.adapters.kafka.fencing import (
    NO_GENERATION,
    confirm_offsets,
    require_fencing,
    to_committed,
)
from streamfdr.adapters.kafka.messages import to_fetches
from streamfdr.adapters.kafka.output_tail import OutputTail
from streamfdr.adapters.kafka.poll_size import PollSize
from streamfdr.adapters.kafka.writer import Writer
from streamfdr.config.settings import Policy
from streamfdr.errors import StreamfdrError
from streamfdr.recovery.ports import (
    Bounds,
    CommitFailed,
    Committed,
    Listener,
    PollResult,
    Topic,
    Transaction,
)

logger = logging.getLogger("streamfdr.kafka")

DEFAULTS = SMALL_FETCHES | {
    # A partition that we resume waits for the fetch under way to return.
    "fetch.wait.max.ms": 100,
    # By default the client stops fetching for a second once its queue is full, and the queue
    # empties meanwhile. A much lower value makes it spin.
    "fetch.queue.backoff.ms": 100,
    "retry.backoff.ms": 10,  # an offset is unstable for a moment after its commit
    # By default a new partition would go unread, and have no metrics, for five minutes.
    "topic.metadata.refresh.interval.ms": 5_000,
    "metadata.max.age.ms": 900_000,  # or it would shrink with the interval
}
_TIMEOUT = 2.0  # seconds, for a request from the poll loop, which blocks the other partitions
_SESSION_MS = 45_000  # the client's default


class KafkaTransport:
    """One policy's consumer, transactional producer and admin client."""

    def __init__(self, properties: Mapping[str, str], policy: Policy, group: str) -> None:
        self.session_timeout = int(properties.get("session.timeout.ms", _SESSION_MS)) / 1000
        self._input = policy.input
        self._group = group
        self._log_fields = {"policy": policy.name}
        self._admin = Admin(properties)
        self._clients = self._admin.clients
        require_fencing(self._admin, group, policy.input)
        destinations = Destinations(self._admin, policy.output)
        self._admin.hurry(_TIMEOUT)
        self._writer = Writer(self._clients, policy, group, destinations)
        self._output_tail = OutputTail(self._admin, policy, group)
        self._poll_size = PollSize(self._writer.lifetime, self._log_fields)
        what = f"get a transactional id that starts with {group!r}"
        with self._clients.unavailable_on_error(what):
            self._writer.connect()
        self._consumer = self._clients.make(Consumer, DEFAULTS, CONSUMER | {"group.id": group})
        # The broker fences nothing when the generation is -1, as it is now and whenever the
        # client has dropped out of the group. The metadata is opaque, but begins with it.
        blank: Any = self._consumer.consumer_group_metadata()
        self._no_generation = blank[: blank.index(NO_GENERATION) + len(NO_GENERATION)]
        self._unconfirmed: dict[int, Committed | None] = {}  # as `committed` last returned them
        self._last_error = ""

    def subscribe(self, listener: Listener) -> None:
        def indices(partitions: list[TopicPartition]) -> list[int]:
            return [partition.partition for partition in partitions]

        def on_assign(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            # Assign offset 0, because the look-up of a logical offset, such as the end, can
            # finish after our seek and skip records.
            paused = [TopicPartition(self._input, i, 0) for i in indices(partitions)]
            consumer.incremental_assign(paused)
            consumer.pause(paused)
            listener.assigned(indices(partitions))

        self._consumer.subscribe(
            [self._input],
            on_assign=on_assign,
            on_revoke=lambda _, partitions: listener.revoked(indices(partitions)),
            on_lost=lambda _, partitions: listener.lost(indices(partitions)),
        )

    def poll(self, timeout: float) -> PollResult:
        try:
            messages = self._poll_size.consume(self._consumer, timeout)
            if not messages:
                self._writer.poll()
            membership = self._consumer.consumer_group_metadata()
        except KafkaException as error:
            raise _fatal(error.args[0]) from None
        fetches, errors = to_fetches(messages)
        for problem in errors:
            if problem.fatal():
                raise _fatal(problem)
            if problem.str() != self._last_error:
                self._last_error = problem.str()
                logger.warning("%s", self._last_error, extra=self._log_fields)
        return PollResult(fetches, membership)

    def read_from(self, partition: int, offset: int) -> None:
        position = TopicPartition(self._input, partition, offset)
        with self._clients.unavailable_on_error(f"read partition {partition}"):
            self._consumer.resume([position])  # after the seek, it would delay fetching a second
            try:
                self._consumer.seek(position)
            except KafkaException:  # it has not started fetching, or stopped at a missing offset
                self._consumer.incremental_unassign([position])
                self._consumer.incremental_assign([position])

    def pause(self, partition: int) -> None:
        self._consumer.pause([TopicPartition(self._input, partition)])

    def commit(self, transaction: Transaction, membership: Any) -> None:
        if membership.startswith(self._no_generation):
            raise CommitFailed("rebalance", "This worker is not in the group just now.")
        self._confirm(transaction.offsets.keys() & self._unconfirmed.keys(), membership)
        began = time.monotonic()
        try:
            self._writer.commit(transaction, membership)
        except CommitFailed as failure:
            if failure.cause == "timeout":
                self._poll_size.timed_out()
            raise
        self._poll_size.committed(time.monotonic() - began)

    def _confirm(self, partitions: set[int], membership: object) -> None:
        if not partitions:
            return
        expected = {index: self._unconfirmed[index] for index in partitions}
        pending = self._writer.pending_offsets(partitions, membership)
        try:
            confirm_offsets(self._consumer, self._input, expected, pending)
        except KafkaException as error:
            raise CommitFailed("outage", describe(error).rstrip(".")) from None
        for index in partitions:
            del self._unconfirmed[index]

    def committed(self, partition: int) -> Committed | None:
        what = "get an offset that no open transaction may change"
        # A crashed worker's open transaction is the usual cause of a timeout here.
        with self._clients.unavailable_on_error(what):
            self._writer.connect(retrying=False)  # ends any transaction that we left open
            asked = [TopicPartition(self._input, partition)]
            [found] = self._consumer.committed(asked, self._admin.timeout)
            raise_partition_error([found])
        self._unconfirmed[partition] = committed = to_committed(found)
        return committed

    def all_committed(self) -> Mapping[int, Committed]:
        return self._admin.committed(self._group, self._input)

    def topic(self) -> Topic:
        return self._admin.topic(self._input)

    def bounds(self, partition: int) -> Bounds:
        return self._admin.bounds(self._input, partition)

    def answered(self) -> set[int]:
        return self._output_tail.answered()

    def last_seen_end(self, partition: int) -> int:
        try:
            position = TopicPartition(self._input, partition)
            return self._consumer.get_watermark_offsets(position, cached=True)[1]
        except KafkaException:
            return -1

    def ends(self, partitions: Iterable[int]) -> Mapping[int, int]:
        return self._admin.ends(self._input, partitions)

    def close(self) -> None:
        close_consumer(self._consumer)


def _fatal(error: Any) -> StreamfdrError:
    return StreamfdrError(f"The Kafka consumer cannot go on: {error.str()}")
