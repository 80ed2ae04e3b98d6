"""The access rights that a policy needs on Kafka."""

import shlex
from collections.abc import Iterable
from typing import Literal, NamedTuple

from streamfdr.config.settings import Policy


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


def for_operator(policy: Policy) -> list[Grant]:
    """The grants that `audit` and `state rebuild` need in addition to a worker's."""
    return [Grant("topic", name, ("Read",)) for name in (policy.output, policy.dead_letter)]
