"""Reading offset ranges of a topic as a `read_committed` reader sees them, outside any group."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import closing

from confluent_kafka import Consumer, KafkaException, TopicPartition

from streamfdr import progress
from streamfdr.adapters.kafka.admin import TRANSIENT
from streamfdr.adapters.kafka.calls import close_consumer
from streamfdr.adapters.kafka.clients import CONSUMER, SMALL_FETCHES, Clients
from streamfdr.adapters.kafka.messages import to_fetches
from streamfdr.codec.records import Records
from streamfdr.errors import Unavailable
from streamfdr.recovery import holds

DEFAULTS = SMALL_FETCHES | {
    "fetch.wait.max.ms": 20,
    "fetch.queue.backoff.ms": 10,
    "queued.max.messages.kbytes": 16_384,
}
_MAX_POLL_RECORDS = 10_000
_STALL_TIMEOUT = 90.0  # seconds without progress: longer than a crashed worker's transaction lives


def read_ranges(
    clients: Clients, group: str, topic: str, ranges: Mapping[int, range]
) -> Iterator[tuple[int, Records]]:
    """Each partition's records in its range of offsets, in order.

    It waits for the transactions that are open within a range. The client requires a `group`,
    but never joins it or commits to it.
    """
    with closing(RangeReader(clients, group, topic)) as reader:
        yield from reader.read(ranges)


class RangeReader:
    """Does as `read_ranges` any number of times, with one consumer that it creates on demand."""

    def __init__(
        self, clients: Clients, group: str, topic: str, fetch_bytes: int | None = None
    ) -> None:
        self._clients, self._topic = clients, topic
        self._fixed = CONSUMER | {"group.id": group}
        if fetch_bytes:
            self._fixed["fetch.max.bytes"] = fetch_bytes
        self._idle: Consumer | None = None

    def read(
        self, ranges: Mapping[int, range], until: float = math.inf
    ) -> Iterator[tuple[int, Records]]:
        """If `time.monotonic()` passes `until`, it ends early with no error."""
        remaining = {index: offsets for index, offsets in ranges.items() if offsets}
        if not remaining:
            return
        consumer, self._idle = self._idle, None
        if consumer is None:
            consumer = self._clients.make(Consumer, DEFAULTS, self._fixed)
        starts = [TopicPartition(self._topic, i, part.start) for i, part in remaining.items()]
        label = f"Reading {self._topic}"
        label += f", partition {min(remaining)}" if len(remaining) == 1 else ""
        try:
            with (
                self._clients.unavailable_on_error(f"read {self._topic!r}"),
                progress.task(label, sum(map(len, remaining.values()))) as update,
            ):
                consumer.assign(starts)
                consumer.resume(starts)  # a partition stays paused from an earlier read
                for index, records in _read(consumer, self._topic, remaining, until):
                    yield index, records
                    update(advance=records.offsets[-1] + 1 - remaining[index].start)
                consumer.unassign()
        except BaseException:
            close_consumer(consumer)
            raise
        self._idle = consumer

    def close(self) -> None:
        consumer, self._idle = self._idle, None
        if consumer is not None:
            close_consumer(consumer)


def _read(
    consumer: Consumer, topic: str, remaining: dict[int, range], until: float
) -> Iterator[tuple[int, Records]]:
    deadline = time.monotonic() + _STALL_TIMEOUT
    while remaining and time.monotonic() < until:
        fetches, errors = to_fetches(consumer.consume(_MAX_POLL_RECORDS, 0.02))
        for error in errors:
            if error.code() not in TRANSIENT:  # the client retries those, until our deadline
                raise KafkaException(error)
        for index in fetches.keys() & remaining.keys():
            fetch, offsets = fetches[index], remaining[index]
            if fetch.out_of_range:
                raise Unavailable(
                    f"Partition {index} of {topic!r} lost offset {offsets.start} as it was being "
                    "read. Run the command again."
                )
            if records := fetch.records_before(offsets.stop):
                yield index, records
            remaining[index] = range(fetch.next_offset(offsets.start), offsets.stop)
            if remaining[index].start > offsets.start:
                deadline = time.monotonic() + _STALL_TIMEOUT
            if not remaining[index]:
                del remaining[index]
                consumer.pause([TopicPartition(topic, index)])
            elif fetch.damage:
                raise holds.unreadable(topic, remaining[index].start, fetch.damage)
        if remaining and time.monotonic() > deadline:
            index, offsets = min(remaining.items())
            raise Unavailable(
                f"Partition {index} of {topic!r} cannot be read past offset {offsets.start}: a "
                "transaction is open there, or its broker is down. Try again later."
            )
