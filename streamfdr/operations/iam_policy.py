"""The grants that a policy needs on Kafka, as an IAM policy for Amazon MSK."""

import re
from collections.abc import Iterable
from typing import Any

from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError
from streamfdr.operations import grants
from streamfdr.operations.grants import Grant

_CLUSTER_ARN = re.compile(r"(arn:aws[a-z-]*:kafka:[a-z0-9-]+:[0-9]{12}):cluster/([\w-]+/[\w*-]+)")

# Unlike an ACL, no action implies the right to describe.
_ACTIONS = {
    ("topic", "Read"): ("DescribeTopic", "ReadData"),
    ("topic", "Write"): ("DescribeTopic", "WriteData"),
    ("topic", "DescribeConfigs"): ("DescribeTopicDynamicConfiguration",),
    ("group", "Read"): ("DescribeGroup", "AlterGroup"),
    ("transactional-id", "Write"): ("DescribeTransactionalId", "AlterTransactionalId"),
}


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
            "Workers": grants.for_worker(policy, policy.consumer_group(group)),
            "AuditAndRebuild": grants.for_operator(policy),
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
