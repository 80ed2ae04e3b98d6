"""Beginning an epoch, so that all of a policy's partitions share one budget."""

import json
from collections.abc import Mapping

from msgspec import UNSET, structs

from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import CARRY_NOTHING, DecisionSettings, Policy
from streamfdr.engine.carry.lineage import long_values, sealed_settings, with_carried
from streamfdr.engine.carry.terms import terms
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.restoring import how_to_restore
from streamfdr.engine.state.seal import Carried, Seal, changed_settings, fingerprint, read_seal
from streamfdr.errors import ConfigError
from streamfdr.procedures import catalog, modes
from streamfdr.recovery import holds
from streamfdr.recovery.ports import Bounds, Committed, Topic


def seals_of(committed: Mapping[int, Committed], topic: Topic) -> list[Seal]:
    """The seals among a group's offsets, without any from an earlier topic of the same name."""
    seals = (read_seal(*offset) for offset in committed.values())
    return [seal for seal in seals if seal and seal.is_of(topic.id)]


def first_seal(policy: Policy, index: int, topic: Topic, first: int, others: list[Seal]) -> Seal:
    """The seal with which a partition enters the policy's epoch at `first`, with fresh wealth."""
    seal = _unchecked_first_seal(policy, topic, first, others)
    return _checked(policy, index, topic, seal, others)


def new_partition_seal(
    policy: Policy, index: int, topic: Topic, first: int, others: list[Seal]
) -> Seal:
    """The first seal of a partition that has never run. It joins the others in what they carry."""
    seal = _unchecked_first_seal(policy, topic, first, others)
    require_choice(policy, None, others)
    carried = None
    if peer := _peer(policy, others):
        carried = peer.carried
    elif policy.carry_from and not others:
        raise holds.cannot_carry(
            f"Nothing shows that epoch {policy.carry_from} ever ran. If the offsets and Redis were "
            "both lost, run `streamfdr state import` and then `streamfdr state rebuild`. If the "
            "policy is new here, remove `carry_from`."
        )
    elif policy.carry_from:
        carried = _carried(policy, topic, seal, others[0], None, others)
    if carried:
        seal = with_carried(seal, structs.replace(carried.in_short(), empty=True))
    return _checked(policy, index, topic, seal, others)


def carrying_seal(
    policy: Policy,
    index: int,
    topic: Topic,
    first: int,
    others: list[Seal],
    last: Seal,
    saved: DecisionSettings | None,
) -> Seal:
    """The first seal under `carry_from`, after the seal `last`. `saved` is as in `terms`."""
    seal = _unchecked_first_seal(policy, topic, first, others)
    carried = _carried(policy, topic, seal, last, saved, others)
    old = saved or sealed_settings(last, policy.rules)
    assert old
    carried = structs.replace(carried, last=last, long_values=long_values(old, policy.rules))
    stay_open = carried.wealth or procedure_of(old).mode.has_waiting_tests
    seal = with_carried(structs.replace(seal, open=last.open if stay_open else 0), carried)
    if not (seal.carried and seal.carried.last):
        raise holds.cannot_carry(
            "The settings of both epochs do not fit in one seal. Use shorter names in `fields`, "
            "or set `carry_from: none`."
        )
    return _checked(policy, index, topic, seal, others)


def _carried(
    policy: Policy,
    topic: Topic,
    seal: Seal,
    last: Seal,
    saved: DecisionSettings | None,
    others: list[Seal],
) -> Carried:
    # A partition that is further behind could never follow, so none may begin without it.
    behind = (other for other in others if other.epoch not in (policy.carry_from, policy.epoch))
    found = terms(policy, next(behind, last), topic.id, topic.partitions, saved, seal.shards)
    if found.kind == "refused":
        raise holds.cannot_carry(found.reason)
    return Carried(epoch=last.epoch, wealth=found.kind == "wealth")


def _peer(policy: Policy, others: list[Seal]) -> Seal | None:
    return next((other for other in others if other.epoch == policy.epoch), None)


def _checked(policy: Policy, index: int, topic: Topic, seal: Seal, others: list[Seal]) -> Seal:
    require_agreement(policy, seal, others)
    require_covered(policy, index, seal, topic)
    empty = Partition(policy, index, seal.shards).seal_at(seal.first, seal)
    return structs.replace(empty, open=seal.open)


def _unchecked_first_seal(policy: Policy, topic: Topic, first: int, others: list[Seal]) -> Seal:
    """A first seal, which copies the number of shards from a partition already in the epoch.

    If a partition that was added later counted them for itself, it would bring extra wealth.
    """
    for other in others:
        if other.epoch > policy.epoch:
            raise holds.newer_epoch(other.epoch, policy.epoch)
    peer = _peer(policy, others)
    return Seal(
        offset=first,
        epoch=policy.epoch,
        first=first,
        topic_id=topic.id,
        shards=peer.shards if peer else policy.rules.shards or topic.partitions,
        partitions=peer.partitions if peer else topic.partitions,
        original_partitions=_original_partitions(topic, others),
        fingerprint=fingerprint(policy.rules),
        carried_none=policy.carry_from == CARRY_NOTHING or UNSET,
    )


def new_stream_offset(
    policy: Policy, index: int, topic: Topic, bounds: Bounds, others: list[Seal]
) -> int:
    """Where a new stream starts. `start: latest` does not apply to a partition added later."""
    skip = policy.start == "latest" and index < _original_partitions(topic, others)
    return bounds.high if skip else bounds.low


def _original_partitions(topic: Topic, others: list[Seal]) -> int:
    return min((seal.original_partitions for seal in others), default=topic.partitions)


def require_choice(policy: Policy, last: Seal | None, latest: list[Seal]) -> None:
    """Raise `Hold` if the epoch would end open tests or forget experiments unasked.

    `last` is this partition's seal, and `latest` has one for each partition, this one included.
    A partition with no open test waits too: once it had fresh wealth, no other could carry its own.
    """
    if policy.carry_from:
        return
    began = _peer(policy, latest) is not None
    seals = [last] if last else []
    if not began and any(map(_has_tests_to_carry, latest)):
        seals = latest
    waiting = [seal for seal in seals if _is_unasked(policy, seal) and _has_tests_to_carry(seal)]
    if waiting:
        epoch, count = max(seal.epoch for seal in waiting), sum(seal.open for seal in waiting)
        if policy.carry_from is None:
            raise holds.open_tests(epoch, count, began)
        raise holds.leftover_none(epoch, count)


def _is_unasked(policy: Policy, seal: Seal) -> bool:
    """Whether the policy would end this seal's epoch with no word on its tests.

    The `carry_from: none` with which that epoch began may only have been left in the config.
    """
    leftover = bool(seal.carried_none) and seal.epoch > (policy.cancel_epoch or 0)
    return seal.epoch < policy.epoch and (policy.carry_from is None or leftover)


def _has_tests_to_carry(seal: Seal) -> bool:
    """Whether it has tests that await answers, or ended ones that a later look would restart."""
    try:
        mode = catalog.entry(json.loads(seal.fingerprint["procedure"])).mode
    except ConfigError:  # a later release's rule
        return seal.open > 0
    if mode.has_starts and seal.fingerprint.get("evidence") == '"arms"':
        return seal.offset > seal.first or not seal.begins_empty
    return seal.open > 0 and mode is not modes.MINIBATCH


def require_agreement(policy: Policy, seal: Seal, others: list[Seal]) -> None:
    """Raise `Hold` if another partition began the same epoch with different settings."""
    for other in others:
        if other.epoch != seal.epoch:
            continue
        require_same_settings(other, policy.rules)
        if other.shards != seal.shards:
            change = f"partitions began with both {other.shards} and {seal.shards} shards"
            raise holds.settings_changed(seal.epoch, [change])
        if other.wealth_from != seal.wealth_from:
            raise holds.cannot_carry(
                f"Of epoch {seal.epoch}'s partitions, some would have the wealth of epoch "
                f"{other.wealth_from or seal.wealth_from} and some fresh wealth, which would void "
                "the guarantee. Set `carry_from` as it was when the first of them began, or "
                "raise `epoch` and set `carry_from: none`."
            )


def require_resumable(policy: Policy, index: int, seal: Seal, topic: Topic) -> None:
    """Raise `Hold` unless `seal`'s epoch can continue with this policy and this topic."""
    require_same_settings(seal, policy.rules)
    require_covered(policy, index, seal, topic)


def require_same_settings(seal: Seal, rules: DecisionSettings) -> None:
    if changes := changed_settings(seal, rules):
        raise holds.settings_changed(seal.epoch, changes, how_to_restore(seal, rules))


def require_covered(policy: Policy, index: int, seal: Seal, topic: Topic) -> None:
    """Raise `Hold` if the topic has changed so that the epoch's budget does not cover `index`."""
    if not seal.is_of(topic.id):
        raise holds.topic_replaced(seal.topic_id, topic.id)
    if policy.rules.family == "key":
        if seal.partitions != topic.partitions:
            raise holds.partitions_changed(seal.partitions, topic.partitions)
    elif index >= seal.shards:
        raise holds.beyond_shards(index, seal.shards)
