"""The processor for -minibatch rules."""

from streamfdr.engine.dedup import check_repeat
from streamfdr.engine.inputs import Event
from streamfdr.engine.processors.grouped import GroupedProcessor
from streamfdr.engine.processors.sequential import SequentialProcessor
from streamfdr.engine.state.formats import OpenBatch
from streamfdr.procedures.interface import ClosesBatches, Outcomes


class MinibatchProcessor(GroupedProcessor[ClosesBatches], SequentialProcessor[ClosesBatches]):
    """Decides each test as it arrives, but the rule learns from it only when its batch closes."""

    def _process_test(self, event: Event, batch: str) -> bool:
        name = self._name(event)
        if name is not None and (earlier := self.ids.get(name)) is not None:
            return check_repeat(event, earlier)
        if not batch:
            self._queue_test(event, name)
            return True
        found = self._find(event.family, batch)
        if found is None:
            self._reject_if_closed(event.family, batch)
        self._queue_test(event, name, batch)
        self._grow(found or self._open_batch(event.family, batch))
        return True

    def _would_wait(self, event: Event) -> bool:
        return event.batch is not None

    def _decide(self, batch: OpenBatch, family: int) -> None:
        self.accounts.close_batch(family, batch.name)

    def _outcomes(self) -> Outcomes | None:
        return self.accounts.flush()  # a close is queued too, though it has no answer
