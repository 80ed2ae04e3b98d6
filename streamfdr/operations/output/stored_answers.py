"""The one place that turns the output topic's records back into answers."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import msgspec

from streamfdr.codec.avro.stored import AvroAnswers
from streamfdr.codec.records import Records
from streamfdr.codec.registry.schemas import NO_REGISTRY, Schemas, subject_of
from streamfdr.config.settings import Policy
from streamfdr.events import MAX_BUNDLE_TESTS, Answer, BundledDecisions

LARGEST = 2**63 - 1  # that Kafka's offsets and SQLite's integers can be
_MOST_IN_COLUMNS = 10_000  # answers: a poll of bundles can have a thousand times as many

decode_answer = msgspec.json.Decoder(Answer).decode
_decode_decisions = msgspec.json.Decoder(BundledDecisions).decode


class StoredAnswer(NamedTuple):
    row: int  # of its record, in the `Records`
    answer: Answer | None  # None if the record names the policy, but is no answer
    json: bytes  # what `decode_answer` reads it from


class AnswerColumns(NamedTuple):
    answers: list[Answer]
    jsons: list[bytes]
    written: list[int]  # their records' timestamps
    unreadable: int  # how many records named the policy, but were no answers


class _Claim(msgspec.Struct):
    policy: Any = None


def stored_answers(
    policy: Policy, records: Records, schemas: Schemas = NO_REGISTRY
) -> Iterator[StoredAnswer]:
    """The policy's answers in these records, in order. Other policies' are skipped.

    A `decisions` record gives a `decision` for each of its tests.
    """
    avro = AvroAnswers(policy.name, schemas, subject_of(policy.output))
    for row, stored in enumerate(records.values):
        value = avro.as_json(stored or b"", records.headers[row])
        try:
            answers = _decode(value)
        except (ValueError, RecursionError):
            if _names(policy, value):
                yield StoredAnswer(row, None, value)
            continue
        if (first := answers[0][0]).policy != policy.name:
            continue
        possible = is_possible(first.partition, first.epoch, first.offset)
        if possible and all(_fits(answer) for answer, _ in answers):
            yield from (StoredAnswer(row, answer, json) for answer, json in answers)
        else:
            yield StoredAnswer(row, None, value)


def answer_columns(
    policy: Policy, records: Records, schemas: Schemas = NO_REGISTRY
) -> Iterator[AnswerColumns]:
    """`stored_answers` as columns. It is quickest if all are the policy's own, single, in JSON."""
    with suppress(ValueError, TypeError, RecursionError):
        values: list[Any] = list(records.values)
        answers = list(map(decode_answer, values))
        if len(answers) <= _MOST_IN_COLUMNS and _are_regular(policy, answers):
            yield AnswerColumns(answers, values, list(records.timestamps), 0)
            return
    stored = stored_answers(policy, records, schemas)
    while some := list(islice(stored, _MOST_IN_COLUMNS)):
        answers = [x.answer for x in some if x.answer]
        jsons = [x.json for x in some if x.answer]
        written = [records.timestamps[x.row] for x in some if x.answer]
        yield AnswerColumns(answers, jsons, written, len(some) - len(answers))


def _are_regular(policy: Policy, answers: list[Answer]) -> bool:
    partitions, epochs = {x.partition for x in answers}, {x.epoch for x in answers}
    offsets = [x.offset for x in answers]
    return (
        {x.policy for x in answers} == {policy.name}
        and all(is_possible(end(partitions), end(epochs), end(offsets)) for end in (min, max))
        and all(map(_fits, [x for x in answers if x.index or x.time]))
    )


def _fits(answer: Answer) -> bool:
    return 0 <= (answer.index or 0) < MAX_BUNDLE_TESTS and abs(answer.time or 0) < LARGEST


def _decode(value: bytes) -> list[tuple[Answer, bytes]]:
    """One answer or more, each with its JSON. Raises `ValueError` if the record is no answer."""
    try:
        return [(decode_answer(value), value)]
    except msgspec.ValidationError:
        fields = msgspec.structs.asdict(_decode_decisions(value))
    columns = {name: x for name, x in fields.items() if isinstance(x, list)}
    shared: dict[str, Any] = {name: x for name, x in fields.items() if x is not None}
    shared["type"] = "decision"
    rows = zip(*columns.values(), strict=True)
    if not (tests := [shared | dict(zip(columns, row, strict=True)) for row in rows]):
        raise ValueError("it answers no test")
    return [(Answer(**test), msgspec.json.encode(test)) for test in tests]


def is_possible(partition: int, epoch: int, offset: int) -> bool:
    """Whether a worker could have written these numbers."""
    return min(partition, epoch - 1, offset) >= 0 and max(partition, epoch, offset) < LARGEST


def _names(policy: Policy, value: bytes) -> bool:
    try:
        return bool(msgspec.json.decode(value, type=_Claim).policy == policy.name)
    except (ValueError, RecursionError):
        return False
