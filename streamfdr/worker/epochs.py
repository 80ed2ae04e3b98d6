"""Beginning an epoch, so that all of a policy's partitions share one budget."""

from collections.abc import Mapping

from streamfdr.config.settings import Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, changed_settings, fingerprint, read_seal
from streamfdr.worker import holds
from streamfdr.worker.ports import Bounds, Committed, Topic


def seals_of(committed: Mapping[int, Committed], topic: Topic) -> list[Seal]:
    """The seals among a group's offsets, without any from an earlier topic of the same name."""
    seals = (read_seal(*offset) for offset in committed.values())
    return [seal for seal in seals if seal and seal.is_of(topic.id)]


def first_seal(policy: Policy, index: int, topic: Topic, first: int, others: list[Seal]) -> Seal:
    """The seal with which a partition enters the policy's epoch at offset `first`.

    It copies the number of shards from a partition that is already in the epoch. If a partition
    that was added later counted the partitions for itself, it would bring extra wealth.
    """
    for other in others:
        if other.epoch > policy.epoch:
            raise holds.newer_epoch(other.epoch, policy.epoch)
    peer = next((other for other in others if other.epoch == policy.epoch), None)
    seal = Seal(
        offset=first,
        epoch=policy.epoch,
        first=first,
        topic_id=topic.id,
        shards=peer.shards if peer else policy.rules.shards or topic.partitions,
        partitions=peer.partitions if peer else topic.partitions,
        original_partitions=_original_partitions(topic, others),
        fingerprint=fingerprint(policy.rules),
    )
    require_agreement(policy, seal, others)
    require_covered(policy, index, seal, topic)
    return Partition(policy, index, seal.shards).seal_at(first, seal)


def new_stream_offset(
    policy: Policy, index: int, topic: Topic, bounds: Bounds, others: list[Seal]
) -> int:
    """Where a new stream starts. `start: latest` does not apply to a partition added later."""
    skip = policy.start == "latest" and index < _original_partitions(topic, others)
    return bounds.high if skip else bounds.low


def _original_partitions(topic: Topic, others: list[Seal]) -> int:
    return min((seal.original_partitions for seal in others), default=topic.partitions)


def require_agreement(policy: Policy, seal: Seal, others: list[Seal]) -> None:
    """Raise `Hold` if another partition began the same epoch with different settings."""
    for other in others:
        if other.epoch != seal.epoch:
            continue
        if changes := changed_settings(other, policy.rules):
            raise holds.settings_changed(seal.epoch, changes)
        if other.shards != seal.shards:
            change = f"partitions began with both {other.shards} and {seal.shards} shards"
            raise holds.settings_changed(seal.epoch, [change])


def require_resumable(policy: Policy, index: int, seal: Seal, topic: Topic) -> None:
    """Raise `Hold` unless `seal`'s epoch can continue with this policy and this topic."""
    if changes := changed_settings(seal, policy.rules):
        raise holds.settings_changed(seal.epoch, changes)
    require_covered(policy, index, seal, topic)


def require_covered(policy: Policy, index: int, seal: Seal, topic: Topic) -> None:
    """Raise `Hold` if the topic has changed so that the epoch's budget does not cover `index`."""
    if not seal.is_of(topic.id):
        raise holds.topic_replaced(seal.topic_id, topic.id)
    if policy.rules.family == "key":
        if seal.partitions != topic.partitions:
            raise holds.partitions_changed(seal.partitions, topic.partitions)
    elif index >= seal.shards:
        raise holds.beyond_shards(index, seal.shards)
