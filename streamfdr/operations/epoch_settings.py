"""The settings that an epoch ran under, which the config may no longer have."""

from streamfdr.config.settings import Policy
from streamfdr.engine.state.seal import Seal, changed_settings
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
        for index in range(deployment.topic.partitions):
            if header := _saved_header(deployment, index, epoch, None):
                return header.apply_to(policy)
    except StreamfdrError:  # a reader of the output may have no rights on the group or on Redis
        pass
    return None
