"""A partition's state, stepped over its input again with nothing written."""

from dataclasses import dataclass
from typing import Self

from msgspec import structs

from streamfdr.codec.pipeline import Pipeline
from streamfdr.config.settings import Limits, Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.engine.state.snapshot import HEADER, Snapshots, decode_header
from streamfdr.errors import StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.exports import Export
from streamfdr.operations.output_index import decode_answer

_NO_LIMIT = 2**62


class OutOfReach(StreamfdrError):
    """A partition's answers cannot be recomputed."""


def telling_all(policy: Policy) -> Policy:
    """`emit` and `limits` change no decision, and may have been different at the time."""
    return structs.replace(policy, emit="all", limits=Limits(_NO_LIMIT, _NO_LIMIT, _NO_LIMIT))


@dataclass
class Start:
    """A state to recompute from."""

    policy: Policy  # under the epoch's own rules
    index: int
    seal: Seal
    fields: dict[bytes, bytes] | None = None  # None at the epoch's first offset

    @classmethod
    def fresh(cls, policy: Policy, index: int, seal: Seal) -> Self:
        """At the first offset of the epoch of `seal`."""
        return cls(policy, index, Partition(policy, index, seal.shards).seal_at(seal.first, seal))

    @classmethod
    def saved(cls, policy: Policy, fields: dict[bytes, bytes]) -> Self:
        header = decode_header(fields.get(HEADER))
        return cls(header.apply_to(policy), header.partition, header.seal, fields)

    def partition(self) -> Partition:
        """A new copy each time. Raises `StateError` if the state is damaged."""
        policy = telling_all(self.policy)
        if self.fields is None:
            return Partition(policy, self.index, self.seal.shards)
        return Snapshots.restore(policy, dict(self.fields)).partition

    def open_offsets(self) -> set[int]:
        """Of the tests that have come, and still wait for their answers."""
        if not self.seal.open:
            return set()
        return {
            decode_answer(line).offset
            for line in Pipeline(self.partition()).finish().outputs.values
        }


def start_toward(
    deployment: Deployment, index: int, seal: Seal | None, export: Export | None
) -> Start:
    """The export's state if it has the partition, and else the epoch's beginning."""
    policy = deployment.policy
    if seal is None:
        raise OutOfReach(
            f"The group {deployment.group.name!r} has no seal for it. Check --group; if the "
            "offsets were lost, run `streamfdr state rebuild`."
        )
    if seal.epoch != policy.epoch:
        raise OutOfReach(
            f"It is in epoch {seal.epoch}, and the config has epoch {policy.epoch}. "
            "Use the config that decided it."
        )
    if changes := changed_settings(seal, policy.rules):
        raise OutOfReach(f"It was decided under other settings: {'; '.join(changes)}. Use those.")

    start = Start.fresh(policy, index, seal)
    if export and index in export.headers:
        start = Start.saved(policy, export.fields(index))
        if not start.seal.same_origin(seal) or start.seal.offset > seal.offset:
            raise OutOfReach(
                f"The export (epoch {start.seal.epoch}, offset {start.seal.offset}) does not lead "
                f"to the seal (epoch {seal.epoch}, offset {seal.offset}). Use one from this "
                "topic and epoch."
            )
    low, high = deployment.bounds(index)
    if start.seal.offset < min(low, seal.offset):
        raise OutOfReach(
            f"Retention has deleted its input from offset {start.seal.offset} to {low - 1}, which "
            f"every later threshold depends on. Pass --from with an export from offset {low} or "
            "later."
        )
    if seal.offset > high:
        raise OutOfReach(
            f"It was decided up to offset {seal.offset}, but its input now ends at {high}: the "
            "broker has lost records."
        )
    return start
