"""`check`: finds whatever would stop a worker, and says what a config would do if it ran."""

from collections.abc import Iterator
from contextlib import closing

from streamfdr.adapters.kafka.fencing import require_fencing
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.operations.check.changes import Change, Changes
from streamfdr.operations.check.recovery import recover
from streamfdr.operations.check.results import CheckResult, Result, counted
from streamfdr.operations.check.sample import Sample
from streamfdr.operations.check.servers import check_redis, check_registry
from streamfdr.operations.check.topics import (
    NewTopics,
    create_topics,
    durability_warnings,
    missing_rights,
    restoring_warnings,
)
from streamfdr.operations.deployment import Deployment
from streamfdr.recovery import holds
from streamfdr.recovery.holds import Hold
from streamfdr.worker import preflight


def check(deployments: list[Deployment], new_topics: NewTopics | None) -> Iterator[Result | Change]:
    """Check the config, Redis, Kafka and each policy. With `new_topics`, create missing ones."""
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
    if new_topics:
        yield from create_topics(servers.admin, [one.policy for one in runnable], new_topics)
    for deployment in runnable:
        try:
            is_json = deployment.policy.rules.format == "json"
            readable = is_json or registry[0].status == "ok"
            yield from _policy(deployment, can_recover=readable and redis[0].status == "ok")
        except Unavailable as error:
            yield CheckResult("failed", deployment.policy.name, str(error))


def _policy(deployment: Deployment, can_recover: bool) -> Iterator[Result | Change]:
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
        yield from restoring_warnings(admin, policy)
        if can_recover:
            yield from _partitions(deployment)


def _partitions(deployment: Deployment) -> Iterator[CheckResult | Change]:
    """Only one partition's state is in memory at a time."""
    name, changes, ready = deployment.policy.name, Changes(deployment), 0
    with closing(Sample(deployment)) as sample:
        sample.try_newest()
        for index in deployment.partitions(()):
            try:
                plan, pipeline, position = recover(deployment, index)
                sample.try_waiting(pipeline, position, resumes=plan.successor is None)
                if plan.seal and plan.successor:
                    sample.try_last_read(index, plan.seal)
                changes.add(index, plan)
                ready += 1
            except (Hold, NewerFormat) as hold:
                reason = holds.from_error(hold).reason
                changes.add_held()
                yield CheckResult("failed", name, f"Partition {index} is held ({reason}). {hold}")
            except Unavailable as error:
                yield CheckResult("warning", name, f"Partition {index} was not checked. {error}")
    if ready:
        yield CheckResult("ok", name, f"{counted(ready, 'partition')} can be decided.")
    yield from changes.results()
    yield from sample.results()
