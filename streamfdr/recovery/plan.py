"""How a partition recovers before it may decide. See docs/explanation/exactly-once.md."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

from streamfdr.config.settings import Policy
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.slices import Sliced, complete
from streamfdr.errors import Unavailable
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.answered import has_run
from streamfdr.recovery.load import Saved, load
from streamfdr.recovery.ports import Bounds, Committed, InputMetadata, StateKey, Store, Topic
from streamfdr.recovery.route import NoRoute, Route, Router
from streamfdr.recovery.settings import find_epoch

logger = logging.getLogger(__name__)


@dataclass
class Plan:
    """How to recover: follow `route` to the committed `seal`, writing nothing.

    Then go on deciding or, if there is a `successor`, close the old epoch and commit that seal.
    With no `route` there is nothing to recompute, and only the successor to commit.
    """

    seal: Seal | None = None
    route: Route | None = None
    successor: Seal | None = None  # the first seal of a new epoch
    unusable_header: bytes | None = None  # of a saved state that must be overwritten

    @property
    def carries(self) -> bool:
        """Whether the successor needs the state at `seal`."""
        return self.successor is not None and not self.successor.begins_empty

    @property
    def only_closes(self) -> bool:
        """Whether the route serves only to end the old epoch, and so may be given up."""
        return self.successor is not None and self.successor.begins_empty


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
        saved = yield from self._load(self._key.epoch)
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
        saved: Saved,
        topic: Topic,
        bounds: Bounds,
    ) -> Plan:
        if saved.state and not saved.state.seal.is_of(topic.id):
            raise holds.topic_replaced(saved.state.seal.topic_id, topic.id)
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

    def _resume(self, seal: Seal, saved: Saved, topic: Topic, bounds: Bounds) -> Sliced[Plan]:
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

    def _reach(self, policy: Policy, seal: Seal, saved: Saved, bounds: Bounds) -> Sliced[Plan]:
        """Plan to reach `seal`, from `saved` or else from the latest state before it."""

        def load_earlier(last: Seal) -> Sliced[Saved]:
            old = yield from self._load(last.epoch)
            _require_not_ahead(old, last)
            return old

        _require_not_ahead(saved, seal)
        router = Router(self._index, bounds.low, "latest", load_earlier)
        try:
            route = yield from router.to(policy, seal, saved.state)
        except NoRoute as error:
            if error.deleted is None:
                raise holds.carried_state_lost(seal.epoch, error.epoch) from None
            raise holds.state_past_retention(error.deleted, bounds.low) from None
        return Plan(seal, route, unusable_header=None if route.start is saved.state else saved.raw)

    def _change_epoch(self, seal: Seal, saved: Saved, topic: Topic, bounds: Bounds) -> Sliced[Plan]:
        if saved.state and saved.state.seal.is_of(topic.id):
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
            old = yield from self._load(seal.epoch)
            then = find_epoch(self._policy, seal.epoch, seal, old.header)
            start = old.state if old.state and old.state.precedes(seal) else None
            readable = seal.offset <= bounds.high or (start and start.seal.offset == seal.offset)
            # An epoch that carried has open tests even before its first save.
            if then and readable and (start or not seal.begins_empty):
                with suppress(holds.Hold):
                    plan = yield from self._reach(then.policy, seal, old, bounds)
                    return replace(plan, successor=successor)
        return Plan(seal, successor=successor)

    def _carry(
        self, last: Seal, first: int, others: list[Seal], topic: Topic, bounds: Bounds
    ) -> Sliced[Plan]:
        """Nothing is committed until the old state is recovered: the new one is made from it."""
        policy = self._policy
        old = yield from self._load(last.epoch)
        then = find_epoch(policy, last.epoch, last, old.header)
        rules = then.policy.rules if then else None
        successor = epochs.carrying_seal(policy, self._index, topic, first, others, last, rules)
        assert then
        try:
            if last.offset > bounds.high:
                raise holds.log_shortened(last.offset, bounds.high)
            plan = yield from self._reach(then.policy, last, old, bounds)
        except holds.Hold as hold:
            raise holds.while_carrying(hold) from None
        return replace(plan, successor=successor)

    def _load(self, epoch: int) -> Sliced[Saved]:
        return load(self._store, self._key._replace(epoch=epoch), self._policy)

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


def _require_not_ahead(saved: Saved, seal: Seal) -> None:
    state = saved.state
    if state and state.seal.same_origin(seal) and state.seal.offset > seal.offset:
        raise holds.no_seal(
            f"The state in Redis is at offset {state.seal.offset}, "
            f"ahead of the group's {seal.offset}"
        )
