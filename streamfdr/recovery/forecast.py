"""The holds that a config would cause, told from the seals without loading any state."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from streamfdr.config.settings import Policy
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.snapshot import Header
from streamfdr.errors import NewerFormat
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.holds import Hold
from streamfdr.recovery.ports import Committed, Topic
from streamfdr.recovery.settings import find_epoch

SavedHeader = Callable[[int, int], Header | None]  # by partition and epoch


class Forecast(NamedTuple):
    holds: dict[int, Hold]  # by partition
    in_force: bool  # workers have begun this config's epoch with its settings, and no later one


def forecast(
    policy: Policy, topic: Topic, committed: Mapping[int, Committed], header: SavedHeader
) -> Forecast:
    """It leaves out the holds that come from lost or damaged data, which any config would meet."""
    found: dict[int, Hold] = {}
    in_force = False
    for index in range(topic.partitions):
        try:
            others = epochs.seals_of(committed, topic)
            seal = read_seal(*committed[index]) if index in committed else None
            if seal and seal.is_of(topic.id):
                _follow(policy, index, topic, seal, others, header)
                in_force |= seal.epoch == policy.epoch
            elif index not in committed and (others or not committed):
                epochs.new_partition_seal(policy, index, topic, 0, others)
        except (Hold, NewerFormat) as error:
            found[index] = holds.from_error(error)
    superseded = any(hold.reason == "newer_epoch" for hold in found.values())
    return Forecast(found, in_force and not superseded)


def _follow(
    policy: Policy, index: int, topic: Topic, seal: Seal, others: list[Seal], header: SavedHeader
) -> None:
    """Raise `Hold` unless the policy may resume `seal`'s epoch, or begin its own after it."""
    if seal.epoch > policy.epoch:
        raise holds.newer_epoch(seal.epoch, policy.epoch)
    if seal.epoch == policy.epoch:
        epochs.require_same_settings(seal, policy.rules)
    elif policy.carry_from:
        then = find_epoch(policy, seal.epoch, seal, header(index, seal.epoch))
        rules = then.policy.rules if then else None
        epochs.carrying_seal(policy, index, topic, seal.offset, others, seal, rules)
    else:
        epochs.first_seal(policy, index, topic, seal.offset, others)
        epochs.require_choice(policy, seal, others)
