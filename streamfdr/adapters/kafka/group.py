"""A consumer group seen from outside, by a command that is no member of it."""

import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from streamfdr.adapters.kafka.admin import PASSING, Admin, MissingGroup
from streamfdr.errors import Unavailable
from streamfdr.worker.ports import Committed

_PATIENCE = 60.0  # seconds: longer than a crashed worker's transaction lives
_UNSETTLED = PASSING | {KafkaError.UNSTABLE_OFFSET_COMMIT}
_NO_SUCH_PARTITION = 2**31 - 1


class Group:
    def __init__(self, admin: Admin, name: str, topic: str) -> None:
        self.name = name
        self._admin = admin
        self._topic = topic

    def members(self) -> int:
        admin = self._admin

        def request() -> Future[Any]:
            asked = admin.client.describe_consumer_groups(
                [self.name], request_timeout=admin.timeout
            )
            return asked[self.name]

        try:
            return len(admin.ask(f"describe the group {self.name!r}", request).members)
        except MissingGroup:
            return 0

    def stable_offsets(self, partitions: Iterable[int] = ()) -> dict[int, Committed]:
        """Of these partitions or all, each read when no open transaction could change it."""
        stable: dict[int, Committed] = {}
        # One at a time: with several workers, there may be no moment at which all are stable.
        for index in partitions or range(self._admin.topic(self._topic).partitions):
            with self._admin.clients.asking(f"read the offsets of the group {self.name!r}"):
                stable |= self._stable_offset(index)
        return stable

    def _stable_offset(self, index: int) -> dict[int, Committed]:
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            try:
                return self._admin.offsets(self.name, self._topic, [index], "read_committed")
            except KafkaException as error:
                if error.args[0].code() not in _UNSETTLED:
                    raise
            self._admin.topic(self._topic)  # raises if the whole cluster is silent
            time.sleep(0.05)
        raise Unavailable(
            f"A transaction of the group {self.name!r} is still open, or its coordinator is down. "
            "Try again once the transaction has passed its transaction.timeout.ms."
        )

    def commit(self, offsets: Mapping[int, Committed]) -> None:
        """The broker refuses this if the group has members. It would not refuse a transaction."""
        if error := self._alter(offsets):
            raise self._admin.clients.unavailable(
                f"set the offsets of the group {self.name!r}, which must have no members,",
                KafkaException(error),
            )

    def may_commit(self) -> bool:
        """Asked about a partition that cannot exist, so that no offset moves."""
        error = self._alter({_NO_SUCH_PARTITION: Committed(0, None)})
        if error and error.code() in _UNSETTLED:
            what = f"reach the coordinator of the group {self.name!r}"
            raise self._admin.clients.unavailable(what, KafkaException(error))
        return not (error and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED)

    def _alter(self, offsets: Mapping[int, Committed]) -> KafkaError | None:
        partitions = [
            TopicPartition(self._topic, index, offset, metadata or "")
            for index, (offset, metadata) in offsets.items()
        ]
        deadline = time.monotonic() + _PATIENCE
        while True:
            errors: list[KafkaError | None]
            try:
                with self._admin.outsider(self.name, "read_uncommitted") as consumer:
                    done = consumer.commit(offsets=partitions, asynchronous=False)
                errors = [partition.error for partition in done]
            except KafkaException as failure:
                errors = [failure.args[0]]
            error = next(filter(None, errors), None)
            if not error or error.code() not in _UNSETTLED or time.monotonic() > deadline:
                return error
            time.sleep(0.2)
