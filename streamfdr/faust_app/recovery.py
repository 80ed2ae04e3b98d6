"""Recovery for a Faust agent. Faust commits no seal, so it relies on the state in Redis alone."""

from collections.abc import Callable

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.codec.records import EncodedResult
from streamfdr.codec.registry.schemas import Schemas
from streamfdr.config.settings import Policy
from streamfdr.engine.carry.state import carry
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import complete
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import Unavailable
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.answered import has_run
from streamfdr.recovery.holds import Hold
from streamfdr.recovery.load import load, read_header
from streamfdr.recovery.ports import Bounds, StateKey, Store, Topic
from streamfdr.worker.saver import Saver


class AgentRecovery:
    """Loads one partition's state, after beginning its stream or a new epoch if necessary."""

    def __init__(
        self, policy: Policy, admin: Admin, store: Store, key: StateKey, schemas: Schemas
    ) -> None:
        self._schemas = schemas
        self._policy, self._admin, self._store, self._key = policy, admin, store, key
        self._index = key.partition

    def recover(
        self, write: Callable[[EncodedResult], None], answered: Callable[[], set[int]]
    ) -> tuple[Snapshots, Seal]:
        """Return the state and its seal. `write` is given the last answers of an earlier epoch."""
        # An offset is committed only after a save, so ask about it first.
        was_read = self._index in self._admin.committed(self._key.group, self._policy.input)
        marked = self._store.marked(self._policy.name, self._index)
        own = self._own_keys(marked)
        topic = self._admin.topic(self._policy.input)
        bounds = self._admin.bounds(self._policy.input, self._index)
        if not own:
            if was_read or marked:
                raise _no_state("The partition has been read before, yet Redis has no state of it")
            found = answered()
            others = self._other_seals(topic)
            if has_run(self._index, found, bool(others)):
                raise _no_state(
                    f"{self._policy.output!r} has answers of this policy, yet Redis has no state "
                    "of the partition"
                )
            first = epochs.new_stream_offset(self._policy, self._index, topic, bounds, others)
            self._save_empty_state(
                epochs.new_partition_seal(self._policy, self._index, topic, first, others)
            )
        elif own[-1].epoch > self._policy.epoch:
            raise holds.newer_epoch(own[-1].epoch, self._policy.epoch)
        elif own[-1].epoch < self._policy.epoch:
            self._change_epoch(own[-1], topic, bounds, write)

        # Read back even what we have just saved: another agent may have been first.
        snapshots, seal = self._load(self._key)
        epochs.require_resumable(self._policy, self._index, seal, topic)
        epochs.require_agreement(self._policy, seal, self._other_seals(topic))
        if seal.offset < bounds.low:
            raise holds.state_past_retention(seal.offset, bounds.low)
        if seal.offset > bounds.high:
            raise holds.log_shortened(seal.offset, bounds.high)
        return snapshots, seal

    def _change_epoch(
        self, old: StateKey, topic: Topic, bounds: Bounds, write: Callable[[EncodedResult], None]
    ) -> None:
        snapshots, seal = self._load(old)
        first = bounds.clamp(seal.offset) if seal.is_of(topic.id) else bounds.low
        others = self._other_seals(topic)
        policy, partition = self._policy, snapshots.partition
        if not policy.carry_from:
            successor = epochs.first_seal(policy, self._index, topic, first, others)
            epochs.require_choice(policy, seal, others)
            write(Pipeline(partition, schemas=self._schemas).finish())
            self._save_empty_state(successor)
            return
        rules = partition.policy.rules
        successor = epochs.carrying_seal(policy, self._index, topic, first, others, seal, rules)
        if seal.offset > bounds.high:
            raise holds.while_carrying(holds.log_shortened(seal.offset, bounds.high))
        self._save(complete(carry(partition, policy, successor)), successor)

    def _save_empty_state(self, seal: Seal) -> None:
        self._save(Partition(self._policy, self._index, seal.shards), seal)

    def _save(self, partition: Partition, seal: Seal) -> None:
        if not Saver(self._store, self._key, Snapshots(partition)).save(seal):
            raise Unavailable("Another agent is saving this partition.")

    def _load(self, key: StateKey) -> tuple[Snapshots, Seal]:
        state = complete(load(self._store, key, self._policy)).state
        if state is None:
            raise _no_state(f"The state of epoch {key.epoch} is missing or damaged")
        return state.take(), state.seal

    def _own_keys(self, marked: list[StateKey]) -> list[StateKey]:
        """The keys that belong to this app, from the earliest epoch to the latest."""
        app = self._key.cluster, self._key.group
        return [key for key in marked if (key.cluster, key.group) == app]

    def _other_seals(self, topic: Topic) -> list[Seal]:
        """Each partition's latest seal. Even an old epoch's shows which partitions were added."""
        seals = []
        for index in range(topic.partitions):
            for key in self._own_keys(self._store.marked(self._policy.name, index))[-1:]:
                if header := read_header(self._store.header(key)):
                    seals.append(header.seal)
        return [seal for seal in seals if seal.is_of(topic.id)]


def _no_state(cause: str) -> Hold:
    return Hold(
        "no_seal",
        f"{cause}, and a Faust agent cannot rebuild it. Run `streamfdr state import` with the "
        "app's id as --group. Or, to answer the topic again from its oldest record, stop the app, "
        "delete its group's offsets for the topic, and give the policy a new name.",
    )
