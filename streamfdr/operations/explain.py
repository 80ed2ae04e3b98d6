"""`explain`: what happened to one test, and why."""

from collections.abc import Iterator
from typing import NamedTuple

from streamfdr.codec.pipeline import Pipeline
from streamfdr.codec.records import Records
from streamfdr.engine.events import NO_EVENT, READ_IN
from streamfdr.engine.results import StepResult
from streamfdr.engine.state.seal import Seal
from streamfdr.events import Answer
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.recompute import (
    CannotRecompute,
    SealMismatch,
    StartingState,
    replay_to_seal,
)


class Entry(NamedTuple):
    """One thing that happened to the test, in sentences."""

    offset: int
    outcome: str
    reasons: list[str]


class Explanation:
    """Recomputes one partition, and describes each record and answer that has a given id."""

    def __init__(
        self, deployment: Deployment, start: StartingState, id: str, family: str | None
    ) -> None:
        self._deployment = deployment
        self._start = start
        self._pipeline = Pipeline(start.partition())
        self._id = id
        self._family = family

    def entries(self, seal: Seal) -> list[Entry]:
        """What happened up to `seal`, in order, and then the records that are not yet decided."""
        deployment, start, partition = self._deployment, self._start, self._pipeline.partition
        try:
            entries = list(
                replay_to_seal(deployment, partition, start.seal.offset, seal, self._step)
            )
        except SealMismatch:
            raise CannotRecompute(
                "Replaying its input gave a different checksum from the one committed, so any "
                "explanation could be wrong. `streamfdr audit` says why."
            ) from None
        low, high = deployment.bounds(start.index)
        waiting = f"Not decided yet: the group has committed up to offset {seal.offset}."
        for records in deployment.records(start.index, max(low, seal.offset), high):
            entries += [Entry(records.offsets[row], waiting, []) for row in self._find(records)]
        return entries

    def _step(self, records: Records) -> Iterator[Entry]:
        """Process records, pausing before each that names the test to look at the state."""
        done = 0
        for row in self._find(records):
            yield from self._step_others(records[done:row])
            yield from self._step_match(records[row : row + 1])
            done = row + 1
        yield from self._step_others(records[done:])

    def _find(self, records: Records) -> Iterator[int]:
        """The rows of the records that name the test, whether or not they are valid."""
        decoder = self._pipeline.decoder
        for row, event in enumerate(decoder.decode(records).events):
            if event.type == NO_EVENT:
                names = decoder.identify(records.values[row], records.keys[row])
                if any(self._is_the_test(*name) for name in names):
                    yield row
            elif event.type in READ_IN["id"] and self._is_the_test(event.id, event.family):
                yield row

    def _is_the_test(self, id: object, family: str | None) -> bool:
        return id is not None and str(id) == self._id and self._family in (None, family)

    def _step_match(self, record: Records) -> Iterator[Entry]:
        """Process one record that names the test."""
        [offset] = record.offsets
        reasons = self._pipeline.explain(record)
        result = self._pipeline.step(record)
        answers = self._answers(result)
        yield from (self._describe(answer, []) for answer in answers if answer.offset != offset)
        if result.rejections:
            for _, reason, message in result.rejections:
                outcome = f"A dead letter ({reason}): not tested, and nothing was spent."
                yield Entry(offset, outcome, [message])
        elif result.duplicates:
            yield Entry(offset, "A duplicate: not tested again, and nothing was spent.", [])
        elif own := [answer for answer in answers if answer.offset == offset]:
            yield from (self._describe(answer, reasons) for answer in own)
        else:
            yield Entry(offset, "It joined a batch, to be decided when that closes.", reasons)

    def _step_others(self, records: Records) -> list[Entry]:
        """Process other records. One may answer the test, by closing its batch or expiring it."""
        answers = self._answers(self._pipeline.step(records))
        return [self._describe(answer, []) for answer in answers]

    def _answers(self, result: StepResult) -> list[Answer]:
        answers = self._pipeline.rows(result)
        return [answer for answer in answers if self._is_the_test(answer.id, answer.family)]

    def _describe(self, answer: Answer, reasons: list[str]) -> Entry:
        after = []
        if answer.weight is not None:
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
        return Entry(answer.offset, _outcome(answer), reasons + after)


def _outcome(answer: Answer) -> str:
    threshold = f"{answer.threshold:.6g}"
    if answer.type == "threshold":
        return f"Started, with the threshold {threshold} reserved."
    if answer.type != "decision":
        return f"{answer.type.capitalize()}: no discovery, and what it was charged stays spent."
    value = f"p = {answer.p_value!r}"
    if answer.e_value is not None:
        value = f"1/e = 1/{answer.e_value!r}"
    if answer.discovery:
        return f"A discovery: {value} is within its threshold of {threshold}."
    return f"No discovery: {value} is above its threshold of {threshold}."
