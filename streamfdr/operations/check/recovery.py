"""Recovers a partition as a worker would, without joining the group or saving anything."""

from collections.abc import Mapping
from dataclasses import replace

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
from streamfdr.recovery.load import StartingState
from streamfdr.recovery.plan import Plan, Recovery
from streamfdr.recovery.ports import Bounds, Committed, Topic
from streamfdr.recovery.route import Leg, Route
from streamfdr.worker.schema_wait import require_schemas

LONGEST_REPLAY = 1_000_000  # offsets; a partition that needs a longer replay is not checked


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
    deployment: Deployment, index: int, longest: float = LONGEST_REPLAY
) -> tuple[Plan, Pipeline, int]:
    """A worker's plan, a pipeline in the state that it would reach, and the next offset for that.

    Raises the `Hold` that a worker would run into, if any.
    """
    policy = deployment.policy
    key = deployment.key(index, policy.epoch)
    plan = Recovery(policy, _Metadata(deployment), deployment.servers.store, key).plan()
    if plan.successor and plan.only_closes:
        new, first = Partition(policy, index, plan.successor.shards), plan.successor.offset
        if plan.later:  # the epoch that ends is the last, wherever its replay would begin
            plan = replace(plan, goal=plan.later[-1].seal, later=[])
        return plan, deployment.pipeline(new), first

    assert plan.goal
    if (plan.later[-1].seal if plan.later else plan.goal).offset - plan.position > longest:
        raise Unavailable(f"A worker will have to recompute it from offset {plan.position}.")
    pipeline = _replay(deployment, plan)
    while plan.later:
        plan = complete(plan.carry())
        pipeline = _replay(deployment, plan)
    if plan.successor:
        pipeline.switch_to(complete(carry(pipeline.partition, policy, plan.successor)))
    reached = plan.successor or plan.goal
    assert reached
    return plan, pipeline, reached.offset


def _replay(deployment: Deployment, plan: Plan) -> Pipeline:
    goal = plan.goal
    assert goal and plan.snapshots
    pipeline = deployment.pipeline(plan.snapshots.partition)

    def step(records: Records) -> list[Hold]:
        require_schemas(pipeline, records, replaying=True)
        stop = pipeline.advance(records)
        return [holds.over_limit(stop)] if stop else []

    try:
        policy, index = pipeline.partition.policy, pipeline.partition.index
        route = Route(StartingState(policy, index, goal), (Leg(policy, plan.position, goal),))
        for hold in follow(deployment, route, pipeline, step):
            raise hold
    except SealMismatch:
        raise holds.seal_mismatch(goal) from None
    return pipeline
