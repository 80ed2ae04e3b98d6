"""The two things that we change in Faust's consumer. They reach into the pinned aiokafka."""

from collections.abc import Callable, Mapping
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

        async def _commit_offsets(self, offsets: Mapping[Any, int], **options: Any) -> Any:
            allowed = {where: offset for where, offset in offsets.items() if may_commit(*where)}
            return await super()._commit_offsets(allowed, **options)

    return GuardedConsumer
