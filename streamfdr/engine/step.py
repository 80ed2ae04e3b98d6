"""The event loop: it applies events in order, fires timeouts and checks limits."""

import math
from collections.abc import Iterable
from typing import Any

from streamfdr.engine.inputs import NO_EVENT, Event, Events, Rejections
from streamfdr.engine.processors.base import Processor
from streamfdr.engine.results import StepResult, Stop
from streamfdr.errors import Untestable

_QUEUE = 4096  # events between flushes, so that they are still in the CPU's cache


class Step:
    """One step of a partition's processors: any of earlier epochs, oldest first, then the present.

    Each event goes to the epoch in which its test began. The answers come in the order of their
    events, so that they do not depend on a step's size.
    """

    def __init__(self, processors: list[Processor[Any]]) -> None:
        self._result = StepResult()
        self._processors = processors
        self._present = processors[-1]
        self._queued = self._present  # the only one that may have answers to flush
        # No timeout is due before this time.
        self._next_check = 0 if self._present.shortest_timeout() < math.inf else math.inf

    def process(self, events: Events, rejections: Rejections) -> StepResult:
        """Events that cannot be tested are added to `rejections`."""
        if len(self._processors) > 1:
            return self._apply(enumerate(events), events, rejections)
        with self._present.singly(events, self._result, lambda: self._next_check) as rows:
            return self._apply(rows, events, rejections)

    def _apply(
        self, rows: Iterable[tuple[int, Event]], events: Events, rejections: Rejections
    ) -> StepResult:
        result, present, processors = self._result, self._present, self._processors
        processor, clock, earlier = present, present.clock, processors[:-1]
        near_limit = any(each.could_reach_limit(len(events)) for each in processors)
        shares_idleness = bool(earlier) and present.forgets_families
        flush_at = _QUEUE
        for row, event in rows:
            # A flush inside a bundle would divide its answer.
            if row > flush_at and event.offset != events.offset[row - 1]:
                self._flush()
                flush_at = row + _QUEUE
            if near_limit and (message := self._limit_reached(row, event, events)):
                result.stop = Stop(event.offset, message)
                break
            if event.time > clock.now:
                if event.time >= self._next_check:
                    self._next_check = min(self._fire_timeouts(each, event) for each in processors)
                clock.now = event.time
                if earlier:
                    for each in earlier:
                        each.clock.now = event.time
            if event.type == NO_EVENT or event.type == "tick":
                continue
            if earlier:
                self._switch_to(processor := owner(processors, event))
            processor.offset = event.offset
            try:
                if processor is not present:
                    processor.adopt(event)
                if event.type == "retract":
                    self._retract(processor, event)
                elif not processor.process_one(event):
                    result.add_duplicate(event)
                elif shares_idleness:  # an event in any epoch keeps its family from being forgotten
                    for each in processors:
                        if each is not processor and event.family in each.families.by_name:
                            each.families.use(event.family)
            except Untestable as error:
                rejections[row] = error.detached()
        self._flush()
        return result

    def _retract(self, processor: Processor[Any], event: Event) -> None:
        self._flush()
        if answers := processor.retract(event):
            self._result.answers.append(answers)
        else:
            self._result.add_duplicate(event)

    def _limit_reached(self, row: int, event: Event, events: Events) -> str | None:
        present = self._present
        asked = owner(self._processors, event) if len(self._processors) > 1 else present
        message = asked.limit_reached_at(row, event, events)
        if message is None and event.index is not None and asked is not present:
            return present.limit_reached_at(row, event, events)  # it may get the rest of the bundle
        return message

    def _fire_timeouts(self, processor: Processor[Any], event: Event) -> float:
        if processor is not self._present and not processor.open_count:
            return math.inf  # it has ended, and would be gone had the step ended with it
        if (due := processor.next_due()) is not None and due <= event.time:
            self._switch_to(processor)
        processor.offset = event.offset
        return processor.fire_timeouts(event.time)

    def _switch_to(self, processor: Processor[Any]) -> None:
        """Flush the last processor before another is used, to keep the answers in order."""
        if processor is not self._queued:
            self._flush()
            self._queued = processor

    def _flush(self) -> None:
        self._result.answers += self._queued.flush()


def owner(processors: list[Processor[Any]], event: Event) -> Processor[Any]:
    """The processor in which the event's test is open, or else its batch; or else the last."""
    for processor in processors:
        if processor.is_open(event):
            return processor
    if event.batch is not None:
        for processor in processors:
            if processor.has_batch(event):
                return processor
    return processors[-1]
