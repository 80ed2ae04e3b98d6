"""`check`: finds whatever would stop a worker, and says what a config would do if it ran."""

from collections.abc import Iterator

from streamfdr.adapters.kafka.fencing import require_fencing
from streamfdr.errors import Unavailable
from streamfdr.operations.check.partitions import check_partitions
from streamfdr.operations.check.redis import check_redis
from streamfdr.operations.check.registry import check_registry
from streamfdr.operations.check.results import CheckResult, counted
from streamfdr.operations.check.topics import create_topics, durability_warnings, missing_rights
from streamfdr.operations.deployment import Deployment
from streamfdr.worker import preflight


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

    redis = list(check_redis(servers))
    yield from redis
    registry = list(check_registry(deployments))
    yield from registry
    try:
        yield CheckResult(
            "ok", "kafka", f"Cluster {servers.cluster} at {servers.admin.clients.brokers}."
        )
    except Unavailable as error:
        yield CheckResult("failed", "kafka", str(error))
        return

    runnable = [one for one in deployments if one.policy.name not in refused]
    if create_with:
        yield from create_topics(servers.admin, [one.policy for one in runnable], create_with)
    for deployment in runnable:
        try:
            is_json = deployment.policy.rules.format == "json"
            readable = is_json or registry[0].status == "ok"
            yield from _policy(deployment, can_recover=readable and redis[0].status == "ok")
        except Unavailable as error:
            yield CheckResult("failed", deployment.policy.name, str(error))


def _policy(deployment: Deployment, can_recover: bool) -> Iterator[CheckResult]:
    policy, admin = deployment.policy, deployment.servers.admin
    problems = list(missing_rights(deployment))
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
        size = counted(deployment.topic.partitions, "partition")
        topics = f"{policy.input!r} ({size}), {policy.output!r}"
        yield CheckResult("ok", policy.name, f"{topics} and {policy.dead_letter!r} are usable.")
        for warning in durability_warnings(admin, policy):
            yield CheckResult("warning", policy.name, warning)
        if can_recover:
            yield from check_partitions(deployment)
