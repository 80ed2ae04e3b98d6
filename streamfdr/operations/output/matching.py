"""Compares recomputed answers and dead letters with those that the topics hold."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from msgspec import structs

from streamfdr.codec.avro.answer_schema import NAMES
from streamfdr.codec.dead_letters import by_record, listed_tests
from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import StepResult
from streamfdr.engine.state.seal import Seal
from streamfdr.events import Answer
from streamfdr.operations.output.index import (
    DEAD_LETTER,
    NO_PLACE,
    OutputIndex,
    OutputRecord,
    TopicPartition,
    letter_content,
    place,
)
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.load import StartingState
from streamfdr.text import quote_json


class Expected(NamedTuple):
    """An answer or dead letter that recomputing the input gave."""

    offset: int  # of its input record
    place: int  # of its test in a bundle, or else NO_PLACE
    kind: str  # an answer's type, or DEAD_LETTER
    content: Answer | str  # the answer, or what `letter_content` gives
    key: bytes | None
    required: bool  # False if `emit` filters it out


class Finding(NamedTuple):
    """One disagreement between the input and the output."""

    kind: str  # forged, missing or doubled; `audit` adds changed and split
    message: str


class Matcher:
    """Recomputes one partition, and looks up each result in an `OutputIndex`.

    Pass `match` the results of `pipeline` in order. It removes the records that it finds from
    the index, so those that remain at the end have no cause in the input.
    """

    def __init__(self, output: OutputIndex, start: StartingState, goal: Seal | None = None) -> None:
        """`goal` is needed if the comparison goes on into a later epoch than that of `start`."""
        goal = goal or start.seal
        self.pipeline = output.deployment.pipeline(start.partition())
        self.matched = 0
        self.deleted = 0  # results that are absent, but that retention may have deleted
        self._output = output
        self._policy = start.policy
        self._index, self._epoch = start.index, goal.epoch
        self._default_partitioning = output.has_default_partitioning(start.index)
        # Retention deletes the oldest records first. Once we have found a record in a partition,
        # none of the later ones there can have been deleted.
        still_open = {(offset, place(index)) for offset, index in start.open_tests()}
        self.oldest = oldest_epoch(start, goal, self.pipeline.partition)
        if self.oldest < self._epoch:
            offsets = {offset for offset, _ in still_open}
            output.join_epochs(self._index, goal, self.oldest, offsets)
        intact = output.remove_before(self._index, self._epoch, start.seal.offset, still_open)
        self._may_have_gaps = output.trimmed - intact

    def match(self, result: StepResult, *, report_missing: bool = True) -> list[Finding]:
        """Compare a step's result with the topics.

        Turn off `report_missing` for a result that may have been committed after they were read.
        """
        return self.match_each(list(self.expected(result)), report_missing)

    def match_each(self, expected: list[Expected], report_missing: bool) -> list[Finding]:
        found = defaultdict(list)
        offsets = list({one.offset for one in expected})
        for record in self._output.at(self._index, self._epoch, offsets):
            found[identity(record)].append(record)

        findings: list[Finding] = []
        rows: list[int] = []
        for one in expected:
            if copies := found.get(identity(one)):
                rows += [copy.row for copy in copies]
                findings += self._compare(one, copies)
            elif one.required and report_missing:
                if self.may_be_deleted(one):
                    self.deleted += 1
                else:
                    findings.append(Finding("missing", f"{describe(one)} was never written."))
        self._output.remove(rows)
        return findings

    def expected(self, result: StepResult) -> Iterator[Expected]:
        return expected_of(self.pipeline, result)

    def may_be_deleted(self, expected: Expected) -> bool:
        """Whether retention can explain why this result is not in the topics."""
        gaps = self._may_have_gaps
        return bool(gaps) and not gaps.isdisjoint(self._destinations(expected))

    def unmatched(self) -> Iterator[OutputRecord]:
        return self._output.records(self._index, self._epoch)

    def _destinations(self, expected: Expected) -> list[TopicPartition]:
        """The partitions that a worker may have written this result to."""
        if expected.kind == DEAD_LETTER:
            return self._output.partitions(self._policy.dead_letter)
        if self._default_partitioning:
            return [self._output.default_partition(self._index, expected.key)]
        return self._output.partitions(self._policy.output)

    def _compare(self, expected: Expected, copies: list[OutputRecord]) -> Iterator[Finding]:
        original = None
        for copy in copies:
            if wrong := differences(expected.content, copy.content):
                message = f"{describe(expected)}, at {copy.location}, has {wrong}."
                yield Finding("forged", message)
            elif original:
                locations = f"at {original.location}, and again at {copy.location}"
                yield Finding("doubled", f"{describe(expected)} is {locations}.")
            else:
                original = copy
                self.matched += 1
                if self._may_have_gaps:
                    self._may_have_gaps.discard(copy.topic_partition)


def oldest_epoch(start: StartingState, goal: Seal, partition: Partition) -> int:
    """The earliest epoch whose records are compared, or passed over as being before `start`."""
    return min(
        *(x.carried.epoch if x.carried else x.epoch for x in lineage(goal)),
        *(each.policy.epoch for each in partition.earlier.partitions),
        start.seal.epoch,
    )


def expected_of(pipeline: Pipeline, result: StepResult) -> Iterator[Expected]:
    keys = chain.from_iterable(part.keys for part in result.answers)
    for answer, key in zip(pipeline.rows(result), keys, strict=True):
        required = answer.is_written(pipeline.partition.policy.emit)
        yield Expected(answer.offset, place(answer.index), answer.type, answer, key, required)
    yield from expected_letters(result)


def expected_letters(result: StepResult) -> Iterator[Expected]:
    for rejections in by_record(result.rejections):
        content = letter_content(rejections[0].reason, listed_tests(rejections))
        yield Expected(rejections[0].offset, NO_PLACE, DEAD_LETTER, content, None, True)


def identity(one: Expected | OutputRecord) -> tuple[int, int, str]:
    """What tells one result from the others of its partition and epoch."""
    return one.offset, one.place, one.kind


def describe(one: Expected | OutputRecord) -> str:
    """Name an answer or dead letter, as the subject of a sentence."""
    content = one.content
    if isinstance(content, str):
        return f"The dead letter for offset {one.offset}"
    what = one.kind if one.kind in ("decision", "threshold") else f"{quote_json(one.kind)} answer"
    test = "" if content.id is None else f"test {quote_json(content.id)} at "
    index = "" if one.place == NO_PLACE else f"index {one.place} of "
    return f"The {what} for {test}{index}offset {one.offset}"


def differences(expected: Answer | str, found: Answer | str) -> str:
    """List the fields that differ, except `data`: `passthrough` can change within an epoch."""
    if expected == found:
        return ""
    actual = _fields(found)
    return ", ".join(
        f"{name} {quote_json(actual[name])} instead of {quote_json(value)}"
        for name, value in _fields(expected).items()
        if name != "data" and not _is_same(name, value, actual[name])
    )


def _is_same(name: str, expected: Any, found: Any) -> bool:
    """An id or a batch that is an integer is the same name as its text, which Avro answers have."""
    return bool(
        found == expected or (name in NAMES and type(expected) is int and found == str(expected))
    )


def _fields(content: Answer | str) -> dict[str, Any]:
    return {"reason": content} if isinstance(content, str) else structs.asdict(content)
