"""The worker's `Transport` on the embedded broker. It never waits."""

from collections.abc import Iterable, Mapping
from typing import Any

from streamfdr.adapters.embedded.broker import Broker, Entry, Group, Txn
from streamfdr.codec.records import tick
from streamfdr.config.settings import Policy
from streamfdr.errors import Unavailable
from streamfdr.recovery.answered import NEWEST, answered_partitions
from streamfdr.recovery.ports import (
    Bounds,
    Clock,
    CommitFailed,
    Committed,
    Listener,
    PollResult,
    Topic,
    Transaction,
)


class EmbeddedTransport:
    """One group member's consumer and transactional producer on a `Broker`."""

    def __init__(self, broker: Broker, policy: Policy, group: str, clock: Clock) -> None:
        self.broker = broker
        self.group = broker.groups[group]
        self.member = 0
        self.max_fetch = 2_000  # offsets of a partition in one poll
        self._policy = policy
        self._clock = clock
        self._owned: set[int] = set()
        self._reading: dict[int, int] = {}  # the next offset of each partition not paused
        self._ends: dict[int, int] = {}  # an end is reported once
        self._unconfirmed: dict[int, Committed | None] = {}  # as `committed` last returned them

    def subscribe(self, listener: Listener) -> None:
        self._listener = listener

    def poll(self, timeout: float) -> PollResult:
        self._rebalance()
        fetches = {}
        for index, offset in list(self._reading.items()):
            log = self.broker.topics[self._policy.input][index]
            fetch, self._reading[index] = log.read(offset, self.max_fetch)
            if fetch.out_of_range:
                self.pause(index)
            if fetch.end == self._ends.get(index):
                fetch.end = None
            elif fetch.end is not None:
                self._ends[index] = fetch.end
            if len(fetch.records) or fetch.end is not None or fetch.out_of_range:
                fetches[index] = fetch
        return PollResult(fetches, (self.member, self.group.generation))

    def read_from(self, partition: int, offset: int) -> None:
        self._reading[partition] = offset
        self._ends.pop(partition, None)

    def pause(self, partition: int) -> None:
        self._reading.pop(partition, None)

    def commit(self, transaction: Transaction, membership: Any) -> None:
        for index in sorted(transaction.offsets.keys() & self._unconfirmed.keys()):
            self.confirm(index, self._unconfirmed[index])
            del self._unconfirmed[index]
        # In the client's three steps, so that a simulation can put a fault between any two.
        txn = Txn()
        self.write(txn, transaction)
        self.send_offsets(txn, transaction, membership)
        self.end(txn)

    def confirm(self, partition: int, expected: Committed | None) -> None:
        """As on Kafka: the coordinator must see a pending offset, and then report `expected`."""
        self.group.stage(txn := Txn(), self._policy.input, partition, Committed(0, None))
        saw_it = not self._stable_offsets(partition)
        txn.end(commit=False)
        if not saw_it or self._stable_offsets(partition) != [expected]:
            raise CommitFailed("outage", "The group's offsets could not be confirmed")

    def _stable_offsets(self, partition: int) -> list[Committed | None]:
        """The partition's offset, or nothing while it is unstable."""
        try:
            return [self.coordinator().stable_offset(self._policy.input, partition)]
        except Unavailable:
            return []

    def coordinator(self) -> Group:
        """The group as the consumer sees it, which a simulation can make out of date."""
        return self.group

    def write(self, txn: Txn, transaction: Transaction) -> None:
        policy, now = self._policy, int(1000 * self._clock.time())

        def append(topic: str, index: int, *record: Any) -> None:
            logs = self.broker.topics[topic]
            logs[index % len(logs)].append(Entry._make((*record, now, txn)))

        for index, result in transaction.results.items():
            answers = result.outputs
            for record in zip(answers.values, answers.keys, answers.headers, strict=True):
                append(policy.output, index, *record)
            for letter in result.dead_letters:
                append(policy.dead_letter, index, letter.value, letter.key, letter.headers)
        for index in transaction.ticks:
            value, headers = tick(policy)
            append(policy.input, index, value, None, headers)

    def send_offsets(self, txn: Txn, transaction: Transaction, membership: Any) -> None:
        if not self.group.admits(*membership):
            txn.end(commit=False)
            raise CommitFailed("rebalance", "The group has rebalanced.")
        if txn.state == "open":
            for index, offset in transaction.offsets.items():
                self.group.stage(txn, self._policy.input, index, offset)

    def end(self, txn: Txn) -> None:
        txn.end(commit=True)
        if txn.state != "committed":
            raise CommitFailed("outage", "The transaction timed out")

    def committed(self, partition: int) -> Committed | None:
        found = self.coordinator().stable_offset(self._policy.input, partition)
        self._unconfirmed[partition] = found
        return found

    def all_committed(self) -> Mapping[int, Committed]:
        offsets = self.group.offsets.items()
        return {index: offset for (topic, index), offset in offsets if topic == self._policy.input}

    def topic(self) -> Topic:
        return self.broker.topic(self._policy.input)

    def bounds(self, partition: int) -> Bounds:
        return self.broker.topics[self._policy.input][partition].bounds()

    def answered(self) -> set[int]:
        logs = self.broker.topics[self._policy.output]
        newest = (log.read(max(log.low, log.bounds().high - NEWEST))[0].records for log in logs)
        return answered_partitions(self._policy.name, newest)

    def last_seen_end(self, partition: int) -> int:
        return self.broker.topics[self._policy.input][partition].bounds().high

    def ends(self, partitions: Iterable[int]) -> Mapping[int, int]:
        logs = self.broker.topics[self._policy.input]
        return {index: logs[index].bounds().high for index in partitions}

    def close(self) -> None:
        self.group.leave(self.member)

    def _rebalance(self) -> None:
        joining = self.member not in self.group.members
        if joining:
            if self._owned:
                self._listener.lost(self._release(sorted(self._owned)))
            self.member = self.group.join()
        partitions = len(self.broker.topics[self._policy.input])
        revoked, assigned = self.group.rebalance(self.member, partitions)
        self._owned.update(assigned)
        if revoked:
            self._listener.revoked(self._release(revoked))
        if assigned or joining:
            self._listener.assigned(assigned)

    def _release(self, partitions: list[int]) -> list[int]:
        for index in partitions:
            self._owned.remove(index)
            self.pause(index)
        return partitions
