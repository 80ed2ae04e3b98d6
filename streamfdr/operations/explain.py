"""`explain`: what happened to one test, and why."""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import Any, Literal, NamedTuple

from streamfdr.codec.records import Records
from streamfdr.engine.inputs import NO_EVENT, READ_IN, REFUSED_TEST, Event, rows_of
from streamfdr.engine.results import StepResult
from streamfdr.events import Answer
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.find_switch import find_switches
from streamfdr.operations.output.index import OutputIndex
from streamfdr.operations.recompute import (
    CannotRecompute,
    SealMismatch,
    follow,
)
from streamfdr.pipeline.explaining import step_explaining
from streamfdr.recovery.route import Route

logger = logging.getLogger(__name__)


class Entry(NamedTuple):
    """One thing that happened to the test."""

    kind: Literal["answer", "dead_letter", "duplicate", "skipped", "joined", "waiting"]
    offset: int
    index_in_bundle: int | None = None
    reasons: tuple[str, ...] = ()  # as the rule or the decoder gives them
    answer: Answer | None = None
    filtered: bool = False  # `emit` keeps the answer from the output
    ended_with_epoch: bool = False
    rejected_as: str | None = None  # a dead letter's reason
    committed: int | None = None  # the group's offset, for a record that is waiting
    in_a_row: int = 1  # how many like it this one stands for


_REJECTED = (NO_EVENT, REFUSED_TEST)


def condensed(entries: list[Entry]) -> Iterator[Entry]:
    """Keep only the last of a run of inconclusive looks, and the first of a run of duplicates."""

    def kind(entry: Entry) -> object:
        if entry.answer and entry.answer.type in ("progress", "update"):
            return entry.answer.type, entry.answer.family
        return None if entry.kind == "duplicate" else entry

    for _, group in groupby(entries, kind):
        run = list(group)
        yield run[-1 if run[0].answer else 0]._replace(in_a_row=len(run))


class Explanation:
    """Recomputes one partition, and finds each record and answer that has a given id."""

    def __init__(self, deployment: Deployment, route: Route, id: str, family: str | None) -> None:
        self._deployment = deployment
        self._route, self._start = route, route.start
        self._pipeline = deployment.pipeline(route.start.partition())
        self._id = id
        self._spellings: list[object] = [id]
        with suppress(ValueError):
            self._spellings.append(int(id))
        self._family = family

    def entries(self) -> list[Entry]:
        """What happened on the route, in order, and then the records that are not yet decided."""
        deployment, index = self._deployment, self._start.index
        seal, entries = self._route.goal, self.entries_on_route()
        low, high = deployment.bounds(index)
        for records in deployment.records(index, max(low, seal.offset), high):
            blocked = self._pipeline.blocked(records, writing=False)
            found = self._find(records[: blocked.row] if blocked else records).items()
            offsets = (records.offsets[row] for row, at in found for _ in at)
            entries += [Entry("waiting", offset, committed=seal.offset) for offset in offsets]
            if blocked:
                place = f"partition {index} from offset {records.offsets[blocked.row]}"
                logger.warning("Not searched: %s, which is undecided. %s", place, blocked.error)
                break
        return entries

    def past_entries(self, output: OutputIndex) -> list[Entry]:
        """What happened in an epoch that is over, where the route ends at its last known seal.

        After a crash that seal is short of the epoch's end, and it never has the answers that
        closed the epoch. The output shows how far the epoch went, and holds those answers.
        """
        deployment, index = self._deployment, self._start.index
        saved, entries = self._route.goal, self.entries_on_route()
        if deployment.bounds(index).low <= saved.offset:
            switches = find_switches(deployment, output, self._route)
            self._pipeline.partition.version.switches = switches
            end = output.offsets(index, saved.epoch).stop
            for records in deployment.records(index, saved.offset, end):
                entries += self._step(records)
        told = {(x.offset, x.answer.index, x.answer.type) for x in entries if x.answer}
        offsets = [entry.offset for entry in entries]
        epochs = sorted({saved.epoch, *(x.answer.epoch for x in entries if x.answer)})
        for record in (x for epoch in epochs for x in output.at(index, epoch, offsets)):
            answer = record.content
            if not isinstance(answer, Answer) or not self._is_the_test(answer.id, answer.family):
                continue
            if (answer.offset, answer.index, answer.type) not in told:
                cancelled = answer.type == "cancelled"
                entries.append(self._entry(answer)._replace(ended_with_epoch=cancelled))
        return entries

    def entries_on_route(self) -> list[Entry]:
        """What happened up to the end of the route, and no more."""
        try:
            return list(follow(self._deployment, self._route, self._pipeline, self._step))
        except SealMismatch:
            raise CannotRecompute(
                "Recomputing its input gave a different checksum from the one committed, so any "
                "explanation could be wrong. `streamfdr audit` says why."
            ) from None

    def _step(self, records: Records) -> Iterator[Entry]:
        """Process records, pausing before each that names the test to look at the state."""
        done = 0
        for row, events in self._find(records).items():
            yield from self._step_others(records[done:row])
            yield from self._step_match(records[row : row + 1], events)
            done = row + 1
        yield from self._step_others(records[done:])

    def _find(self, records: Records) -> dict[int, list[int | None]]:
        """The rows of the records that name the test, validly or not, and its indexes in each."""
        start, found = 0, {}
        for _, decoded in self._pipeline.decoder.decode_in_parts(records):
            events = decoded.events
            rows = self._rows_with_id(events.id)
            rows += [row for kind in _REJECTED for row in rows_of(kind, events.type)]
            for offset in sorted({events.offset[row] for row in rows}):
                row = bisect_left(records.offsets, offset, start)
                own = events.between(
                    *(f(events.offset, offset) for f in (bisect_left, bisect_right))
                )
                if indexes := self._find_in(list(own), records[row : row + 1]):
                    found[row] = indexes
            start += decoded.records
        return found

    def _rows_with_id(self, ids: list[Any]) -> list[int]:
        return [row for spelling in self._spellings for row in rows_of(spelling, ids)]

    def _find_in(self, events: list[Event], record: Records) -> list[int | None]:
        """Where one record names the test: at indexes of a bundle, or as a whole, which is None."""
        bad: set[int | None] = set()
        if any(event.type in _REJECTED for event in events):
            names = self._pipeline.decoder.identify(record)
            bad = {x.index_in_bundle for x in names if self._is_the_test(x.id, x.family)}
            if bad and events[0].index is None:
                return [None]
        return [
            event.index
            for event in events
            if (event.type in _REJECTED and event.index in bad)
            or (event.type in READ_IN["id"] and self._is_the_test(event.id, event.family))
        ]

    def _is_the_test(self, id: object, family: str | None) -> bool:
        return id is not None and str(id) == self._id and self._family in (None, family)

    def _step_match(self, record: Records, indexes: list[int | None]) -> Iterator[Entry]:
        """Process one record that names the test."""
        [offset], remaining = record.offsets, iter(indexes)
        rows = [index or 0 for index in indexes]
        for result, reasons in step_explaining(self._pipeline, record, rows):
            if reasons is None:
                yield from (self._entry(answer) for answer in self._answers(result))
            else:
                yield from self._outcome_of(result, offset, next(remaining), tuple(reasons))

    def _outcome_of(
        self, result: StepResult, offset: int, index: int | None, reasons: tuple[str, ...]
    ) -> Iterator[Entry]:
        """What became of one event that names the test."""
        answers = self._answers(result)
        own = [answer for answer in answers if (answer.offset, answer.index) == (offset, index)]
        yield from (self._entry(answer) for answer in answers if answer not in own)
        if result.rejections:
            for x in result.rejections:
                yield Entry("dead_letter", offset, index, (x.message,), rejected_as=x.reason)
        elif result.duplicates:
            yield Entry("duplicate", offset, index)
        elif result.skipped:
            yield Entry("skipped", offset, index)
        elif own:
            for answer in own:
                yield self._entry(answer)._replace(index_in_bundle=index, reasons=reasons)
        else:
            yield Entry("joined", offset, index, reasons)

    def _step_others(self, records: Records) -> list[Entry]:
        """Process other records. One may answer the test, by closing its batch or expiring it."""
        results = self._pipeline.steps(records)
        return [self._entry(answer) for x in results for answer in self._answers(x)]

    def _answers(self, result: StepResult) -> list[Answer]:
        if not any(self._rows_with_id(part.ids) for part in result.answers):
            return []
        answers = self._pipeline.rows(result)
        return [answer for answer in answers if self._is_the_test(answer.id, answer.family)]

    def _entry(self, answer: Answer) -> Entry:
        filtered = not answer.is_written(self._start.policy.emit)
        return Entry("answer", answer.offset, answer=answer, filtered=filtered)
