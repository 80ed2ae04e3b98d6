"""Creates a policy's topics, and checks its access rights and whether Kafka could lose records."""

from collections.abc import Iterator
from typing import NamedTuple

from streamfdr.adapters.kafka import setup
from streamfdr.adapters.kafka.admin import Admin
from streamfdr.config.checks import unsplittable
from streamfdr.config.settings import Policy
from streamfdr.errors import MissingTopic, Unavailable
from streamfdr.operations import grants
from streamfdr.operations.check.findings import FOREVER, Finding, finding
from streamfdr.operations.deployment import Deployment


class NewTopics(NamedTuple):
    """How to create the topics that are missing."""

    partitions: int  # at most
    retention: int  # in milliseconds, or FOREVER


def create_topics(admin: Admin, policies: list[Policy], new: NewTopics) -> Iterator[Finding]:
    partitions, retention = new
    counts: dict[str, int] = {}
    configs: dict[str, dict[str, str]] = {}
    for policy in policies:
        rules = policy.rules
        for name in (policy.input, policy.output, policy.dead_letter):
            counts.setdefault(name, 1 if name == policy.dead_letter else partitions)
            configs.setdefault(name, {"cleanup.policy": "delete", "retention.ms": str(retention)})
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
                yield finding("kafka", "topic_created", topic=name, size=count, kept=retention)
        except Unavailable as error:
            yield finding("kafka", "error", error=str(error))


def missing_rights(deployment: Deployment) -> Iterator[str]:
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


def restoring_warnings(admin: Admin, policy: Policy) -> Iterator[Finding]:
    """What would stand in the way once state is lost."""
    retention = int(admin.topic_config(policy.input).get("retention.ms", FOREVER))
    if 0 <= retention < (policy.rules.expire_after or 0):
        yield finding(policy.name, "short_retention", policy=policy, kept=retention)
    granted = setup.topic_rights(admin, policy.output)
    if granted is not None and "Read" not in granted:
        yield finding(policy.name, "output_not_readable", output=policy.output)


def durability_warnings(admin: Admin, policy: Policy) -> Iterator[Finding]:
    """The settings under which one broker's failure can take back records that were committed."""
    names = policy.input, policy.output, policy.dead_letter
    if single := [name for name in names if setup.fewest_replicas(admin, name) == 1]:
        yield finding(policy.name, "one_replica", topics=single)
    setting = "unclean.leader.election.enable"
    if unclean := [name for name in names if admin.topic_config(name).get(setting) == "true"]:
        yield finding(policy.name, "unclean_election", topics=unclean)
