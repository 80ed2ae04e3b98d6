"""Recomputes a partition from its input without writing anything, and checks it against a seal."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self, TypeVar

from msgspec import structs

from streamfdr.codec.records import Records
from streamfdr.config.settings import Limits, Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.engine.state.snapshot import HEADER, Snapshots, decode_header
from streamfdr.errors import StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.state.export import Export

_NO_LIMIT = 2**62

T = TypeVar("T")


class CannotRecompute(StreamfdrError):
    """A partition's answers cannot be recomputed."""


class SealMismatch(StreamfdrError):
    """Replaying the input gave a different checksum, or count of open tests, from the seal's."""


def replay_to_seal(
    deployment: Deployment,
    partition: Partition,
    start: int,
    seal: Seal,
    step: Callable[[Records], Iterable[T]],
) -> Iterator[T]:
    """Replay the input from offset `start` to `seal`, and compare the state with the seal.

    `step` must pass each chunk of records through `partition`. Whatever it returns is yielded.
    The iteration ends with `SealMismatch` if the state is not the one that was committed.
    """
    partition.version.follow(seal)
    for records in deployment.records(partition.index, start, seal.offset):
        yield from step(records)
    if not partition.matches(seal):
        raise SealMismatch


@dataclass
class StartingState:
    """A partition's state at some offset, from which later records can be recomputed."""

    policy: Policy  # with the decision settings of the state's epoch
    index: int
    seal: Seal
    fields: dict[bytes, bytes] | None = None  # None at the epoch's first offset

    @classmethod
    def initial(cls, policy: Policy, index: int, seal: Seal) -> Self:
        """The state at the first offset of the epoch that `seal` belongs to."""
        return cls(policy, index, Partition(policy, index, seal.shards).seal_at(seal.first, seal))

    @classmethod
    def saved(cls, policy: Policy, fields: dict[bytes, bytes]) -> Self:
        """The state in `fields`, as read from Redis or from an export."""
        header = decode_header(fields.get(HEADER))
        return cls(header.apply_to(policy), header.partition, header.seal, fields)

    def partition(self) -> Partition:
        """Build a new partition in this state. Raises `StateError` if the state is damaged."""
        # Limits change no decision, and may have been higher when these records were decided.
        policy = structs.replace(self.policy, limits=Limits(_NO_LIMIT, _NO_LIMIT, _NO_LIMIT))
        if self.fields is None:
            partition = Partition(policy, self.index, self.seal.shards)
            partition.version.follow(self.seal)
            return partition
        return Snapshots.restore(policy, dict(self.fields)).partition

    def open_tests(self) -> set[tuple[int, int | None]]:
        """The offset, and any index in a bundle, of each test that is waiting for an answer."""
        if not self.seal.open:
            return set()
        answers = self.partition().finish().answers
        return {test for x in answers for test in zip(x.offsets, x.indexes, strict=True)}


def starting_state(
    deployment: Deployment, index: int, seal: Seal | None, export: Export | None
) -> StartingState:
    """Choose the state from which to replay a partition to `seal`, or raise `CannotRecompute`.

    That is the export's state if it has the partition, and otherwise the start of the epoch.
    """
    policy = deployment.policy
    if seal is None:
        raise CannotRecompute(
            f"The group {deployment.group.name!r} has no seal for it. Check --group; if the "
            "offsets were lost, run `streamfdr state rebuild`."
        )
    if seal.epoch != policy.epoch:
        raise CannotRecompute(
            f"It is in epoch {seal.epoch}, and the config has epoch {policy.epoch}. "
            "Use the config that decided it."
        )
    if changes := changed_settings(seal, policy.rules):
        raise CannotRecompute(
            f"It was decided under other settings: {'; '.join(changes)}. Use those."
        )

    start = StartingState.initial(policy, index, seal)
    if export and index in export.headers:
        start = StartingState.saved(policy, export.fields(index))
        if not start.seal.same_origin(seal) or start.seal.offset > seal.offset:
            raise CannotRecompute(
                f"The export (epoch {start.seal.epoch}, offset {start.seal.offset}) is not an "
                f"earlier state of the seal (epoch {seal.epoch}, offset {seal.offset}). Use one "
                "from this topic and epoch."
            )
    low, high = deployment.bounds(index)
    if start.seal.offset < min(low, seal.offset):
        raise CannotRecompute(
            f"Retention has deleted its input from offset {start.seal.offset} to {low - 1}, which "
            f"every later threshold depends on. Pass --from with an export from offset {low} or "
            "later."
        )
    if seal.offset > high:
        raise CannotRecompute(
            f"It was decided up to offset {seal.offset}, but its input now ends at {high}: the "
            "broker has lost records."
        )
    return start
