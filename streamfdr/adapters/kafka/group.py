"""Reading and setting a consumer group's offsets without joining it."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import ConsumerGroupState, KafkaError, KafkaException, TopicPartition

from streamfdr.adapters.kafka.admin import TRANSIENT, Admin, MissingGroup
from streamfdr.adapters.kafka.calls import retry
from streamfdr.adapters.kafka.clients import raise_partition_error
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import Committed

_RETRY_SECONDS = 60.0  # seconds: longer than a crashed worker's transaction lives
_RETRIABLE = TRANSIENT | {KafkaError.UNSTABLE_OFFSET_COMMIT}
_NO_SUCH_PARTITION = 2**31 - 1


class Group:
    """A consumer group on one topic, as the operator's commands see it."""

    def __init__(self, admin: Admin, name: str, topic: str) -> None:
        self.name = name
        self._admin = admin
        self._topic = topic

    def members(self) -> int:
        return len(found.members) if (found := self._describe()) else 0

    def is_working(self) -> bool:
        """Whether some member has a partition, or may have one after the rebalance under way."""
        if not ((found := self._describe()) and found.members):
            return False
        assigned = (m.assignment and m.assignment.topic_partitions for m in found.members)
        return found.state != ConsumerGroupState.STABLE or any(assigned)

    def _describe(self) -> Any:
        admin = self._admin

        def request() -> Future[Any]:
            asked = admin.client.describe_consumer_groups(
                [self.name], request_timeout=admin.timeout
            )
            return asked[self.name]

        try:
            return admin.request(f"describe the group {self.name!r}", request)
        except MissingGroup:
            return None

    def offsets(self, partitions: range) -> dict[int, Committed]:
        """The offsets now. It waits for a coordinator that is moving, but for no transaction."""
        with self._admin.clients.unavailable_on_error(f"read the offsets of {self.name!r}"):
            return retry(
                lambda: self._admin.offsets(self.name, self._topic, partitions, "read_uncommitted"),
                when=_is_retriable,
                seconds=_RETRY_SECONDS,
                pause=0.2,
            )

    def stable_offsets(self, partitions: Iterable[int] = ()) -> dict[int, Committed]:
        """The offsets of these partitions, or of all, once no open transaction can change them."""
        what = f"read the offsets of the group {self.name!r}"
        stable: dict[int, Committed] = {}
        # One at a time: with several workers, there may be no moment at which all are stable.
        for index in partitions or range(self._admin.topic(self._topic).partitions):
            with self._admin.clients.unavailable_on_error(what):
                stable |= self._stable_offset(index)
        return stable

    def _stable_offset(self, index: int) -> dict[int, Committed]:
        try:
            return retry(
                lambda: self._admin.offsets(self.name, self._topic, [index], "read_committed"),
                when=_is_retriable,
                seconds=_RETRY_SECONDS,
                pause=0.05,
                before_retry=lambda _: self._admin.topic(self._topic),  # raises if Kafka is down
            )
        except KafkaException as error:
            if not _is_retriable(error):
                raise
        raise Unavailable(
            f"A transaction of the group {self.name!r} is still open, or its coordinator is down. "
            "Try again once the transaction has passed its transaction.timeout.ms."
        )

    def commit(self, offsets: Mapping[int, Committed]) -> None:
        """Set offsets. Outside a transaction, the broker refuses if the group has members."""
        if error := self._alter(offsets):
            raise self._admin.clients.unavailable(
                f"set the offsets of the group {self.name!r}, which must have no members,",
                KafkaException(error),
            )

    def may_commit(self) -> bool:
        """Test our access by committing to a partition that cannot exist, so no offset moves."""
        error = self._alter({_NO_SUCH_PARTITION: Committed(0, None)})
        if error and error.code() in _RETRIABLE:
            what = f"reach the coordinator of the group {self.name!r}"
            raise self._admin.clients.unavailable(what, KafkaException(error))
        return not (error and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED)

    def _alter(self, offsets: Mapping[int, Committed]) -> KafkaError | None:
        partitions = [
            TopicPartition(self._topic, index, offset, metadata or "")
            for index, (offset, metadata) in offsets.items()
        ]

        def commit() -> None:
            with self._admin.offsets_consumer(self.name, "read_uncommitted") as consumer:
                results = consumer.commit(offsets=partitions, asynchronous=False)
            raise_partition_error(results)

        try:
            retry(commit, when=_is_retriable, seconds=_RETRY_SECONDS, pause=0.2)
        except KafkaException as failure:
            error: KafkaError = failure.args[0]
            return error
        return None


def _is_retriable(error: BaseException) -> bool:
    return isinstance(error, KafkaException) and error.args[0].code() in _RETRIABLE
