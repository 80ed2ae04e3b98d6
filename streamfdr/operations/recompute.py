"""Recomputes a partition from its input without writing anything, and checks it against a seal."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

from msgspec import structs

from streamfdr.codec.records import Records
from streamfdr.config.settings import Limits, Policy
from streamfdr.engine.carry.lineage import earlier_policy, lineage
from streamfdr.engine.carry.state import carry
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.restoring import how_to_restore
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.engine.state.slices import complete
from streamfdr.engine.state.snapshot import HEADER, Snapshots, decode_header
from streamfdr.errors import NewerFormat, StateError, StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.state.export import Export
from streamfdr.pipeline.pipeline import Pipeline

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
    partition.follow(seal)
    for records in deployment.records(partition.index, start, seal.offset):
        yield from step(records)
    if not partition.matches(seal):
        raise SealMismatch


class Carry(NamedTuple):
    """A change of epoch that a replay crosses."""

    last: Seal  # of the epoch that ends
    policy: Policy  # of the one that carries from it
    seal: Seal  # any of that one's


@dataclass
class StartingState:
    """A partition's state at some offset, from which later records can be recomputed."""

    policy: Policy  # with the decision settings of the state's epoch
    index: int
    seal: Seal
    fields: dict[bytes, bytes] | None = None  # None at the epoch's first offset
    carries: tuple[Carry, ...] = ()  # if the state is from an earlier epoch than the replay's goal

    @classmethod
    def initial(cls, policy: Policy, index: int, seal: Seal) -> Self:
        """The state at the first offset of the epoch that `seal` belongs to."""
        assert seal.begins_empty
        return cls(policy, index, Partition(policy, index, seal.shards).seal_at(seal.first, seal))

    @classmethod
    def saved(cls, policy: Policy, fields: dict[bytes, bytes]) -> Self:
        """The state in `fields`, as read from Redis or from an export."""
        header = decode_header(fields.get(HEADER))
        return cls(header.apply_to(policy), header.partition, header.seal, fields)

    def partition(self) -> Partition:
        """Build a new partition in this state. Raises `StateError` if the state is damaged."""
        policy = _unlimited(self.policy)
        if self.fields is None:
            partition = Partition(policy, self.index, self.seal.shards)
            partition.follow(self.seal)
            return partition
        return Snapshots.restore(policy, dict(self.fields)).partition

    @property
    def last_epoch(self) -> Seal:
        """A seal of the epoch in which the replay ends."""
        return self.carries[-1].seal if self.carries else self.seal

    def open_tests(self) -> set[tuple[int, int | None]]:
        """The offset, and any index in a bundle, of each test that is waiting for an answer."""
        if not self.seal.open:
            return set()
        answers = self.partition().finish().answers
        return {test for x in answers for test in zip(x.offsets, x.indexes, strict=True)}


def _unlimited(policy: Policy) -> Policy:
    """Limits change no decision, and may have been higher when the records were decided."""
    return structs.replace(policy, limits=Limits(_NO_LIMIT, _NO_LIMIT, _NO_LIMIT))


def replay_epochs(
    deployment: Deployment,
    pipeline: Pipeline,
    start: StartingState,
    seal: Seal,
    step: Callable[[Records], Iterable[T]],
) -> Iterator[T]:
    """`replay_to_seal` for a `pipeline` in the state `start`, across any changes of epoch."""
    position = start.seal.offset
    for last, policy, following in start.carries:
        yield from replay_to_seal(deployment, pipeline.partition, position, last, step)
        pipeline.switch_to(complete(carry(pipeline.partition, _unlimited(policy), following)))
        position = following.first
    yield from replay_to_seal(deployment, pipeline.partition, position, seal, step)


def in_last_epoch(deployment: Deployment, start: StartingState) -> StartingState:
    """`start` itself, or the state after the last change of epoch that it leads through."""
    if not start.carries:
        return start
    _, policy, seal = start.carries[-1]
    pipeline = deployment.pipeline(start.partition())

    def step(records: Records) -> list[None]:
        pipeline.advance(records)
        return []

    before = replace(start, carries=start.carries[:-1])
    try:
        list(replay_epochs(deployment, pipeline, before, start.carries[-1].last, step))
    except SealMismatch:
        raise CannotRecompute(
            f"Epoch {seal.epoch} carried from an earlier one, whose input no longer gives the "
            "answers that were committed. Use an export of this epoch."
        ) from None
    partition = complete(carry(pipeline.partition, policy, seal))
    first = partition.seal_at(seal.first, seal)
    return StartingState(policy, start.index, first, dict(Snapshots(partition).whole(first)))


def starting_state(
    deployment: Deployment, index: int, seal: Seal | None, export: Export | None
) -> StartingState:
    """Choose the state from which to replay a partition to `seal`, or raise `CannotRecompute`.

    That is the export's state if it has the partition, and otherwise the start of the epoch.
    Under `carry_from`, either may be in an earlier epoch.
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
            f"It was decided under other settings: {'; '.join(changes)}. "
            f"{how_to_restore(seal, policy.rules)}"
        )

    exported = None
    if export and index in export.headers:
        exported = StartingState.saved(policy, export.fields(index))
        if not any(_precedes(exported.seal, each) for each in lineage(seal)):
            raise CannotRecompute(
                f"The export (epoch {exported.seal.epoch}, offset {exported.seal.offset}) is not "
                f"an earlier state of the seal (epoch {seal.epoch}, offset {seal.offset}). Use one "
                "from this topic and epoch."
            )
    start = origin(deployment, index, policy, seal, exported)
    if seal.offset > (high := deployment.bounds(index).high):
        raise CannotRecompute(
            f"It was decided up to offset {seal.offset}, but its input now ends at {high}: the "
            "broker has lost records."
        )
    return start


def origin(
    deployment: Deployment,
    index: int,
    policy: Policy,
    seal: Seal,
    given: StartingState | None = None,
) -> StartingState:
    """The state `given`, or else the earliest from which the input still leads to `seal`."""
    low = deployment.bounds(index).low
    start = given if given and _precedes(given.seal, seal) else None
    position = start.seal.offset if start else seal.first
    if position < min(low, seal.offset):
        raise CannotRecompute(
            f"Retention has deleted its input from offset {position} to {low - 1}, which every "
            f"later threshold depends on. Pass --from with an export from offset {low} or later."
        )
    if start:
        return start
    if seal.begins_empty:
        return StartingState.initial(policy, index, seal)

    assert seal.carried
    last, before = seal.carried.last, earlier_policy(policy, seal.carried)
    if last and before:
        with suppress(CannotRecompute):
            start = origin(deployment, index, before, last, given)
    if last and not start:
        if not (given and _precedes(given.seal, last) and given.seal.offset >= low):
            given = _in_redis(deployment, index, policy, last)
        with suppress(CannotRecompute):
            start = given and origin(deployment, index, given.policy, last, given)
    if not (last and start):
        raise CannotRecompute(
            f"Epoch {seal.epoch} began from the state of epoch {seal.carried.epoch}, which is not "
            "in Redis and cannot be computed from the input. Pass --from with an export of either."
        )
    start = replace(start, carries=(*start.carries, Carry(last, policy, seal)))
    # Where the new epoch read some records again, their two sets of results cannot be told apart.
    return in_last_epoch(deployment, start) if seal.first < last.offset else start


def _precedes(state: Seal, seal: Seal) -> bool:
    return state.same_origin(seal) and state.offset <= seal.offset


def _in_redis(
    deployment: Deployment, index: int, policy: Policy, seal: Seal
) -> StartingState | None:
    """The saved state of `seal`'s epoch, if it is whole."""
    if not deployment.servers.settings.redis:
        return None
    try:
        fields = deployment.servers.store.load(deployment.key(index, seal.epoch))
        (start := StartingState.saved(policy, fields)).partition()
    except NewerFormat:
        raise
    except StateError:
        return None
    return start if _precedes(start.seal, seal) else None
