"""The two things that we change in Faust's consumer. They reach into the pinned aiokafka."""

from collections.abc import Callable
from typing import Any

from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer


class _CommittedOnly(AIOKafkaConsumerThread):  # type: ignore[misc]
    """Outside its own exactly-once mode, Faust hands over aborted transactions' records."""

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        return consumer


def consumer_class(may_commit: Callable[[str, int], bool]) -> type:
    """`may_commit` takes a topic and a partition."""

    class GuardedConsumer(Consumer):  # type: ignore[misc]
        def _new_consumer_thread(self) -> Any:
            return _CommittedOnly(self, loop=self.loop, beacon=self.beacon)

        def _new_offset(self, where: Any) -> Any:
            # Faust works an offset out only once. If that one were dropped, it would commit no
            # later one either, so we keep it from starting.
            return super()._new_offset(where) if may_commit(*where) else None

    return GuardedConsumer
