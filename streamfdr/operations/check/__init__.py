"""`check`: finds whatever would stop a worker, and says what a config would do if it ran."""

from collections.abc import Iterator
from contextlib import closing

from streamfdr.adapters.kafka.fencing import require_fencing
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.operations.check.changes import Changes
from streamfdr.operations.check.findings import Finding, finding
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
from streamfdr.operations.trial_recovery import recover
from streamfdr.recovery import holds
from streamfdr.recovery.holds import Hold
from streamfdr.worker import preflight


def check(deployments: list[Deployment], new_topics: NewTopics | None) -> Iterator[Finding]:
    """Check the config, Redis, Kafka and each policy. With `new_topics`, create missing ones."""
    servers = deployments[0].servers
    refused = set()
    for deployment in deployments:
        policy = deployment.policy
        for problem in preflight.policy_problems(policy):
            refused.add(policy.name)
            yield finding("config", "policy_refused", policy=policy.name, error=problem)
    if not refused:
        yield finding("config", "config_ok", policies=[one.policy.name for one in deployments])

    redis = list(check_redis(servers))
    yield from redis
    registry = list(check_registry(deployments))
    yield from registry
    try:
        yield finding("kafka", "kafka_ok", id=servers.cluster, at=servers.admin.clients.brokers)
    except Unavailable as error:
        yield finding("kafka", "error", error=str(error))
        return

    runnable = [one for one in deployments if one.policy.name not in refused]
    if new_topics:
        yield from create_topics(servers.admin, [one.policy for one in runnable], new_topics)
    for deployment in runnable:
        try:
            is_json = deployment.policy.rules.format == "json"
            readable = is_json or registry[0].kind != "error"
            yield from _policy(deployment, can_recover=readable and redis[0].kind != "error")
        except Unavailable as error:
            yield finding(deployment.policy.name, "error", error=str(error))


def _policy(deployment: Deployment, can_recover: bool) -> Iterator[Finding]:
    policy, admin = deployment.policy, deployment.servers.admin
    problems = list(missing_rights(deployment))
    if not problems:
        group = deployment.group.name
        require_fencing(admin, group, policy.input)
        yield finding(policy.name, "group_ok", group=group)
        problems = list(preflight.topic_problems(policy, admin))
    for problem in problems:
        yield finding(policy.name, "error", error=problem)
    if not problems:
        yield finding(policy.name, "topics_ok", policy=policy, size=deployment.topic.partitions)
        yield from durability_warnings(admin, policy)
        yield from restoring_warnings(admin, policy)
        if can_recover:
            yield from _partitions(deployment)


def _partitions(deployment: Deployment) -> Iterator[Finding]:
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
                yield finding(name, "partition_held", index=index, reason=reason, error=str(hold))
            except Unavailable as error:
                yield finding(name, "partition_unchecked", index=index, error=str(error))
    if ready:
        yield finding(name, "partitions_ok", partitions=ready)
    yield from changes.results()
    yield from sample.results()
