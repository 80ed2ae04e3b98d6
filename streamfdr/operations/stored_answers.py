"""The one place that turns the output topic's records back into answers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from streamfdr.codec.records import Records
from streamfdr.config.settings import Policy
from streamfdr.events import Answer

LARGEST = 2**63 - 1  # that Kafka's offsets and SQLite's integers can be

decode_answer = msgspec.json.Decoder(Answer).decode


class StoredAnswer(NamedTuple):
    row: int  # of its record, in the `Records`
    answer: Answer | None  # None if the record names the policy, but is no answer
    json: bytes  # what `decode_answer` reads it from


class _Claim(msgspec.Struct):
    policy: Any = None


def stored_answers(policy: Policy, records: Records) -> Iterator[StoredAnswer]:
    """The policy's answers in these records, in order. Other policies' are skipped."""
    for row, value in enumerate(records.values):
        value = value or b""
        try:
            answer = decode_answer(value)
        except (ValueError, RecursionError):
            if _names(policy, value):
                yield StoredAnswer(row, None, value)
            continue
        if answer.policy == policy.name:
            possible = is_possible(answer.partition, answer.epoch, answer.offset)
            yield StoredAnswer(row, answer if possible else None, value)


def is_possible(partition: int, epoch: int, offset: int) -> bool:
    """Whether a worker could have written these numbers."""
    return min(partition, epoch - 1, offset) >= 0 and max(partition, epoch, offset) < LARGEST


def _names(policy: Policy, value: bytes) -> bool:
    try:
        return bool(msgspec.json.decode(value, type=_Claim).policy == policy.name)
    except (ValueError, RecursionError):
        return False
