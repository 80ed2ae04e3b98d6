"""How a partition recovers before it may decide. See docs/explanation/exactly-once.md."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace

from msgspec import structs

from streamfdr.config.settings import Policy
from streamfdr.engine.carry.lineage import Stage, earlier_policy, sealed_settings
from streamfdr.engine.carry.state import carry
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.slices import Sliced, complete
from streamfdr.engine.state.snapshot import HEADER, Header, Snapshots, decode_header
from streamfdr.errors import NewerFormat, StateError, Unavailable
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.answered import has_run
from streamfdr.recovery.ports import Bounds, Committed, InputMetadata, StateKey, Store, Topic

logger = logging.getLogger(__name__)


@dataclass
class Plan:
    """How to recover: replay `snapshots.partition` from `position` to `goal`, writing nothing.

    Then go on deciding or, if there is a `successor`, close the old epoch and commit that seal.
    With no `snapshots` there is nothing to replay, and only the successor to commit.

    If an epoch that carried has no saved state, `goal` is the end of an earlier epoch, and
    `carry` leads on through the `later` ones before any of that.
    """

    goal: Seal | None = None
    snapshots: Snapshots | None = None
    position: int = 0
    successor: Seal | None = None  # the first seal of a new epoch
    unusable_header: bytes | None = None  # of a saved state that must be overwritten
    later: list[Stage] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.goal and self.snapshots:
            self.snapshots.partition.follow(self.goal)

    @property
    def carries(self) -> bool:
        """Whether the successor needs the state at `goal`."""
        return self.successor is not None and not self.successor.begins_empty

    @property
    def only_closes(self) -> bool:
        """Whether the replay serves only to end the old epoch, and so may be given up."""
        return self.successor is not None and self.successor.begins_empty

    def carry(self) -> Sliced["Plan"]:
        """The rest of the plan, once `goal` is reached."""
        assert self.snapshots
        (policy, seal), *later = self.later
        snapshots = Snapshots((yield from carry(self.snapshots.partition, policy, seal)))
        return replace(self, goal=seal, snapshots=snapshots, position=seal.first, later=later)


@dataclass
class _Saved:
    """What the store has under one key."""

    raw: bytes | None  # the header as stored
    header: Header | None = None  # None unless the whole state is valid
    snapshots: Snapshots | None = None
    damage: str | None = None

    def policy_at(self, seal: Seal, policy: Policy) -> Policy | None:
        """`policy` as it was in `seal`'s epoch. The header will do, though the rest be damaged."""
        try:
            header = self.header or decode_header(self.raw)
        except StateError:
            return None
        return header.apply_to(policy) if header.seal.same_origin(seal) else None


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
        return (yield from self._resume(seal, saved, topic, bounds))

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
        answered = self._metadata.answered()
        others = self._seals_for_new_partition(topic)
        if has_run(self._index, answered, bool(others)):
            if self._metadata.committed(self._index):
                raise Unavailable("Another worker has begun this partition meanwhile.")
            raise holds.answered_before(self._policy.output)
        first = epochs.new_stream_offset(self._policy, self._index, topic, bounds, others)
        seal = epochs.new_partition_seal(self._policy, self._index, topic, first, others)
        return Plan(successor=seal)

    def _resume(self, seal: Seal, saved: _Saved, topic: Topic, bounds: Bounds) -> Sliced[Plan]:
        epochs.require_resumable(self._policy, self._index, seal, topic)
        if seal.offset == seal.first:
            # Two workers may have begun the epoch at once, each unseen by the other.
            epochs.require_agreement(self._policy, seal, self._other_seals(topic))

        _require_not_ahead(saved, seal)
        if seal.offset > bounds.high:
            raise holds.log_shortened(seal.offset, bounds.high)
        if seal.offset < bounds.low:
            raise holds.unread_past_retention(seal.offset, bounds.low)
        plan = yield from self._reach(self._policy, seal, saved, bounds)
        if saved.damage:
            logger.warning(
                "%s It will be rebuilt from the input.", saved.damage, extra=self._log_fields
            )
        return plan

    def _reach(self, policy: Policy, seal: Seal, saved: _Saved, bounds: Bounds) -> Sliced[Plan]:
        """Plan to reach `seal`, from `saved` or else from the beginning of its epoch."""
        _require_not_ahead(saved, seal)
        header = saved.header if saved.header and saved.header.seal.same_origin(seal) else None
        position = header.seal.offset if header else seal.first
        if position < min(bounds.low, seal.offset):
            raise holds.state_past_retention(position, bounds.low)
        if header:
            return Plan(seal, saved.snapshots, position)
        if seal.begins_empty:
            empty = Snapshots(Partition(policy, self._index, seal.shards))
            return Plan(seal, empty, position, unusable_header=saved.raw)

        assert seal.carried
        last, before = seal.carried.last, None
        if last:
            old = yield from self._load(self._key._replace(epoch=last.epoch))
            before = old.policy_at(last, policy) or earlier_policy(policy, seal.carried)
        if not (last and before):
            raise holds.carried_state_lost(seal.epoch, seal.carried.epoch)
        plan = yield from self._reach(before, last, old, bounds)
        return replace(plan, unusable_header=saved.raw, later=[*plan.later, Stage(policy, seal)])

    def _change_epoch(
        self, seal: Seal, saved: _Saved, topic: Topic, bounds: Bounds
    ) -> Sliced[Plan]:
        if saved.header and saved.header.seal.is_of(topic.id):
            raise holds.no_seal(
                f"The group's offset is from epoch {seal.epoch}, yet Redis shows that epoch "
                f"{self._policy.epoch} has begun"
            )
        first = bounds.clamp(seal.offset)
        latest = self._other_seals(topic)
        others = [seal, *latest]
        if self._policy.carry_from:
            return (yield from self._carry(seal, first, others, topic, bounds))
        successor = epochs.first_seal(self._policy, self._index, topic, first, others)
        epochs.require_choice(self._policy, seal, latest)
        if seal.open:
            old = yield from self._load(self._key._replace(epoch=seal.epoch))
            if old.header and old.snapshots and old.header.seal.same_origin(seal):
                position = old.header.seal.offset
                readable = bounds.low <= position < seal.offset <= bounds.high
                if readable or position == seal.offset:
                    return Plan(seal, old.snapshots, position, successor)
            # An epoch that carried has open tests even before its first save.
            rules = None if seal.begins_empty else sealed_settings(seal, self._policy.rules)
            if rules and seal.offset <= bounds.high:
                before = structs.replace(self._policy, epoch=seal.epoch, rules=rules)
                with suppress(holds.Hold):
                    plan = yield from self._reach(before, seal, old, bounds)
                    return replace(plan, successor=successor)
        return Plan(seal, successor=successor)

    def _carry(
        self, last: Seal, first: int, others: list[Seal], topic: Topic, bounds: Bounds
    ) -> Sliced[Plan]:
        """Nothing is committed until the old state is recovered: the new one is made from it."""
        policy = self._policy
        old = yield from self._load(self._key._replace(epoch=last.epoch))
        saved = old.policy_at(last, policy)
        rules = saved.rules if saved else sealed_settings(last, policy.rules)
        successor = epochs.carrying_seal(policy, self._index, topic, first, others, last, rules)
        assert rules
        before = structs.replace(policy, epoch=last.epoch, rules=rules)
        try:
            if last.offset > bounds.high:
                raise holds.log_shortened(last.offset, bounds.high)
            plan = yield from self._reach(before, last, old, bounds)
        except holds.Hold as hold:
            raise holds.while_carrying(hold) from None
        return replace(plan, successor=successor)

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


def _require_not_ahead(saved: _Saved, seal: Seal) -> None:
    header = saved.header
    if header and header.seal.same_origin(seal) and header.seal.offset > seal.offset:
        raise holds.no_seal(
            f"The state in Redis is at offset {header.seal.offset}, "
            f"ahead of the group's {seal.offset}"
        )
