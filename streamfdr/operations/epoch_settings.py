"""The settings that an epoch ran under, which the config may no longer have."""

from contextlib import suppress

from streamfdr.config.settings import Policy
from streamfdr.engine.carry.lineage import earlier_policy, lineage
from streamfdr.engine.state.seal import Carried, Seal, changed_settings
from streamfdr.engine.state.snapshot import Header
from streamfdr.errors import StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.recompute import CannotRecompute, StartingState, starting_state
from streamfdr.operations.state.export import Export


def _saved_header(
    deployment: Deployment, index: int, epoch: int, export: Export | None
) -> Header | None:
    """The header of a partition's latest state in an epoch, from Redis or an export."""
    headers = [export.headers.get(index) if export else None]
    if deployment.servers.settings.redis or not export:
        headers.append(deployment.servers.header(deployment.key(index, epoch)))
    ours = epoch, deployment.topic.id
    found = [x for x in headers if x and (x.seal.epoch, x.seal.topic_id) == ours]
    return max(found, key=lambda header: header.seal.offset, default=None)


def recall_epoch(
    deployment: Deployment, index: int, epoch: int, export: Export | None
) -> tuple[StartingState, Seal]:
    """Where to recompute an epoch from, under its own settings, and the last seal saved in it."""
    header = _saved_header(deployment, index, epoch, export)
    if header is None:
        raise CannotRecompute(
            f"Redis has no state of epoch {epoch}, so its settings are unknown. `streamfdr state "
            "list` shows the epochs. If it was deleted, pass --from with an export of that epoch."
        )
    then = Deployment(deployment.servers, header.apply_to(deployment.policy))
    # An export hides the tests before it, so start from it only if their input is gone.
    whole = deployment.bounds(index).low <= header.seal.first
    return starting_state(then, index, header.seal, None if whole else export), header.seal


def policy_in(deployment: Deployment, epoch: int) -> Policy | None:
    """The policy as it was in an epoch, or None if no server that we can reach shows that.

    The config alone is not believed, since it may have been edited after the answers were written.
    """
    policy = deployment.policy
    try:
        seals = [seal for seal in deployment.seals().values() if seal.epoch == epoch]
        if seals and epoch == policy.epoch and not changed_settings(seals[0], policy.rules):
            return policy
        for seal in deployment.seals().values():
            for each in lineage(seal):
                before = earlier_policy(policy, each.carried) if each.carried else None
                if before and before.epoch == epoch:
                    return before
        for index in range(deployment.topic.partitions):
            if header := _saved_header(deployment, index, epoch, None):
                return header.apply_to(policy)
    except StreamfdrError:  # a reader of the output may have no rights on the group or on Redis
        pass
    return None


def carries(deployment: Deployment) -> dict[int, Carried]:
    """What each epoch carried, as far as the seals and Redis show."""
    seals: list[Seal] = []
    with suppress(StreamfdrError):  # a reader of the output may have no rights on either
        seals += deployment.seals().values()
    with suppress(StreamfdrError):
        keys = (k for k in deployment.saved_keys() if k == deployment.key(k.partition, k.epoch))
        seals += [header.seal for key in keys if (header := deployment.servers.header(key))]
    return {x.epoch: x.carried for seal in seals for x in lineage(seal) if x.carried}


def carried_into(deployment: Deployment, epoch: int) -> int:
    """The last epoch that `epoch`'s open tests were carried to, or else `epoch` itself."""
    for later, carried in sorted(carries(deployment).items()):
        if carried.epoch == epoch:
            epoch = later
    return epoch


def shared_guarantees(deployment: Deployment) -> dict[int, int]:
    """For each epoch that carried its wealth, the first of those that share its guarantee."""
    first: dict[int, int] = {}
    for epoch, carried in sorted(carries(deployment).items()):
        if carried.wealth:
            first[epoch] = first.get(carried.epoch, carried.epoch)
    return first
