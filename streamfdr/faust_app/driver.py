"""Two changes to Faust's consumer. They use private parts of the pinned Faust and aiokafka."""

from collections.abc import Callable
from typing import Any

from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer


class _CommittedOnly(AIOKafkaConsumerThread):  # type: ignore[misc]
    """Skips aborted records, which Faust delivers unless it is in its own exactly-once mode."""

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        return consumer


def consumer_class(may_commit: Callable[[str, int], bool]) -> type:
    """A consumer that reads committed records, and commits if `may_commit(topic, partition)`."""

    class GuardedConsumer(Consumer):  # type: ignore[misc]
        def _new_consumer_thread(self) -> Any:
            return _CommittedOnly(self, loop=self.loop, beacon=self.beacon)

        def _new_offset(self, where: Any) -> Any:
            # Faust computes each offset only once, and if we dropped it later, Faust would commit
            # no further ones. So we prevent the computation itself.
            return super()._new_offset(where) if may_commit(*where) else None

    return GuardedConsumer
