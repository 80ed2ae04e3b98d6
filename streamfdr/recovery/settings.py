"""The settings that an epoch ran under, which the config may no longer have."""

from typing import NamedTuple

from msgspec import structs

from streamfdr.config.settings import Policy
from streamfdr.engine.carry.lineage import earlier_policy, lineage, sealed_settings
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.engine.state.snapshot import Header


class Epoch(NamedTuple):
    """One epoch of one partition."""

    policy: Policy  # as it was then
    seal: Seal  # the last that is known


def find_epoch(
    policy: Policy, number: int, latest: Seal | None, *headers: Header | None
) -> Epoch | None:
    """Ask the headers of saved or exported states, and then the partition's `latest` seal.

    The config alone is not believed, since it may have been edited after the epoch ran.
    """
    seals = list(lineage(latest)) if latest else []
    last = next((seal for seal in seals if seal.epoch == number), None)
    ours = [x for x in headers if x and x.seal.epoch == number]
    ours = [x for x in ours if last is None or x.seal.same_origin(last)]
    if header := max(ours, key=lambda header: header.seal.offset, default=None):
        # After a crash, only the seal shows how the records since the last save were read.
        return Epoch(header.apply_to(policy), last or header.seal)
    if last is None:
        return None
    then = _sealed_policy(policy, seals[0])
    for later in seals[: seals.index(last)]:
        assert later.carried
        then = earlier_policy(then or policy, later.carried)
    return Epoch(then, last) if then else None


def _sealed_policy(policy: Policy, seal: Seal) -> Policy | None:
    if seal.epoch == policy.epoch and not changed_settings(seal, policy.rules):
        return policy
    rules = sealed_settings(seal, policy.rules)
    return structs.replace(policy, epoch=seal.epoch, rules=rules) if rules else None
