"""Checks that the brokers keep out stale workers, and give a worker no stale offsets."""

import time
import uuid
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.clients import raise_partition_error
from streamfdr.engine.state.seal import NO_TOPIC_ID
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import CommitFailed, Committed

NO_GENERATION = b"\xff" * 4  # -1, as it appears in a consumer's opaque group metadata

_TIMEOUT = 5.0  # seconds
_TRANSACTION_TIMEOUT = 30.0  # seconds; a new cluster first has to create its transaction log
_NO_SUCH_PARTITION = 2**31 - 1
_SHORTEST_READ = 0.015  # seconds
_LONGEST_READ = 3 * _TIMEOUT
_REFUSALS = 3


def require_fencing(admin: Admin, group: str, topic: str) -> None:
    """Raise `Unavailable` if the brokers accept offsets from a generation that never existed.

    The client does not report a broker's version, and silently leaves the generation out for an
    old one. So we try it, in a transaction that is then aborted.
    """
    if admin.topic(topic).id != NO_TOPIC_ID:  # topic ids came later than fencing
        return
    with admin.offsets_consumer(group, "read_uncommitted") as consumer:
        blank: Any = consumer.consumer_group_metadata()
    stale: Any = blank.replace(NO_GENERATION, b"\x7f" * 4, 1)
    fixed = {"transactional.id": f"{group}.{uuid.uuid4().hex[:12]}"}
    producer = admin.clients.make(Producer, {"transaction.timeout.ms": 30_000}, fixed)
    try:
        producer.init_transactions(_TRANSACTION_TIMEOUT)
        producer.begin_transaction()
        offsets = [TopicPartition(topic, 0, 0)]
        producer.send_offsets_to_transaction(offsets, stale, _TRANSACTION_TIMEOUT)
    except KafkaException as error:
        if error.args[0].code() in (KafkaError.ILLEGAL_GENERATION, KafkaError.UNKNOWN_MEMBER_ID):
            return
        raise admin.clients.unavailable("get a transaction", error) from None
    finally:
        with suppress(KafkaException):  # it then times out
            producer.abort_transaction(_TIMEOUT)
    raise Unavailable(
        f"Kafka at {admin.clients.brokers} accepts offsets from a worker that has lost its "
        "partitions, so answers could be repeated. Upgrade the brokers to Kafka 2.5 or later."
    )


def confirm_offsets(
    consumer: Consumer,
    topic: str,
    expected: Mapping[int, Committed | None],
    pending: AbstractContextManager[None],
) -> None:
    """Raise `CommitFailed` or `KafkaException` unless these are the group's true offsets.

    A coordinator that is cut off from the other brokers goes on reporting the offsets that it
    had. But it cannot learn of new transactions. Inside `pending`, a transaction has offsets
    for these partitions, which the true coordinator has replicated. That one answers a read only
    after the transaction's abort, so an earlier answer comes from a deposed one.
    """
    partitions = [TopicPartition(topic, index) for index in expected]
    with pending:
        missed = _is_answered(consumer, partitions)
    if missed:
        raise CommitFailed(
            "outage",
            "The broker that reports the group's offsets has missed a transaction, so they may be "
            "out of date. It is probably cut off from the other brokers",
        )
    raise_partition_error(found := consumer.committed(partitions, _TIMEOUT))
    if {one.partition: to_committed(one) for one in found} != expected:
        raise CommitFailed("outage", "The group's offsets are not those that recovery was given")


def _is_answered(consumer: Consumer, partitions: list[TopicPartition]) -> bool:
    """Whether the coordinator reports these offsets as stable.

    The client silently retries a read of unstable offsets, so all that we see is a timeout. To
    tell that from a slow broker, we follow it with a read that is never refused. A broker answers
    in order, so if that one is quick, the first was refused.
    """
    absent = [TopicPartition(partitions[0].topic, _NO_SUCH_PARTITION)]
    timeout, refusals = _SHORTEST_READ, 0
    while refusals < _REFUSALS:
        try:
            consumer.committed(partitions, timeout)
            return True
        except KafkaException as error:
            if error.args[0].code() != KafkaError._TIMED_OUT or timeout > _LONGEST_READ:
                raise
        began = time.monotonic()
        consumer.committed(absent, _TIMEOUT)
        round_trip = time.monotonic() - began
        if round_trip < timeout / 2:
            refusals += 1
        else:
            timeout = 3 * round_trip
    return False


def to_committed(found: TopicPartition) -> Committed | None:
    return Committed(found.offset, found.metadata) if found.offset >= 0 else None
