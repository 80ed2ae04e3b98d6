"""The access rights that a policy needs on Kafka, as ACLs or as an IAM policy for Amazon MSK."""

import re
import shlex
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError

_CLUSTER_ARN = re.compile(r"(arn:aws[a-z-]*:kafka:[a-z0-9-]+:[0-9]{12}):cluster/([\w-]+/[\w*-]+)")

# Unlike an ACL, no action implies the right to describe.
_ACTIONS = {
    ("topic", "Read"): ("DescribeTopic", "ReadData"),
    ("topic", "Write"): ("DescribeTopic", "WriteData"),
    ("topic", "DescribeConfigs"): ("DescribeTopicDynamicConfiguration",),
    ("group", "Read"): ("DescribeGroup", "AlterGroup"),
    ("transactional-id", "Write"): ("DescribeTransactionalId", "AlterTransactionalId"),
}


class Grant(NamedTuple):
    """The rights that are needed on one Kafka resource."""

    kind: Literal["topic", "group", "transactional-id"]
    name: str  # for a transactional id, the prefix
    rights: tuple[str, ...]

    def command(self) -> str:
        """The shell command that grants them."""
        words = [word for right in self.rights for word in ("--operation", right)]
        words += [f"--{self.kind}", self.name]
        if self.kind == "transactional-id":
            words += ["--resource-pattern-type", "prefixed"]
        return (
            'kafka-acls.sh --bootstrap-server "$BROKERS" --add --allow-principal "$PRINCIPAL" '
            + shlex.join(words)
        )

    def missing_message(self, rights: Iterable[str]) -> str:
        what = {
            "topic": "the topic",
            "group": "the group",
            "transactional-id": "the transactional ids that start with",
        }[self.kind]
        return (
            f"This user lacks {' and '.join(rights)} on {what} {self.name!r}. "
            "`streamfdr check --acls` prints the grants."
        )


def for_worker(policy: Policy, group: str) -> list[Grant]:
    """The grants that a worker needs. In Kafka, Read and Write each imply Describe."""
    ticks = ("Write",) if policy.ticks else ()
    return [
        Grant("topic", policy.input, ("Read", *ticks, "DescribeConfigs")),
        Grant("topic", policy.output, ("Write", "DescribeConfigs")),
        Grant("topic", policy.dead_letter, ("Write", "DescribeConfigs")),
        Grant("group", group, ("Read",)),
        Grant("transactional-id", f"{group}.", ("Write",)),
    ]


def for_earlier_answers(policy: Policy) -> Grant:
    """A worker runs without it, but then cannot tell a new stream from one that lost its state."""
    return Grant("topic", policy.output, ("Read",))


def for_operator(policy: Policy) -> list[Grant]:
    """The grants that `audit` and `state rebuild` need in addition to `for_worker`'s."""
    return [Grant("topic", name, ("Read",)) for name in (policy.output, policy.dead_letter)]


def iam_policy(cluster_arn: str, policies: Iterable[Policy], group: str) -> dict[str, Any]:
    """`group` is the setting of that name. Each statement's `Sid` says who needs it."""
    if not (arn := _CLUSTER_ARN.fullmatch(cluster_arn)):
        raise ConfigError(
            "--iam-policy needs the cluster's ARN, as `aws kafka list-clusters-v2` prints it: "
            "arn:aws:kafka:REGION:ACCOUNT:cluster/NAME/UUID."
        )
    resources: dict[tuple[str, tuple[str, ...]], list[str]] = {
        ("Workers", ("Connect",)): [cluster_arn]
    }
    for policy in policies:
        needs = {
            "Workers": [
                *for_worker(policy, policy.consumer_group(group)),
                for_earlier_answers(policy),
            ],
            "AuditAndRebuild": for_operator(policy),
        }
        for who, needed in needs.items():
            for grant in needed:
                resource = f"{arn[1]}:{grant.kind}/{arn[2]}/{_pattern(grant)}"
                resources.setdefault((who, _actions(grant)), []).append(resource)
    statements = [
        {
            "Sid": f"{who}{number}",
            "Effect": "Allow",
            "Action": [f"kafka-cluster:{action}" for action in actions],
            "Resource": sorted(set(names)),
        }
        for number, ((who, actions), names) in enumerate(resources.items(), 1)
    ]
    return {"Version": "2012-10-17", "Statement": statements}


def _actions(grant: Grant) -> tuple[str, ...]:
    return tuple(sorted({name for right in grant.rights for name in _ACTIONS[grant.kind, right]}))


def _pattern(grant: Grant) -> str:
    literal = re.sub(r"[*?$]", r"${\g<0>}", grant.name)  # IAM's escape for a wildcard
    return f"{literal}*" if grant.kind == "transactional-id" else literal
