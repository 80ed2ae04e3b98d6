"""Tests that are decided as they come, but whose results count only once their batch closes."""

from streamfdr.engine.events import Event
from streamfdr.engine.processors.grouped import GroupedProcessor
from streamfdr.engine.processors.sequential import repeated
from streamfdr.engine.state.formats import OpenBatch
from streamfdr.procedures.interface import Outcomes


class MinibatchProcessor(GroupedProcessor):
    def _take_test(self, event: Event, batch: str) -> bool:
        name = self._name(event)
        if name is not None and (earlier := self.ids.get(name)) is not None:
            return repeated(event, earlier)
        if not batch:
            self._test(event, name)
            return True
        found = self._find(event.family, batch)
        if found is None:
            self._refuse_if_closed(event.family, batch)
        self._test(event, name, batch)
        self._grow(found or self._open_batch(event.family, batch))
        return True

    def _would_wait(self, event: Event) -> bool:
        return event.batch is not None

    def _decide(self, batch: OpenBatch, family: int) -> None:
        self._accounts.close_batch(family, batch.name)

    def _outcomes(self) -> Outcomes | None:
        return self._accounts.flush()  # a close is queued too, though it has no answer
