"""Says whether a saved state is whole, damaged or absent. A newer one raises `NewerFormat`."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from msgspec import structs

from streamfdr.config.settings import Limits, Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import Sliced, complete
from streamfdr.engine.state.snapshot import HEADER, Header, Snapshots, decode_header
from streamfdr.errors import StateError
from streamfdr.recovery.ports import StateKey, Store

_NO_LIMITS = Limits(2**62, 2**62, 2**62)


@dataclass
class StartingState:
    """A partition's state at some offset, from which later records can be recomputed.

    A worker's is `restored`, and is taken once. A command's keeps its `fields`, and can be built
    any number of times. With neither, it is the empty state with which an epoch begins.
    """

    policy: Policy  # with the decision settings of the state's epoch
    index: int
    seal: Seal
    fields: dict[bytes, bytes] | None = None
    restored: Snapshots | None = None

    @classmethod
    def initial(cls, policy: Policy, index: int, seal: Seal) -> Self:
        """The state at the first offset of the epoch that `seal` belongs to."""
        assert seal.begins_empty
        return cls(policy, index, Partition(policy, index, seal.shards).seal_at(seal.first, seal))

    def precedes(self, seal: Seal) -> bool:
        return self.seal.same_origin(seal) and self.seal.offset <= seal.offset

    def take(self) -> Snapshots:
        """Hand over the state, under the policy's limits, so that it can be freed after use."""
        restored, self.restored = self.restored, None
        return restored or self._build(self.policy)

    def partition(self) -> Partition:
        """A new partition in this state, without limits: they may once have been higher."""
        return self._build(structs.replace(self.policy, limits=_NO_LIMITS)).partition

    def open_tests(self) -> set[tuple[int, int | None]]:
        """The offset, and any index in a bundle, of each test that is waiting for an answer."""
        if not self.seal.open:
            return set()
        answers = self.partition().finish().answers
        return {test for x in answers for test in zip(x.offsets, x.indexes, strict=True)}

    def _build(self, policy: Policy) -> Snapshots:
        if self.fields:
            return Snapshots.restore(policy, dict(self.fields))
        assert self.seal.begins_empty
        assert self.seal.offset == self.seal.first
        partition = Partition(policy, self.index, self.seal.shards)
        partition.follow(self.seal)
        return Snapshots(partition)


class Saved(NamedTuple):
    """What one key holds: a `state` if that is whole, `damage` if not, and neither if absent."""

    raw: bytes | None = None  # the header as stored
    state: StartingState | None = None
    damage: str | None = None

    @property
    def header(self) -> Header | None:
        """It may be whole though the rest is damaged."""
        return read_header(self.raw)

    def require(self) -> StartingState:
        if self.state is None:
            raise StateError(self.damage or "The saved state is missing.")
        return self.state


def read_header(raw: bytes | None) -> Header | None:
    """None if it is missing or damaged."""
    try:
        return decode_header(raw)
    except StateError:
        return None


def load(store: Store, key: StateKey, policy: Policy) -> Sliced[Saved]:
    """Load a state to run it. Its fields are freed on the way, to spare memory."""
    return (yield from _restore((yield from store.load_in_slices(key)), key.partition, policy))


def from_fields(fields: dict[bytes, bytes], index: int, policy: Policy) -> Saved:
    """Check the fields of a state, from Redis or an export, and keep them for a command."""
    saved = complete(_restore(dict(fields), index, policy))
    if saved.state:
        saved.state.fields, saved.state.restored = fields, None
    return saved


def _restore(fields: dict[bytes, bytes], index: int, policy: Policy) -> Sliced[Saved]:
    if not fields:
        return Saved()
    raw = fields.get(HEADER)
    try:
        header = decode_header(raw)
        if (header.policy, header.partition) != (policy.name, index):
            raise StateError("The saved state is another partition's.")
        restored = yield from Snapshots.restore_in_slices(policy, fields)
    except StateError as error:
        return Saved(raw, damage=str(error))
    return Saved(raw, StartingState(header.apply_to(policy), index, header.seal, None, restored))
