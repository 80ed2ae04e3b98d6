"""All that the worker knows of the world.

It expects `Unavailable` from any call to the store, from `read_from`, and from the log's questions
about offsets and the topic. Any other error stops the worker, which is as safe as a crash.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from streamfdr.codec.records import EncodedResult, Records
from streamfdr.engine.state.formats import Change, Field


class Topic(NamedTuple):
    id: str
    partitions: int


class Committed(NamedTuple):
    offset: int
    metadata: str | None


class Bounds(NamedTuple):
    low: int  # the oldest record that retention has left
    high: int  # where the next record will go


@dataclass
class PartitionFetch:
    """What one poll brought for one partition."""

    records: Records
    end: int | None = None  # the partition was seen to end here, perhaps before later records
    out_of_range: bool = False  # the log no longer has the offset that we were reading
    damage: str | None = None  # why what follows `records` cannot be read

    def next_offset(self, position: int) -> int:
        """Where reading stands after this run: past any transaction markers at the end."""
        last = self.records.offsets[-1] + 1 if len(self.records) else 0
        return max(position, last, self.end or 0)


@dataclass
class PollResult:
    fetches: dict[int, PartitionFetch]
    membership: object  # our place in the group as the poll returned, which fences the commit


@dataclass
class Transaction:
    """Everything here is written, or nothing."""

    offsets: dict[int, Committed] = field(default_factory=dict)
    results: dict[int, EncodedResult] = field(default_factory=dict)
    ticks: list[int] = field(default_factory=list)  # input partitions to write a tick to


class CommitFailed(Exception):
    """A transaction was aborted, or its fate is unknown."""

    def __init__(self, cause: Literal["rebalance", "outage", "refusal"], message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Listener(Protocol):
    """Called from inside `Transport.poll` and `Transport.close`."""

    def assigned(self, partitions: list[int]) -> None:
        """They come paused."""

    def revoked(self, partitions: list[int]) -> None: ...

    def lost(self, partitions: list[int]) -> None:
        """Another worker may have them already."""


class Transport(Protocol):
    """One policy's consumer, group and transactional producer."""

    def subscribe(self, listener: Listener) -> None: ...

    def poll(self, timeout: float) -> PollResult:
        """Committed records only. Returns as soon as there are any."""

    def read_from(self, partition: int, offset: int) -> None:
        """Seek, and resume."""

    def pause(self, partition: int) -> None: ...

    def commit(self, transaction: Transaction, membership: object) -> None:
        """Raises `CommitFailed`, and is then ready for another transaction."""

    def committed(self, partition: int) -> Committed | None:
        """The stable offset: `Unavailable` while an open transaction may yet change it."""

    def all_committed(self) -> Mapping[int, Committed]:
        """Every partition's offset, without waiting for open transactions."""

    def topic(self) -> Topic: ...

    def bounds(self, partition: int) -> Bounds: ...

    def last_seen_end(self, partition: int) -> int:
        """The partition's end as of the last fetch, or -1. It asks no server."""

    def close(self) -> None:
        """Leave the group."""


class StateKey(NamedTuple):
    policy: str
    partition: int
    cluster: str
    group: str
    epoch: int


class Store(Protocol):
    """Saved state. A write is all or nothing, however large, and marks the partition as seen."""

    def header(self, key: StateKey) -> bytes | None: ...

    def load(self, key: StateKey) -> dict[bytes, bytes]:
        """Every field of one save, or none."""

    def being_read(self, key: StateKey) -> bool:
        """Whether a long `load` is under way, which a save would make begin again."""

    def update(self, key: StateKey, base: bytes, changes: Iterable[Change]) -> bool:
        """Apply `changes` if the header is still `base`."""

    def replace(self, key: StateKey, base: bytes | None, fields: Iterable[Field]) -> bool:
        """Leave `fields` and no others, if the header is still `base`."""

    def marked(self, policy: str, partition: int) -> list[StateKey]:
        """What has been saved for this partition, under any cluster, group or epoch."""

    def keys(self) -> list[StateKey]: ...

    def delete(self, key: StateKey) -> None:
        """Remove the state and its mark."""


class Clock(Protocol):
    """It paces saves, retries and ticks. No decision reads it."""

    def monotonic(self) -> float: ...

    def time(self) -> float: ...
