"""The last trace of a policy whose offsets and saved state are both lost: its answers."""

from collections.abc import Iterable

import msgspec

from streamfdr.codec.avro.stored import AvroAnswers
from streamfdr.codec.records import Records
from streamfdr.codec.registry.schemas import NO_REGISTRY
from streamfdr.errors import ConfigError

NEWEST = 10_000  # offsets at the end of each output partition, among which a worker looks
_SOME_PARTITION = -1


class _Origin(msgspec.Struct):
    """What every answer says, single or bundled, of where it comes from."""

    policy: str
    partition: int
    epoch: int
    offset: int


_decode = msgspec.json.Decoder(_Origin).decode


def answered_partitions(policy: str, output: Iterable[Records]) -> set[int]:
    """The input partitions for which these records hold an answer of the policy, in any epoch."""
    avro, name, found = AvroAnswers(policy, NO_REGISTRY), policy.encode(), set[int]()
    for records in output:
        for value, headers in zip(records.values, records.headers, strict=True):
            if value and name in value:
                try:
                    origin = _decode(avro.as_json(value, headers))
                except ConfigError:  # it is the policy's, in Avro, and the extra is not installed
                    found.add(_SOME_PARTITION)
                except (ValueError, RecursionError):
                    continue
                else:
                    if origin.policy == policy:
                        found.add(origin.partition)
    return found


def has_run(index: int, answered: set[int], others_have_seals: bool) -> bool:
    """Whether a partition with no seal and no state must not be taken for a new one.

    If no partition has a seal, any answer counts, since a quiet partition's own may be far back.
    Look for the seals after the answers: a partition that has just begun has both.
    """
    return index in answered or bool(answered and not others_have_seals)
