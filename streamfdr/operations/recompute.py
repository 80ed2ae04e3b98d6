"""Recomputes a partition from its input without writing anything, and checks it against a seal."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal, TypeVar

from msgspec import structs

from streamfdr.codec.records import Records
from streamfdr.config.settings import Policy
from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.carry.state import carry
from streamfdr.engine.partition import warm_up
from streamfdr.engine.state.restoring import how_to_restore
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.engine.state.slices import Sliced, complete
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.state.export import Export
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.load import Saved, StartingState, from_fields
from streamfdr.recovery.route import NoRoute, Route, Router

T = TypeVar("T")
_MANY_RECORDS = 50_000  # plain Python would take longer over them than loading compiled code does


class CannotRecompute(StreamfdrError):
    """A partition's answers cannot be recomputed."""


class SealMismatch(StreamfdrError):
    """Recomputing gave a different checksum, or count of open tests, from that of `seal`."""

    def __init__(self, seal: Seal) -> None:
        super().__init__(
            f"The input of epoch {seal.epoch}, up to offset {seal.offset}, no longer gives the "
            "answers that were committed."
        )
        self.seal = seal


def follow(
    deployment: Deployment, route: Route, pipeline: Pipeline, step: Callable[[Records], Iterable[T]]
) -> Iterator[T]:
    """Take `pipeline`, which is in the route's starting state, to the end of the route.

    `step` must pass each chunk of records through `pipeline`. Whatever it returns is yielded.
    The iteration ends with `SealMismatch` if a leg does not give the state that was committed.
    """
    if route.goal.offset - route.start.seal.offset > _MANY_RECORDS:
        warm_up(pipeline.partition.policy)
    for number, leg in enumerate(route.legs):
        if number:
            policy = structs.replace(leg.policy, limits=pipeline.partition.policy.limits)
            pipeline.switch_to(complete(carry(pipeline.partition, policy, leg.seal)))
        pipeline.partition.follow(leg.seal)
        for records in deployment.records(route.start.index, leg.first, leg.seal.offset):
            yield from step(records)
        if not pipeline.partition.matches(leg.seal):
            raise SealMismatch(leg.seal)


def end_of(deployment: Deployment, route: Route) -> Pipeline:
    """A pipeline that has followed the route. Raises `CannotRecompute`."""
    pipeline = deployment.pipeline(route.start.partition())
    try:
        list(follow(deployment, route, pipeline, lambda records: [pipeline.advance(records)]))
    except SealMismatch as error:
        raise CannotRecompute(f"{error} Use an export from that offset or later.") from None
    return pipeline


def from_leg(deployment: Deployment, route: Route, number: int) -> Route:
    """The rest of a route, starting from the first state of one of its legs."""
    if not (done := route.legs[:number]):
        return route
    policy, first, seal = route.legs[number]
    old = end_of(deployment, Route(route.start, done)).partition
    partition = complete(carry(old, policy, seal))
    begun = partition.seal_at(first, seal)
    start = StartingState(policy, partition.index, begun, dict(Snapshots(partition).whole(begun)))
    return Route(start, route.legs[number:])


def route_to_check(
    deployment: Deployment, index: int, seal: Seal | None, export: Export | None
) -> Route:
    """The route on which `audit` and `explain` reach `seal`. Raises `CannotRecompute`.

    It starts from the export's state if that has the partition, and otherwise as early as it can.
    """
    policy = deployment.policy
    if seal is None:
        raise CannotRecompute(
            f"The group {deployment.group.name!r} has no seal for it. Check --group; if the "
            "offsets were lost, run `streamfdr state rebuild`."
        )
    if seal.epoch != policy.epoch:
        raise CannotRecompute(
            f"It is in epoch {seal.epoch}, and the config has epoch {policy.epoch}. "
            "Use the config that decided it."
        )
    if changes := changed_settings(seal, policy.rules):
        raise CannotRecompute(
            f"It was decided under other settings: {'; '.join(changes)}. "
            f"{how_to_restore(seal, policy.rules)}"
        )

    exported = None
    if export and index in export.headers:
        exported = from_fields(export.fields(index), index, policy).require()
        if not any(map(exported.precedes, lineage(seal))):
            raise CannotRecompute(
                f"The export (epoch {exported.seal.epoch}, offset {exported.seal.offset}) is not "
                f"an earlier state of the seal (epoch {seal.epoch}, offset {seal.offset}). Use one "
                "from this topic and epoch."
            )
    route = route_to(deployment, index, policy, seal, "earliest", exported)
    if seal.offset > (high := deployment.bounds(index).high):
        raise CannotRecompute(
            f"It was decided up to offset {seal.offset}, but its input now ends at {high}: the "
            "broker has lost records."
        )
    # Where a new epoch read some records again, their two sets of results cannot be told apart.
    legs = route.legs
    rereading = (i for i in range(1, len(legs)) if legs[i].first < legs[i - 1].seal.offset)
    return from_leg(deployment, route, max(rereading, default=0))


def route_to(
    deployment: Deployment,
    index: int,
    policy: Policy,
    seal: Seal,
    prefer: Literal["earliest", "latest"],
    given: StartingState | None = None,
) -> Route:
    """`Router.to`, for a command. Raises `CannotRecompute`."""

    def load(last: Seal) -> Sliced[Saved]:
        yield from ()
        named = deployment.servers.settings.redis
        return deployment.load(deployment.key(index, last.epoch)) if named else Saved()

    low = deployment.bounds(index).low
    try:
        return complete(Router(index, low, prefer, load).to(policy, seal, given))
    except NoRoute as error:
        if error.deleted is not None:
            raise CannotRecompute(
                f"Retention has deleted its input from offset {error.deleted} to {low - 1}, which "
                "every later threshold depends on. Pass --from with an export from offset "
                f"{low} or later."
            ) from None
        raise CannotRecompute(
            f"Epoch {seal.epoch} carried from earlier ones, of which Redis has no state, and the "
            "seal had no room for all that is needed to compute them again. Pass --from with an "
            f"export of epoch {error.epoch} or later."
        ) from None
