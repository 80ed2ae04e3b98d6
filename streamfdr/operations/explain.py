"""`explain`: what happened to one test, and why."""

import logging
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from streamfdr.codec.records import Records
from streamfdr.engine.inputs import NO_EVENT, READ_IN, REFUSED_TEST, Event
from streamfdr.engine.results import StepResult
from streamfdr.events import Answer
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.find_switch import find_switch
from streamfdr.operations.output.index import OutputIndex
from streamfdr.operations.recompute import (
    CannotRecompute,
    SealMismatch,
    follow,
)
from streamfdr.pipeline.explaining import step_explaining
from streamfdr.procedures.interface import LATE_LAG
from streamfdr.recovery.route import Route

logger = logging.getLogger(__name__)


class Entry(NamedTuple):
    """One thing that happened to the test, in sentences."""

    offset: int
    outcome: str
    reasons: list[str]
    answer: Answer | None = None


_REJECTED = (NO_EVENT, REFUSED_TEST)
_WAITING = "Not decided yet"
_DUPLICATE = "A duplicate: not tested again, and nothing was spent."
_JOINED = "It joined a batch, to be decided when that closes."
# By an answer's type. Each completes "Test 'a' ...".
_VERDICTS = {
    "decision": "does not hold up: its evidence is too weak to rule out chance.",
    "threshold": "is still open: it has started, and has no result yet.",
    "progress": "is still open: its evidence so far is too weak to rule out chance.",
    "cancelled": "was cancelled, so it is not a discovery.",
    "expired": "ran out of time before its result came, so it is not a discovery.",
}


def verdicts(id: str, entries: list[Entry]) -> list[str]:
    """One plain sentence on how the test ended, for each family that has a test with this id."""
    answers = (entry.answer for entry in entries if entry.answer)
    latest = {(answer.partition, answer.family): answer for answer in answers}
    if latest:
        return [
            f"Test {id!r}{f' in the family {x.family!r}' if len(latest) > 1 else ''} {_verdict(x)}"
            for x in latest.values()
        ]
    if any(entry.outcome.startswith((_WAITING, _JOINED)) for entry in entries):
        return [f"Test {id!r} has not been decided yet."]
    return [f"Test {id!r} was not tested."]


def condensed(entries: list[Entry]) -> Iterator[Entry]:
    """Keep only the last of a run of inconclusive looks, and the first of a run of duplicates."""

    def kind(entry: Entry) -> object:
        if entry.answer and entry.answer.type == "progress":
            return entry.answer.family
        return None if entry.outcome == _DUPLICATE else entry

    for _, group in groupby(entries, kind):
        first, *rest = group
        if not rest:
            yield first
        elif first.answer:
            looks = f"Of {len(rest) + 1:,} such looks in a row, this is the last."
            yield rest[-1]._replace(reasons=[*rest[-1].reasons, looks])
        else:
            yield first._replace(reasons=[f"Of {len(rest) + 1:,} in a row, this is the first."])


class Explanation:
    """Recomputes one partition, and describes each record and answer that has a given id."""

    def __init__(self, deployment: Deployment, route: Route, id: str, family: str | None) -> None:
        self._deployment = deployment
        self._route, self._start = route, route.start
        self._pipeline = deployment.pipeline(route.start.partition())
        self._id = id
        self._family = family

    def entries(self) -> list[Entry]:
        """What happened on the route, in order, and then the records that are not yet decided."""
        deployment, index = self._deployment, self._start.index
        seal, entries = self._route.goal, self.entries_on_route()
        low, high = deployment.bounds(index)
        waiting = f"{_WAITING}: the group has committed up to offset {seal.offset}."
        for records in deployment.records(index, max(low, seal.offset), high):
            blocked = self._pipeline.blocked(records, writing=False)
            found = self._find(records[: blocked.row] if blocked else records).items()
            entries += [Entry(records.offsets[row], waiting, []) for row, at in found for _ in at]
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
            if not saved.carried:  # which only a release with version 2 of the rules can do
                switch = find_switch(deployment, output, self._start, saved)
                self._pipeline.partition.version.second_from = switch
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
                ended = "The epoch ended while it was open."
                entries.append(self._describe(answer, [ended] * (answer.type == "cancelled")))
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
            by_record = groupby(decoded.events, lambda event: event.offset)
            for row, (_, events) in enumerate(by_record, start):
                if indexes := self._find_in(list(events), records[row : row + 1]):
                    found[row] = indexes
            start += decoded.records
        return found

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
                yield from (self._describe(answer, []) for answer in self._answers(result))
            else:
                yield from self._outcome_of(result, offset, next(remaining), reasons)

    def _outcome_of(
        self, result: StepResult, offset: int, index: int | None, reasons: list[str]
    ) -> Iterator[Entry]:
        """What became of one event that names the test."""
        place = [] if index is None else [f"It came in a bundle, at index {index}."]
        answers = self._answers(result)
        own = [answer for answer in answers if (answer.offset, answer.index) == (offset, index)]
        yield from (self._describe(answer, []) for answer in answers if answer not in own)
        if result.rejections:
            for rejection in result.rejections:
                outcome = f"A dead letter ({rejection.reason}): not tested, and nothing was spent."
                yield Entry(offset, outcome, [*place, rejection.message])
        elif result.duplicates:
            yield Entry(offset, _DUPLICATE, place)
        elif result.skipped:
            yield Entry(offset, "Passed over by `skip`: not tested, and nothing was spent.", place)
        elif own:
            yield from (self._describe(answer, place + reasons) for answer in own)
        else:
            yield Entry(offset, _JOINED, place + reasons)

    def _step_others(self, records: Records) -> list[Entry]:
        """Process other records. One may answer the test, by closing its batch or expiring it."""
        results = self._pipeline.steps(records)
        return [self._describe(answer, []) for x in results for answer in self._answers(x)]

    def _answers(self, result: StepResult) -> list[Answer]:
        answers = self._pipeline.rows(result)
        return [answer for answer in answers if self._is_the_test(answer.id, answer.family)]

    def _describe(self, answer: Answer, reasons: list[str]) -> Entry:
        after = []
        if answer.effect is not None:
            after.append(f"The treatment's mean minus the control's was {answer.effect:.6g}.")
        if answer.low is not None and answer.high is not None:
            after.append(f"The data fit any effect from {answer.low:.6g} to {answer.high:.6g}.")
        if answer.reason == "sample_ratio":
            after.append(
                "The sizes of its arms were too far from its `share`, so the split may be broken."
            )
        if answer.reason == LATE_LAG:
            after.append("Its lag came too late, so it staked nothing and cannot be a discovery.")
        elif answer.weight not in (None, 1):
            after.append(f"Its weight was {answer.weight:.6g}, and its threshold allows for that.")
        if answer.batch_level is not None:
            after.append(
                f"The batch {answer.batch!r} closed with the level {answer.batch_level:.6g}. All "
                "its tests are judged together at that level."
            )
        if answer.wealth is not None:
            after.append(f"Afterwards the family's wealth was {answer.wealth:.6g}.")
        if self._start.policy.emit == "discoveries" and not answer.discovery:
            after.append("Under `emit: discoveries`, this is not written to the output.")
        return Entry(answer.offset, _outcome(answer), reasons + after, answer)


def _verdict(answer: Answer) -> str:
    if answer.discovery and answer.effect:
        direction = "higher" if answer.effect > 0 else "lower"
        return f"holds up: the treatment was {direction}, by about {abs(answer.effect):.3g}."
    if answer.discovery:
        return "holds up: its evidence is strong enough to count as a discovery."
    if answer.reason == LATE_LAG and answer.type in ("decision", "threshold", "progress"):
        return "cannot be a discovery: its lag reaches a result that the rule had already used."
    return _VERDICTS[answer.type]


def _outcome(answer: Answer) -> str:
    threshold = f"{answer.threshold:.6g}"
    if answer.type == "threshold":
        return f"Started, with the threshold {threshold} reserved."
    if answer.type == "progress":
        return f"A look: p = {answer.p_value:.6g} has not reached its threshold of {threshold}."
    if answer.type != "decision":
        return f"{answer.type.capitalize()}: no discovery, and what it was charged stays spent."
    value = f"p = {answer.p_value!r}"
    if answer.e_value is not None:
        value = f"1/e = 1/{answer.e_value!r}"
    if answer.discovery:
        return f"A discovery: {value} is within its threshold of {threshold}."
    if answer.reason == LATE_LAG:
        return f"No discovery, whatever its evidence: {value}, and its threshold is 0."
    return f"No discovery: {value} is above its threshold of {threshold}."
