"""The parts of Kafka that exactly-once needs: topics, transactions and fenced group offsets."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count
from typing import Literal, NamedTuple

from streamfdr.codec.records import Records
from streamfdr.errors import Unavailable
from streamfdr.events import Headers
from streamfdr.recovery.ports import Bounds, Committed, PartitionFetch, Topic


@dataclass(eq=False)
class Txn:
    """A transaction, with the partitions that it has written to and its pending offsets."""

    state: Literal["open", "committed", "aborted"] = "open"
    logs: dict["PartitionLog", int] = field(default_factory=dict)  # with its first offset there
    offsets: dict[tuple["Group", str, int], Committed] = field(default_factory=dict)

    def end(self, commit: bool) -> None:
        if self.state != "open":
            return
        self.state = "committed" if commit else "aborted"
        for log in self.logs:
            log.entries.append(None)
            log.open.remove(self)
        for (group, topic, partition), offset in self.offsets.items():
            group.pending[topic, partition].remove(self)
            if commit:
                group.offsets[topic, partition] = offset


class Entry(NamedTuple):
    """One record in a partition."""

    value: bytes | None
    key: bytes | None = None
    headers: Headers | None = None
    timestamp: int = -1
    txn: Txn | None = None


class PartitionLog:
    """One partition's records and transaction markers. An entry's index is its offset."""

    def __init__(self) -> None:
        self.entries: list[Entry | None] = []  # None is a transaction's marker
        self.low = 0
        self.open: list[Txn] = []

    def append(self, entry: Entry) -> None:
        if entry.txn and self not in entry.txn.logs:
            entry.txn.logs[self] = len(self.entries)
            self.open.append(entry.txn)
        self.entries.append(entry)

    def bounds(self) -> Bounds:
        return Bounds(self.low, len(self.entries))

    def read(self, offset: int, limit: int | None = None) -> tuple[PartitionFetch, int]:
        """What a `read_committed` reader gets from `offset` on, and its next offset."""
        if not self.low <= offset <= len(self.entries):
            return PartitionFetch(Records([], [], [], [], []), out_of_range=True), offset
        stable = max(offset, min((txn.logs[self] for txn in self.open), default=len(self.entries)))
        stop = stable if limit is None else min(stable, offset + limit)
        rows = [
            (i, *entry[:4])
            for i, entry in enumerate(self.entries[offset:stop], offset)
            if entry and (entry.txn is None or entry.txn.state == "committed")
        ]
        columns = [list(column) for column in zip(*rows, strict=True)] or [[], [], [], [], []]
        return PartitionFetch(Records(*columns), end=stop if stop == stable else None), stop


class Group:
    """A cooperative group: a partition moves only after its owner releases it or is expelled."""

    def __init__(self) -> None:
        self.generation = 0
        self.members: dict[int, set[int]] = {}  # with the partitions that each owns
        self.offsets: dict[tuple[str, int], Committed] = {}
        self.pending: dict[tuple[str, int], list[Txn]] = defaultdict(list)
        self._ids = count(1)

    def join(self) -> int:
        member = next(self._ids)
        self.members[member] = set()
        self.generation += 1
        return member

    def leave(self, member: int) -> None:
        if self.members.pop(member, None) is not None:
            self.generation += 1

    def rebalance(self, member: int, partitions: int) -> tuple[list[int], list[int]]:
        """What `member` must give up, and what it is given."""
        share = set(range(list(self.members).index(member), partitions, len(self.members)))
        owned = self.members[member]
        revoked, assigned = owned - share, share.difference(*self.members.values())
        if revoked or assigned:
            self.members[member] = (owned - revoked) | assigned
            self.generation += 1
        return sorted(revoked), sorted(assigned)

    def admits(self, member: int, generation: int) -> bool:
        """Whether a member may commit. As in Kafka, partition ownership is not checked."""
        return member in self.members and generation == self.generation

    def stage(self, txn: Txn, topic: str, partition: int, offset: Committed) -> None:
        txn.offsets[self, topic, partition] = offset
        self.pending[topic, partition].append(txn)

    def stable_offset(self, topic: str, partition: int) -> Committed | None:
        if self.pending[topic, partition]:
            raise Unavailable("An open transaction may yet change the offset.")
        return self.offsets.get((topic, partition))


class Broker:
    """Topics and consumer groups, in memory."""

    def __init__(self) -> None:
        self.topics: dict[str, list[PartitionLog]] = {}
        self.groups: dict[str, Group] = defaultdict(Group)
        self._topic_ids: dict[str, str] = {}
        self._ids = count(1)

    def create_topic(self, name: str, partitions: int = 1) -> None:
        """Create a topic. One of the same name is deleted first, with its committed offsets."""
        self.topics[name] = [PartitionLog() for _ in range(partitions)]
        self._topic_ids[name] = f"embedded-{next(self._ids)}"
        for group in self.groups.values():
            group.offsets = {key: value for key, value in group.offsets.items() if key[0] != name}

    def topic(self, name: str) -> Topic:
        return Topic(self._topic_ids[name], len(self.topics[name]))
