"""Recovers a partition as a worker would, without joining the group or saving anything."""

from collections.abc import Mapping

from msgspec import structs

from streamfdr.codec.records import Records
from streamfdr.engine.carry.state import carry
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.slices import complete
from streamfdr.errors import Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.recompute import SealMismatch, follow
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery import holds
from streamfdr.recovery.holds import Hold
from streamfdr.recovery.plan import Plan, Recovery
from streamfdr.recovery.ports import Bounds, Committed, Topic
from streamfdr.worker.schema_wait import require_schemas

MOST_RECOMPUTED = 1_000_000  # offsets; a partition that needs more is not checked


class _Metadata:
    """The `InputMetadata` that recovery needs, read without joining the group."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment

    def committed(self, partition: int) -> Committed | None:
        return self._deployment.group.stable_offsets([partition]).get(partition)

    def all_committed(self) -> Mapping[int, Committed]:
        deployment = self._deployment
        return deployment.servers.admin.committed(deployment.group.name, deployment.policy.input)

    def topic(self) -> Topic:
        return self._deployment.topic

    def bounds(self, partition: int) -> Bounds:
        return self._deployment.bounds(partition)

    def answered(self) -> set[int]:
        return self._deployment.output_tail.answered()


def recover(
    deployment: Deployment, index: int, longest: float = MOST_RECOMPUTED, first: int | None = None
) -> tuple[Plan, Pipeline, int]:
    """A worker's plan, a pipeline in the state that it would reach, and the next offset for that.

    Raises the `Hold` that a worker would run into, if any. A new epoch begins at `first` if that
    is given, and otherwise where a worker would begin it.
    """
    policy = deployment.policy
    key = deployment.key(index, policy.epoch)
    plan = Recovery(policy, _Metadata(deployment), deployment.servers.store, key).plan()
    if plan.successor and first is not None:
        plan.successor = structs.replace(plan.successor, first=first, offset=first)
    if plan.successor and plan.only_closes:
        new = Partition(policy, index, plan.successor.shards)
        return plan, deployment.pipeline(new), plan.successor.offset

    route = plan.route
    assert route
    if route.goal.offset - route.start.seal.offset > longest:
        raise Unavailable(
            f"A worker will have to recompute it from offset {route.start.seal.offset}."
        )
    pipeline = deployment.pipeline(route.start.take().partition)

    def step(records: Records) -> list[Hold]:
        require_schemas(pipeline, records, recomputing=True)
        stop = pipeline.advance(records)
        return [holds.over_limit(stop)] if stop else []

    try:
        for hold in follow(deployment, route, pipeline, step):
            raise hold
    except SealMismatch as error:
        raise holds.seal_mismatch(error.seal) from None
    if plan.successor:
        pipeline.switch_to(complete(carry(pipeline.partition, policy, plan.successor)))
    return plan, pipeline, (plan.successor or route.goal).offset
