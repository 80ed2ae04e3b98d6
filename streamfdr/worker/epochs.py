"""Beginning an epoch, so that all of a policy's partitions share one budget."""

from collections.abc import Mapping

from streamfdr.config.settings import Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, changed_settings, fingerprint, read_seal
from streamfdr.worker import holds
from streamfdr.worker.ports import Bounds, Committed, Topic


def seals_of(committed: Mapping[int, Committed], topic: Topic) -> list[Seal]:
    seals = (read_seal(*offset) for offset in committed.values())
    return [seal for seal in seals if seal and seal.topic_id == topic.id]


def first_seal(policy: Policy, index: int, topic: Topic, first: int, others: list[Seal]) -> Seal:
    """The seal with which a partition enters the policy's epoch at offset `first`.

    It follows the partitions that are there already: one added later that counted the
    partitions for itself would bring extra wealth.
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
    require_room(policy, index, seal, topic)
    return Partition(policy, index, seal.shards).seal_at(first, seal)


def new_stream_offset(
    policy: Policy, index: int, topic: Topic, bounds: Bounds, others: list[Seal]
) -> int:
    """`start: latest` skips what came before the policy, and a partition added since has none."""
    skip = policy.start == "latest" and index < _original_partitions(topic, others)
    return bounds.high if skip else bounds.low


def _original_partitions(topic: Topic, others: list[Seal]) -> int:
    return min((seal.original_partitions for seal in others), default=topic.partitions)


def require_agreement(policy: Policy, seal: Seal, others: list[Seal]) -> None:
    for other in others:
        if other.epoch != seal.epoch:
            continue
        if changes := changed_settings(other, policy.rules):
            raise holds.settings_changed(seal.epoch, changes)
        if other.shards != seal.shards:
            change = f"partitions began with both {other.shards} and {seal.shards} shards"
            raise holds.settings_changed(seal.epoch, [change])


def require_room(policy: Policy, index: int, seal: Seal, topic: Topic) -> None:
    """Hold a partition that the epoch's budget does not cover, as the topic now stands."""
    if seal.topic_id != topic.id:
        raise holds.topic_replaced(seal.topic_id, topic.id)
    if policy.rules.family == "key":
        if seal.partitions != topic.partitions:
            raise holds.partitions_changed(seal.partitions, topic.partitions)
    elif index >= seal.shards:
        raise holds.beyond_shards(index, seal.shards)
