"""How a partition recovers before it may decide. See docs/explanation/exactly-once.md."""

import logging
from dataclasses import dataclass

from streamfdr.config.settings import Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.slices import Sliced, complete
from streamfdr.engine.state.snapshot import HEADER, Header, Snapshots, decode_header
from streamfdr.errors import NewerFormat, StateError
from streamfdr.worker import epochs, holds
from streamfdr.worker.ports import Bounds, Committed, InputMetadata, StateKey, Store, Topic

logger = logging.getLogger(__name__)


@dataclass
class Plan:
    """How to recover: replay `snapshots.partition` from `position` to `goal`, writing nothing.

    Then go on deciding or, if there is a `successor`, close the old epoch and commit that seal.
    With no `snapshots` there is nothing to replay, and only the successor to commit.
    """

    goal: Seal | None = None
    snapshots: Snapshots | None = None
    position: int = 0
    successor: Seal | None = None  # the first seal of a new epoch
    unusable_header: bytes | None = None  # of a saved state that must be overwritten

    def __post_init__(self) -> None:
        if self.goal and self.snapshots:
            self.snapshots.partition.version.follow(self.goal)


@dataclass
class _Saved:
    """What the store has under one key."""

    raw: bytes | None  # the header as stored
    header: Header | None = None  # None unless the whole state is valid
    snapshots: Snapshots | None = None
    damage: str | None = None


class Recovery:
    """Compares a partition's seal, saved state and input, and plans its recovery. It only reads."""

    def __init__(
        self, policy: Policy, metadata: InputMetadata, store: Store, key: StateKey
    ) -> None:
        self._policy = policy
        self._metadata = metadata
        self._store = store
        self._key = key
        self._index = key.partition
        self._log_fields = {"policy": policy.name, "partition": key.partition}

    def plan(self) -> Plan:
        """Raises `Hold` or `NewerFormat`; or `Unavailable`, which never means "no state"."""
        return complete(self.plan_in_slices())

    def plan_in_slices(self) -> Sliced[Plan]:
        # An unstable offset is the likeliest reason to retry, so check for it before a long load.
        self._metadata.committed(self._index)
        # Read the store before the offset that we use, so that valid state is never ahead of it.
        marked = self._store.marked(self._policy.name, self._index)
        saved = yield from self._load(self._key)
        committed = self._metadata.committed(self._index)
        topic, bounds = self._metadata.topic(), self._metadata.bounds(self._index)

        seal = read_seal(*committed) if committed else None
        if seal is None:
            return self._without_seal(committed, marked, saved, topic, bounds)
        if not seal.is_of(topic.id):
            raise holds.topic_replaced(seal.topic_id, topic.id)
        if seal.epoch > self._policy.epoch:
            raise holds.newer_epoch(seal.epoch, self._policy.epoch)
        if seal.epoch < self._policy.epoch:
            return (yield from self._change_epoch(seal, saved, topic, bounds))
        return self._resume(seal, saved, topic, bounds)

    def _without_seal(
        self,
        committed: Committed | None,
        marked: list[StateKey],
        saved: _Saved,
        topic: Topic,
        bounds: Bounds,
    ) -> Plan:
        if saved.header and not saved.header.seal.is_of(topic.id):
            raise holds.topic_replaced(saved.header.seal.topic_id, topic.id)
        if committed:
            raise holds.no_seal(f"The group's offset was moved to {committed.offset} by hand")
        if marked or saved.raw:
            known = marked[-1] if marked else self._key
            raise holds.no_seal(
                f"The group has no offset here, yet Redis has state from the group "
                f"{known.group!r}, epoch {known.epoch} (the offsets expired, the group was "
                "renamed, or another deployment has a policy of this name)"
            )
        others = self._seals_for_new_partition(topic)
        first = epochs.new_stream_offset(self._policy, self._index, topic, bounds, others)
        return Plan(successor=epochs.first_seal(self._policy, self._index, topic, first, others))

    def _resume(self, seal: Seal, saved: _Saved, topic: Topic, bounds: Bounds) -> Plan:
        epochs.require_resumable(self._policy, self._index, seal, topic)
        if seal.offset == seal.first:
            # Two workers may have begun the epoch at once, each unseen by the other.
            epochs.require_agreement(self._policy, seal, self._other_seals(topic))

        if saved.header and saved.snapshots and saved.header.seal.same_origin(seal):
            plan = Plan(seal, saved.snapshots, saved.header.seal.offset)
        else:
            empty = Snapshots(Partition(self._policy, self._index, seal.shards))
            plan = Plan(seal, empty, seal.first, unusable_header=saved.raw)

        if plan.position > seal.offset:
            raise holds.no_seal(
                f"The state in Redis is at offset {plan.position}, "
                f"ahead of the group's {seal.offset}"
            )
        if seal.offset > bounds.high:
            raise holds.log_shortened(seal.offset, bounds.high)
        if seal.offset < bounds.low:
            raise holds.unread_past_retention(seal.offset, bounds.low)
        if plan.position < bounds.low:
            raise holds.state_past_retention(plan.position, bounds.low)
        if saved.damage:
            logger.warning(
                "%s It will be rebuilt from the input.", saved.damage, extra=self._log_fields
            )
        return plan

    def _change_epoch(
        self, seal: Seal, saved: _Saved, topic: Topic, bounds: Bounds
    ) -> Sliced[Plan]:
        if saved.header and saved.header.seal.is_of(topic.id):
            raise holds.no_seal(
                f"The group's offset is from epoch {seal.epoch}, yet Redis shows that epoch "
                f"{self._policy.epoch} has begun"
            )
        first = bounds.clamp(seal.offset)
        others = [seal, *self._other_seals(topic)]
        successor = epochs.first_seal(self._policy, self._index, topic, first, others)
        if seal.open:
            old = yield from self._load(self._key._replace(epoch=seal.epoch))
            if old.header and old.snapshots and old.header.seal.same_origin(seal):
                position = old.header.seal.offset
                readable = bounds.low <= position < seal.offset <= bounds.high
                if readable or position == seal.offset:
                    return Plan(seal, old.snapshots, position, successor)
        return Plan(seal, successor=successor)

    def _load(self, key: StateKey) -> Sliced[_Saved]:
        fields = yield from self._store.load_in_slices(key)
        if not fields:
            return _Saved(None)
        raw = fields.get(HEADER)
        try:
            header = decode_header(raw)
            if (header.policy, header.partition) != (key.policy, key.partition):
                raise StateError("The saved state is another partition's.")
            snapshots = yield from Snapshots.restore_in_slices(self._policy, fields)
            return _Saved(raw, header, snapshots)
        except NewerFormat:
            raise
        except StateError as error:
            return _Saved(raw, damage=str(error))

    def _seals_for_new_partition(self, topic: Topic) -> list[Seal]:
        """The other partitions' seals, which tell one that has never run its share of wealth."""
        if others := self._other_seals(topic):
            return others
        marked = any(self._store.marked(self._policy.name, i) for i in range(topic.partitions))
        committed = self._metadata.all_committed()  # again: a partition may have begun meanwhile
        others = epochs.seals_of(committed, topic)
        if (marked or committed) and not others:
            raise holds.no_seal("Other partitions have run before, yet none of them has a seal")
        return others

    def _other_seals(self, topic: Topic) -> list[Seal]:
        return epochs.seals_of(self._metadata.all_committed(), topic)
