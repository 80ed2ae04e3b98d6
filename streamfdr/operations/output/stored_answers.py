"""The one place that turns the output topic's records back into answers."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import repeat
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
_encode = msgspec.json.Encoder().encode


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
    for row, answers, jsons in _by_record(policy, records, schemas):
        if not answers:
            yield StoredAnswer(row, None, jsons[0])
        yield from map(StoredAnswer, repeat(row), answers, jsons)


def _by_record(
    policy: Policy, records: Records, schemas: Schemas
) -> Iterator[tuple[int, list[Answer], list[bytes]]]:
    """Each record's row, answers and JSON. It has no answers if it only names the policy."""
    avro = AvroAnswers(policy.name, schemas, subject_of(policy.output))
    for row, stored in enumerate(records.values):
        value = avro.as_json(stored or b"", records.headers[row])
        try:
            answers, jsons = _decode(value)
        except (ValueError, RecursionError):
            if _names(policy, value):
                yield row, [], [value]
            continue
        if (first := answers[0]).policy != policy.name:
            continue
        if is_possible(first.partition, first.epoch, first.offset) and _fit(answers):
            yield row, answers, jsons
        else:
            yield row, [], [value]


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
    some = AnswerColumns([], [], [], 0)
    for row, answers, jsons in _by_record(policy, records, schemas):
        if not answers:
            some = some._replace(unreadable=some.unreadable + 1)
            continue
        some.answers.extend(answers)
        some.jsons.extend(jsons)
        some.written.extend([records.timestamps[row]] * len(answers))
        if len(some.answers) >= _MOST_IN_COLUMNS:
            yield some
            some = AnswerColumns([], [], [], 0)
    if some.answers or some.unreadable:
        yield some


def _are_regular(policy: Policy, answers: list[Answer]) -> bool:
    partitions, epochs = {x.partition for x in answers}, {x.epoch for x in answers}
    offsets = [x.offset for x in answers]
    return (
        {x.policy for x in answers} == {policy.name}
        and all(is_possible(end(partitions), end(epochs), end(offsets)) for end in (min, max))
        and _fit(answers)
    )


def _fit(answers: list[Answer]) -> bool:
    return not [
        x
        for x in answers
        if (x.index and not 0 < x.index < MAX_BUNDLE_TESTS) or (x.time and abs(x.time) >= LARGEST)
    ]


def _decode(value: bytes) -> tuple[list[Answer], list[bytes]]:
    """One answer or more, and the JSON of each. Raises `ValueError` if the record is no answer."""
    try:
        return [decode_answer(value)], [value]
    except msgspec.ValidationError:
        fields = msgspec.structs.asdict(_decode_decisions(value)) | {"type": "decision"}
    fields = {name: x for name, x in fields.items() if x is not None}
    if len({len(x) for x in fields.values() if isinstance(x, list)}) > 1 or not fields["index"]:
        raise ValueError("its columns are empty, or differ in length")
    columns = [x if isinstance(x, list) else repeat(x) for x in fields.values()]
    jsons = list(map(_encode, map(_with_fields(*fields), *columns)))
    return list(map(decode_answer, jsons)), jsons


@lru_cache
def _with_fields(*names: str) -> Any:
    return msgspec.defstruct("Test", names, gc=False)


def is_possible(partition: int, epoch: int, offset: int) -> bool:
    """Whether a worker could have written these numbers."""
    return min(partition, epoch - 1, offset) >= 0 and max(partition, epoch, offset) < LARGEST


def _names(policy: Policy, value: bytes) -> bool:
    try:
        return bool(msgspec.json.decode(value, type=_Claim).policy == policy.name)
    except (ValueError, RecursionError):
        return False
