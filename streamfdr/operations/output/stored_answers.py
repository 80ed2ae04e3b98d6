"""The one place that turns the output topic's records back into answers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from streamfdr.codec.avro.stored import AvroAnswers
from streamfdr.codec.records import Records
from streamfdr.codec.registry.schemas import NO_REGISTRY, Schemas, subject_of
from streamfdr.config.settings import Policy
from streamfdr.events import MAX_BUNDLE_TESTS, Answer, BundledDecisions

LARGEST = 2**63 - 1  # that Kafka's offsets and SQLite's integers can be

decode_answer = msgspec.json.Decoder(Answer).decode
_decode_decisions = msgspec.json.Decoder(BundledDecisions).decode


class StoredAnswer(NamedTuple):
    row: int  # of its record, in the `Records`
    answer: Answer | None  # None if the record names the policy, but is no answer
    json: bytes  # what `decode_answer` reads it from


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
        if possible and all(0 <= (x.index or 0) < MAX_BUNDLE_TESTS for x, _ in answers):
            yield from (StoredAnswer(row, answer, json) for answer, json in answers)
        else:
            yield StoredAnswer(row, None, value)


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
