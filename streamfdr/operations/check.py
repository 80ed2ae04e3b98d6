"""`check`: finds whatever would stop a worker from starting, or hold one of its partitions."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from streamfdr.adapters.kafka import setup
from streamfdr.adapters.kafka.admin import Admin, MissingTopic
from streamfdr.adapters.kafka.fencing import require_fencing
from streamfdr.adapters.redis import RedisStore
from streamfdr.codec.pipeline import Pipeline
from streamfdr.codec.records import Records
from streamfdr.config.checks import unsplittable
from streamfdr.config.settings import Policy
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.operations import grants
from streamfdr.operations.deployment import Deployment, Servers
from streamfdr.operations.recompute import SealMismatch, replay_to_seal
from streamfdr.worker import holds, preflight
from streamfdr.worker.holds import Hold
from streamfdr.worker.ports import Bounds, Committed, Topic
from streamfdr.worker.recovery import Plan, Recovery

LONGEST_REPLAY = 1_000_000  # offsets; a partition that needs a longer replay is not checked


class CheckResult(NamedTuple):
    """The outcome of one check, which the command prints as one line."""

    status: Literal["ok", "warning", "failed"]
    subject: str
    message: str


def check(deployments: list[Deployment], create_with: int | None) -> Iterator[CheckResult]:
    """Check the config, Redis, Kafka and each policy.

    If `create_with` is given, missing topics are created with up to that many partitions.
    """
    servers = deployments[0].servers
    refused = set()
    for deployment in deployments:
        policy = deployment.policy
        for problem in preflight.policy_problems(policy):
            refused.add(policy.name)
            yield CheckResult("failed", "config", f"Policy {policy.name!r}: {problem}")
    if not refused:
        names = ", ".join(deployment.policy.name for deployment in deployments)
        yield CheckResult("ok", "config", f"Policies: {names}.")

    redis = list(_redis(servers))
    yield from redis
    try:
        yield CheckResult(
            "ok", "kafka", f"Cluster {servers.cluster} at {servers.admin.clients.brokers}."
        )
    except Unavailable as error:
        yield CheckResult("failed", "kafka", str(error))
        return

    runnable = [one for one in deployments if one.policy.name not in refused]
    if create_with:
        yield from _create_topics(servers.admin, [one.policy for one in runnable], create_with)
    for deployment in runnable:
        try:
            yield from _policy(deployment, with_redis=redis[0].status == "ok")
        except Unavailable as error:
            yield CheckResult("failed", deployment.policy.name, str(error))


def _redis(servers: Servers) -> Iterator[CheckResult]:
    try:
        store = servers.store
        store.try_write(servers.settings.group)
    except Unavailable as error:
        yield CheckResult("failed", "redis", str(error))
        return
    yield CheckResult("ok", "redis", f"{store.address} accepts writes and scripts.")
    for warning in sorted(_redis_warnings(store)):
        yield CheckResult("warning", "redis", warning)


def _redis_warnings(store: RedisStore) -> set[str]:
    why = "Once retention passes an epoch's first offset, Redis has the only copy of its state."
    configs = store.server_configs("appendonly", "save", "maxmemory-policy")
    if configs is None:
        return {
            "It refuses CONFIG, as managed services do. Check that it persists "
            f"its data, and has no allkeys-* eviction policy. {why}"
        }
    warnings = set()
    for config in configs:
        if config.get("appendonly") != "yes" and not config.get("save"):
            warnings.add(f"It has no persistence: set `appendonly yes`. {why}")
        if (eviction := config.get("maxmemory-policy", "")).startswith("allkeys-"):
            warnings.add(
                f"Under {eviction} it may evict state: set `maxmemory-policy noeviction`. {why}"
            )
    return warnings


def _create_topics(admin: Admin, policies: list[Policy], partitions: int) -> Iterator[CheckResult]:
    counts: dict[str, int] = {}
    configs: dict[str, dict[str, str]] = {}
    for policy in policies:
        rules = policy.rules
        for name in (policy.input, policy.output, policy.dead_letter):
            counts.setdefault(name, 1 if name == policy.dead_letter else partitions)
            configs.setdefault(name, {"cleanup.policy": "delete"})
            if name != policy.input:
                configs[name]["max.message.bytes"] = "1048588"  # Kafka's own default
        if rules.expire_after or rules.max_wait or rules.forget_after:
            configs[policy.input]["message.timestamp.type"] = "LogAppendTime"
        if rules.family != "key":
            most = 1 if unsplittable(rules) else rules.shards or partitions
            counts[policy.input] = min(counts[policy.input], most)
    for name, count in counts.items():
        try:
            try:
                admin.topic(name)
            except MissingTopic:
                setup.create_topic(admin, name, count, configs[name])
                yield CheckResult(
                    "ok", "kafka", f"Created {name!r} with {_count_partitions(count)}."
                )
        except Unavailable as error:
            yield CheckResult("failed", "kafka", str(error))


def _policy(deployment: Deployment, with_redis: bool) -> Iterator[CheckResult]:
    policy, admin = deployment.policy, deployment.servers.admin
    problems = list(_missing_rights(deployment))
    if not problems:
        group = deployment.group.name
        require_fencing(admin, group, policy.input)
        yield CheckResult(
            "ok", policy.name, f"The group {group!r} and its transactions can be used."
        )
        problems = list(preflight.topic_problems(policy, admin))
    for problem in problems:
        yield CheckResult("failed", policy.name, problem)
    if not problems:
        size = _count_partitions(deployment.topic.partitions)
        topics = f"{policy.input!r} ({size}), {policy.output!r}"
        yield CheckResult("ok", policy.name, f"{topics} and {policy.dead_letter!r} are usable.")
        if with_redis:
            yield from _holds(deployment)


def _missing_rights(deployment: Deployment) -> Iterator[str]:
    admin = deployment.servers.admin
    for grant in grants.for_worker(deployment.policy, deployment.group.name):
        if grant.kind == "topic":
            try:
                granted = setup.topic_rights(admin, grant.name)
            except MissingTopic as error:
                yield str(error)
                continue
            if granted is not None and (lacking := [r for r in grant.rights if r not in granted]):
                yield grant.missing_message(lacking)
        elif grant.kind == "group":
            if not deployment.group.may_commit():
                yield grant.missing_message(grant.rights)
        elif not setup.may_transact(admin, grant.name):
            yield grant.missing_message(grant.rights)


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


def _holds(deployment: Deployment) -> Iterator[CheckResult]:
    """Try each partition's recovery as a worker would, and report those that would be held."""
    policy, metadata = deployment.policy, _Metadata(deployment)
    ready = new = 0
    for index in deployment.partitions(()):
        key = deployment.key(index, policy.epoch)
        try:
            plan = Recovery(policy, metadata, deployment.servers.store, key).plan()
            _replay(deployment, index, plan)
            ready += 1
            new += plan.goal is None
        except (Hold, NewerFormat) as hold:
            reason = holds.from_error(hold).reason
            yield CheckResult(
                "failed", policy.name, f"Partition {index} is held ({reason}). {hold}"
            )
        except Unavailable as error:
            yield CheckResult("warning", policy.name, f"Partition {index} was not checked. {error}")
    if ready:
        yield CheckResult("ok", policy.name, f"{_count_partitions(ready)} can be decided.")
    if new == deployment.topic.partitions and _has_output(deployment):
        yield CheckResult(
            "warning",
            policy.name,
            f"It has no offsets and no state, so it will begin a new stream; yet {policy.output!r} "
            "has been written to. If that was this policy, a worker would answer its tests again: "
            "first run `streamfdr state rebuild`, after `state import` if you have an export.",
        )


def _has_output(deployment: Deployment) -> bool:
    admin, output = deployment.servers.admin, deployment.policy.output
    return any(admin.bounds(output, i).high for i in range(admin.topic(output).partitions))


def _replay(deployment: Deployment, index: int, plan: Plan) -> None:
    """Replay a recovery plan, and raise the `Hold` that a worker would run into, if any."""
    goal = plan.goal
    if plan.successor or not (goal and plan.snapshots):
        return
    pipeline = Pipeline(plan.snapshots.partition)
    if goal.offset - plan.position > LONGEST_REPLAY:
        raise Unavailable(f"A worker will have to recompute it from offset {plan.position}.")

    def step(records: Records) -> list[Hold]:
        stop = pipeline.step(records).stop
        return [holds.over_limit(stop)] if stop else []

    try:
        for hold in replay_to_seal(deployment, pipeline.partition, plan.position, goal, step):
            raise hold
    except SealMismatch:
        raise holds.seal_mismatch(goal) from None
    # A partition that is at one of its limits would be held by the next record.
    high = deployment.bounds(index).high
    for records in deployment.records(index, goal.offset, min(goal.offset + 1, high)):
        for hold in step(records):
            raise hold


def _count_partitions(count: int) -> str:
    return f"{count} partition{'' if count == 1 else 's'}"
