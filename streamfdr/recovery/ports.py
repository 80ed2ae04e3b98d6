"""The interfaces through which the worker reaches Kafka, the state store and the clock.

It expects `Unavailable` from any call to the store, from `read_from`, and from the methods of
`InputMetadata`. Any other error stops the worker, which is as safe as a crash.
"""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

from streamfdr.codec.records import EncodedResult, Records
from streamfdr.engine.state.formats import Change, Field
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import Sliced


class Topic(NamedTuple):
    id: str
    partitions: int


class Committed(NamedTuple):
    """A consumer group's committed offset. Ours have a seal as their metadata."""

    offset: int
    metadata: str | None


class Bounds(NamedTuple):
    """A partition's watermarks."""

    low: int  # the oldest record that retention has left
    high: int  # where the next record will go

    def clamp(self, offset: int) -> int:
        return min(max(offset, self.low), self.high)


@dataclass
class PartitionFetch:
    """What one poll returned for one partition."""

    records: Records
    end: int | None = None  # the partition was seen to end here, perhaps before later records
    out_of_range: bool = False  # the partition no longer has the offset that we were reading
    damage: str | None = None  # why what follows `records` cannot be read

    def next_offset(self, position: int) -> int:
        """The offset to read after this fetch, past any transaction markers at its end."""
        last = self.records.offsets[-1] + 1 if len(self.records) else 0
        return max(position, last, self.end or 0)

    def continues_from(self, position: int) -> bool:
        """False if the partition was truncated or deleted under a reader at `position`."""
        went_back = len(self.records) and self.records.offsets[0] < position
        return not (self.out_of_range or went_back)

    def without_first(self, count: int) -> "PartitionFetch":
        return replace(self, records=self.records[count:])

    def records_before(self, offset: int) -> Records:
        return self.records[: bisect_left(self.records.offsets, offset)]


@dataclass
class PollResult:
    """What one poll returned, by partition."""

    fetches: dict[int, PartitionFetch]
    membership: object  # the consumer's group metadata after the poll, which fences the commit


@dataclass
class Transaction:
    """What one Kafka transaction writes: all of it, or nothing."""

    offsets: dict[int, Committed] = field(default_factory=dict)
    results: dict[int, EncodedResult] = field(default_factory=dict)
    ticks: list[int] = field(default_factory=list)  # input partitions to write a tick to

    @property
    def load(self) -> int:
        """About how many plain tests it is the size of."""
        return sum(result.load for result in self.results.values())

    def add(self, partition: int, seal: Seal, result: EncodedResult | None = None) -> None:
        """Commit `seal` with its offset, and write the records of `result`."""
        self.offsets[partition] = Committed(seal.offset, seal.encode())
        if result is not None:
            self.results[partition] = result


class CommitFailed(Exception):
    """A transaction was aborted, or it is not known whether it was committed."""

    def __init__(
        self, cause: Literal["rebalance", "outage", "refusal", "timeout"], message: str
    ) -> None:
        super().__init__(message)
        self.cause = cause


class Listener(Protocol):
    """Rebalance callbacks, called from inside `Transport.poll` and `Transport.close`."""

    def assigned(self, partitions: list[int]) -> None:
        """The partitions start out paused."""

    def revoked(self, partitions: list[int]) -> None: ...

    def lost(self, partitions: list[int]) -> None:
        """The partitions were taken without notice, and another worker may have them already."""


class InputMetadata(Protocol):
    """What recovery needs to know about the input topic and the group's offsets in it."""

    def committed(self, partition: int) -> Committed | None:
        """The stable offset. Raises `Unavailable` while an open transaction may change it."""

    def all_committed(self) -> Mapping[int, Committed]:
        """Every partition's offset, without waiting for open transactions."""

    def topic(self) -> Topic: ...

    def bounds(self, partition: int) -> Bounds: ...

    def answered(self) -> set[int]:
        """The input partitions that have an answer among the output's newest records.

        If the output may not be read, it logs a warning and returns none.
        """


class Transport(InputMetadata, Protocol):
    """One policy's consumer, group and transactional producer."""

    def subscribe(self, listener: Listener) -> None: ...

    def poll(self, timeout: float) -> PollResult:
        """Committed records only. Returns as soon as there are any."""

    def read_from(self, partition: int, offset: int) -> None:
        """Seek, and resume."""

    def pause(self, partition: int) -> None: ...

    def commit(self, transaction: Transaction, membership: object) -> None:
        """Raises `CommitFailed`, and is then ready for another transaction.

        A deposed broker can make `committed` out of date. So a partition's next commit fails
        unless its offset really is the one that `committed` last returned.
        """

    def last_seen_end(self, partition: int) -> int:
        """The partition's end as of the last fetch, or -1. It makes no request."""

    def ends(self, partitions: Iterable[int]) -> Mapping[int, int]:
        """Ask for these partitions' ends. One whose leader does not answer is left out."""

    def close(self) -> None:
        """Leave the group."""


class StateKey(NamedTuple):
    """Identifies one partition's saved state in one epoch."""

    policy: str
    partition: int
    cluster: str
    group: str
    epoch: int


class Store(Protocol):
    """Saved state. A write of any size is atomic, and adds its key to the partition's marker."""

    def header(self, key: StateKey) -> bytes | None: ...

    def load(self, key: StateKey) -> dict[bytes, bytes]:
        """Every field of one save, or an empty dict if there is no state."""

    def being_read(self, key: StateKey) -> bool:
        """Whether a long `load` is under way, which a save would make begin again."""

    def update(self, key: StateKey, base: bytes, changes: Iterable[Change]) -> bool:
        """Apply `changes` if the header is still `base`."""

    def replace(self, key: StateKey, base: bytes | None, fields: Iterable[Field]) -> bool:
        """Replace the whole state with `fields`, if the header is still `base`."""

    def marked(self, policy: str, partition: int) -> list[StateKey]:
        """The keys in a partition's marker: all that were saved, in any cluster, group or epoch."""

    def keys(self) -> list[StateKey]: ...

    def delete(self, key: StateKey) -> None:
        """Remove the state, and its key from the marker."""

    # The worker calls these, and polls between slices. A store that can be slow overrides them.

    def load_in_slices(self, key: StateKey) -> Sliced[dict[bytes, bytes]]:
        yield from ()
        return self.load(key)

    def update_in_slices(
        self, key: StateKey, base: bytes, changes: Iterable[Change]
    ) -> Sliced[bool]:
        yield from ()
        return self.update(key, base, changes)

    def replace_in_slices(
        self, key: StateKey, base: bytes | None, fields: Iterable[Field]
    ) -> Sliced[bool]:
        yield from ()
        return self.replace(key, base, fields)


class Clock(Protocol):
    """The time, for pacing saves, retries and ticks. No decision depends on it."""

    def monotonic(self) -> float: ...

    def time(self) -> float: ...
