"""How a partition recovers before it may decide. See docs/explanation/exactly-once.md."""

import logging
from dataclasses import dataclass

from streamfdr.config.settings import Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, changed_settings, read_seal
from streamfdr.engine.state.snapshot import HEADER, Header, Snapshots, decode_header
from streamfdr.errors import NewerFormat, StateError
from streamfdr.worker import epochs, holds
from streamfdr.worker.ports import Bounds, Committed, StateKey, Store, Topic, Transport
from streamfdr.worker.saver import Saver

logger = logging.getLogger(__name__)


@dataclass
class Plan:
    """Step `saver.partition` from `position` to the `goal`, with the output dropped.

    Then either go on deciding or, with a `successor`, wind the old epoch up and commit that
    seal. With no `goal` there is nothing to recover, and only the successor to commit.
    """

    goal: Seal | None = None
    saver: Saver | None = None
    position: int = 0
    successor: Seal | None = None


@dataclass
class _Saved:
    raw: bytes | None  # the header as stored
    header: Header | None = None  # None unless the whole state is sound
    snapshots: Snapshots | None = None
    damage: str | None = None


class Recovery:
    def __init__(self, policy: Policy, log: Transport, store: Store, key: StateKey) -> None:
        self._policy = policy
        self._log = log
        self._store = store
        self._key = key
        self._index = key.partition
        self._where = {"policy": policy.name, "partition": key.partition}

    def plan(self) -> Plan:
        """Raises `Hold` or `NewerFormat`; or `Unavailable`, which never means "no state"."""
        # Waiting for a stable offset is the likeliest delay, so meet it before a long load.
        self._log.committed(self._index)
        # The store is read before the offset that counts, so a true state is never ahead of it.
        marked = self._store.marked(self._policy.name, self._index)
        saved = self._load(self._key)
        committed = self._log.committed(self._index)
        topic, bounds = self._log.topic(), self._log.bounds(self._index)

        seal = read_seal(*committed) if committed else None
        if seal is None:
            return self._without_seal(committed, marked, saved, topic, bounds)
        if seal.topic_id != topic.id:
            raise holds.topic_replaced(seal.topic_id, topic.id)
        if seal.epoch > self._policy.epoch:
            raise holds.newer_epoch(seal.epoch, self._policy.epoch)
        if seal.epoch < self._policy.epoch:
            return self._change_epoch(seal, saved, topic, bounds)
        return self._resume(seal, saved, topic, bounds)

    def _without_seal(
        self,
        committed: Committed | None,
        marked: list[StateKey],
        saved: _Saved,
        topic: Topic,
        bounds: Bounds,
    ) -> Plan:
        if saved.header and saved.header.seal.topic_id != topic.id:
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
        others = self._seals_unless_new(topic)
        first = epochs.new_stream_offset(self._policy, self._index, topic, bounds, others)
        return Plan(successor=epochs.first_seal(self._policy, self._index, topic, first, others))

    def _resume(self, seal: Seal, saved: _Saved, topic: Topic, bounds: Bounds) -> Plan:
        if changes := changed_settings(seal, self._policy.rules):
            raise holds.settings_changed(seal.epoch, changes)
        epochs.require_room(self._policy, self._index, seal, topic)
        if seal.offset == seal.first:
            # Two workers may have begun the epoch at once, each unseen by the other.
            epochs.require_agreement(self._policy, seal, self._other_seals(topic))

        if saved.header and saved.snapshots and saved.header.seal.same_origin(seal):
            position = saved.header.seal.offset
            saver = Saver(self._store, self._key, saved.snapshots)
        else:
            position = seal.first
            fresh = Partition(self._policy, self._index, seal.shards)
            snapshots = Snapshots(fresh)
            saver = Saver(self._store, self._key, snapshots, unusable=saved.raw)

        if position > seal.offset:
            raise holds.no_seal(
                f"The state in Redis is at offset {position}, ahead of the group's {seal.offset}"
            )
        if seal.offset > bounds.high:
            raise holds.log_shortened(seal.offset, bounds.high)
        if seal.offset < bounds.low:
            raise holds.unread_past_retention(seal.offset, bounds.low)
        if position < bounds.low:
            raise holds.state_past_retention(position, bounds.low)
        if saved.damage:
            logger.warning("%s It will be rebuilt from the input.", saved.damage, extra=self._where)
        return Plan(seal, saver, position)

    def _change_epoch(self, seal: Seal, saved: _Saved, topic: Topic, bounds: Bounds) -> Plan:
        if saved.header and saved.header.seal.topic_id == topic.id:
            raise holds.no_seal(
                f"The group's offset is from epoch {seal.epoch}, yet Redis shows that epoch "
                f"{self._policy.epoch} has begun"
            )
        first = min(max(seal.offset, bounds.low), bounds.high)
        others = [seal, *self._other_seals(topic)]
        successor = epochs.first_seal(self._policy, self._index, topic, first, others)
        if seal.open:
            key = self._key._replace(epoch=seal.epoch)
            old = self._load(key)
            if old.header and old.snapshots and old.header.seal.same_origin(seal):
                position = old.header.seal.offset
                readable = bounds.low <= position < seal.offset <= bounds.high
                if readable or position == seal.offset:
                    return Plan(seal, Saver(self._store, key, old.snapshots), position, successor)
        return Plan(seal, successor=successor)

    def _load(self, key: StateKey) -> _Saved:
        fields = self._store.load(key)
        if not fields:
            return _Saved(None)
        raw = fields.get(HEADER)
        try:
            header = decode_header(raw)
            if (header.policy, header.partition) != (key.policy, key.partition):
                raise StateError("The saved state is another partition's.")
            return _Saved(raw, header, Snapshots.restore(self._policy, fields))
        except NewerFormat:
            raise
        except StateError as error:
            return _Saved(raw, damage=str(error))

    def _seals_unless_new(self, topic: Topic) -> list[Seal]:
        """For a partition that has never run. Only a seal can tell it its share of the wealth."""
        if others := self._other_seals(topic):
            return others
        marked = any(self._store.marked(self._policy.name, i) for i in range(topic.partitions))
        committed = self._log.all_committed()  # again: a partition may have begun meanwhile
        others = epochs.seals_of(committed, topic)
        if (marked or committed) and not others:
            raise holds.no_seal("Other partitions have run before, yet none of them has a seal")
        return others

    def _other_seals(self, topic: Topic) -> list[Seal]:
        return epochs.seals_of(self._log.all_committed(), topic)
