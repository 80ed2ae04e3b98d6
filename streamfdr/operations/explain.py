"""`explain`: what became of one test, and why."""

from collections.abc import Iterator
from typing import NamedTuple

from streamfdr.codec.json import document
from streamfdr.codec.layout import find
from streamfdr.codec.pipeline import Pipeline
from streamfdr.codec.records import EncodedResult, Records
from streamfdr.config.settings import FamilyField
from streamfdr.engine.events import NO_EVENT, READ_IN
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import Untestable
from streamfdr.events import Answer, family_name, joined_id
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output_index import decode_answer
from streamfdr.operations.recompute import OutOfReach, Start


class Subject(NamedTuple):
    type: str
    id: object
    family: str | None


class Passage(NamedTuple):
    offset: int
    outcome: str
    reasons: list[str]


class Explanation:
    """The passages on one id in one partition, in the order in which they happened."""

    def __init__(self, deployment: Deployment, start: Start, id: str, family: str | None) -> None:
        self._deployment = deployment
        self._start = start
        self._partition = start.partition()
        self._pipeline = Pipeline(self._partition)
        self._id = id
        self._family = family

    def passages(self, seal: Seal) -> list[Passage]:
        deployment, index = self._deployment, self._start.index
        passages: list[Passage] = []
        for records in deployment.records(index, self._start.seal.offset, seal.offset):
            done = 0
            for row in self._rows(records):
                passages += self._late(self._pipeline.process(records[done:row]))
                passages += self._own(records[row : row + 1])
                done = row + 1
            passages += self._late(self._pipeline.process(records[done:]))
        if not self._partition.matches(seal):
            raise OutOfReach(
                "Its input does not give the answers that were sealed, so any explanation could "
                "be wrong. `streamfdr audit` says why."
            )
        low, high = deployment.bounds(index)
        for records in deployment.records(index, max(low, seal.offset), high):
            waiting = f"Not decided yet: the group has come to offset {seal.offset}."
            passages += [Passage(records.offsets[row], waiting, []) for row in self._rows(records)]
        return passages

    def _rows(self, records: Records) -> Iterator[int]:
        for row, event in enumerate(self._pipeline.decoder.decode(records).events):
            subject = None
            if event.type == NO_EVENT:
                subject = self._subject_of_unusable(records.values[row], records.keys[row])
            elif event.type in READ_IN["id"]:
                subject = Subject(event.type, event.id, event.family)
            if subject and self._is_ours(subject.id, subject.family):
                yield row

    def _is_ours(self, id: object, family: str | None) -> bool:
        return id is not None and str(id) == self._id and self._family in (None, family)

    def _subject_of_unusable(self, value: bytes | None, key: bytes | None) -> Subject | None:
        """A record with a bad p-value is refused whole, but may still name its test."""
        rules = self._start.policy.rules
        try:
            event = document.parse(value or b"", rules.fields.id)
        except Untestable:
            return None
        parts = tuple(find(event, path) for path in rules.fields.id)
        if not all(isinstance(part, str | int) for part in parts):
            return None
        family = self._start.policy.input
        if isinstance(rules.family, FamilyField):
            family = str(find(event, rules.family.field))
        elif rules.family == "key":
            family = family_name(key or b"")
        return Subject("test", str(parts[0]) if len(parts) == 1 else joined_id(parts), family)

    def _own(self, record: Records) -> Iterator[Passage]:
        [offset] = record.offsets
        reasons = self._pipeline.explain(record)
        result = self._pipeline.process(record)
        answers = list(self._answers(result))
        yield from (self._told(answer, []) for answer in answers if answer.offset != offset)
        if result.dead_letters:
            [letter] = result.dead_letters
            outcome = f"A dead letter ({letter.reason}): not tested, and nothing was spent."
            yield Passage(offset, outcome, [letter.message])
        elif result.duplicates:
            outcome = "A duplicate: not tested again, and nothing was spent."
            yield Passage(offset, outcome, [])
        elif own := [answer for answer in answers if answer.offset == offset]:
            yield from (self._told(answer, reasons) for answer in own)
        else:
            yield Passage(offset, "It joined a batch, to be decided when that closes.", reasons)

    def _late(self, result: EncodedResult) -> Iterator[Passage]:
        """Answers that another record brought about, by closing a batch or showing a time."""
        return (self._told(answer, []) for answer in self._answers(result))

    def _answers(self, result: EncodedResult) -> Iterator[Answer]:
        answers = map(decode_answer, result.outputs.values)
        return (answer for answer in answers if self._is_ours(answer.id, answer.family))

    def _told(self, answer: Answer, reasons: list[str]) -> Passage:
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
        return Passage(answer.offset, _outcome(answer), reasons + after)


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
