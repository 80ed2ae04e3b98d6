"""What the seals, Redis and an export show of a policy's earlier epochs."""

from contextlib import suppress
from itertools import chain

from streamfdr.config.settings import Policy
from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.state.seal import Carried, Seal
from streamfdr.errors import StreamfdrError, Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.recompute import CannotRecompute, route_to_check
from streamfdr.operations.state.export import Export
from streamfdr.recovery.route import Route
from streamfdr.recovery.settings import Epoch, find_epoch


def recall_epoch(
    deployment: Deployment,
    index: int,
    number: int,
    latest: Seal | None,
    export: Export | None = None,
) -> Epoch | None:
    """`find_epoch`, for a command. Redis need not answer if the export or the seal will do."""
    headers, failure = [export.headers.get(index) if export else None], None
    try:
        if deployment.servers.settings.redis:
            headers.insert(0, deployment.servers.header(deployment.key(index, number)))
    except Unavailable as error:
        failure = error
    ours = (x for x in headers if x and x.seal.is_of(deployment.topic.id))
    found = find_epoch(deployment.policy, number, latest, *ours)
    if failure and not found:
        raise failure
    return found


def route_through(
    deployment: Deployment, index: int, number: int, latest: Seal | None, export: Export | None
) -> Route:
    """The route to the last seal that is known of an epoch, under that epoch's own settings."""
    epoch = recall_epoch(deployment, index, number, latest, export)
    if epoch is None:
        raise CannotRecompute(
            f"Neither Redis nor the seal has epoch {number}, so its settings are unknown. "
            "`streamfdr state list` shows the epochs. If its state was deleted, pass --from with "
            "an export of that epoch."
        )
    # An export hides the tests before it, so start from it only if their input is gone.
    whole = deployment.bounds(index).low <= epoch.seal.first
    then = Deployment(deployment.servers, epoch.policy)
    return route_to_check(then, index, epoch.seal, None if whole else export)


def policy_in(deployment: Deployment, number: int) -> Policy | None:
    """The policy as it was in an epoch, or None if no server that we can reach shows that."""
    with suppress(StreamfdrError):  # a reader of the output may have no rights on either
        seals = deployment.seals().values()
        sealed = (find_epoch(deployment.policy, number, seal) for seal in seals)
        saved = (recall_epoch(deployment, i, number, None) for i in deployment.partitions(()))
        return next((epoch.policy for epoch in chain(sealed, saved) if epoch), None)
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
