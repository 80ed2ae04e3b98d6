"""Reading stretches of a topic as a `read_committed` reader sees them, outside any group."""

import threading
import time
from bisect import bisect_left
from collections.abc import Iterator, Mapping

from confluent_kafka import Consumer, KafkaException, TopicPartition

from streamfdr.adapters.kafka.clients import CONSUMER, Clients
from streamfdr.adapters.kafka.messages import to_runs
from streamfdr.codec.records import Records
from streamfdr.errors import Unavailable
from streamfdr.worker import holds

DEFAULTS = {
    "fetch.wait.max.ms": 20,
    "fetch.queue.backoff.ms": 10,
    "queued.max.messages.kbytes": 16_384,
}
_CHUNK = 10_000
_PATIENCE = 90.0  # seconds without progress: longer than a crashed worker's transaction lives


def read_ranges(
    clients: Clients, group: str, topic: str, ranges: Mapping[int, range]
) -> Iterator[tuple[int, Records]]:
    """Each partition's records in its range of offsets, in order.

    It waits for the transactions that are open within a range. The client insists on a `group`,
    but never joins it or commits to it.
    """
    left = {index: offsets for index, offsets in ranges.items() if offsets}
    if not left:
        return
    consumer = clients.make(Consumer, DEFAULTS, CONSUMER | {"group.id": group})
    try:
        with clients.asking(f"read {topic!r}"):
            consumer.assign([TopicPartition(topic, i, part.start) for i, part in left.items()])
            yield from _read(consumer, topic, left)
    finally:
        # librdkafka 2.16 can hang here. The consumer is in no group, so it can be left behind.
        closing = threading.Thread(target=consumer.close, daemon=True)
        closing.start()
        closing.join(5)


def _read(consumer: Consumer, topic: str, left: dict[int, range]) -> Iterator[tuple[int, Records]]:
    deadline = time.monotonic() + _PATIENCE
    while left:
        fetches, errors = to_runs(consumer.consume(_CHUNK, 0.02))
        if errors:
            raise KafkaException(errors[0])
        for index in fetches.keys() & left.keys():
            run, offsets = fetches[index], left[index]
            if run.out_of_range:
                raise Unavailable(
                    f"Partition {index} of {topic!r} lost offset {offsets.start} as it was being "
                    "read. Run the command again."
                )
            if records := run.records[: bisect_left(run.records.offsets, offsets.stop)]:
                yield index, records
            left[index] = range(run.next_offset(offsets.start), offsets.stop)
            if left[index].start > offsets.start:
                deadline = time.monotonic() + _PATIENCE
            if not left[index]:
                del left[index]
                consumer.pause([TopicPartition(topic, index)])
            elif run.damage:
                raise holds.unreadable(topic, left[index].start, run.damage)
        if left and time.monotonic() > deadline:
            index, offsets = min(left.items())
            raise Unavailable(
                f"Partition {index} of {topic!r} cannot be read past offset {offsets.start}: a "
                "transaction is open there, or its broker is down. Try again later."
            )
