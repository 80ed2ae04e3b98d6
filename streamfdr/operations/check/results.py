"""What `check` reports."""

from typing import Literal, NamedTuple

from streamfdr.config.settings import Policy

FOREVER = -1  # as a topic's retention.ms


class CheckResult(NamedTuple):
    """The outcome of one check, or one part of the plan, which the command prints as one line."""

    status: Literal["ok", "plan", "warning", "failed"]
    subject: str
    message: str


class TopicCreated(NamedTuple):
    topic: str
    partitions: int
    retention: int  # in milliseconds, or FOREVER


class ShortRetention(NamedTuple):
    """The input's records are deleted sooner than a test that they start may stay open."""

    policy: Policy
    retention: int  # in milliseconds


class OutputNotReadable(NamedTuple):
    """A worker could not look for the policy's earlier answers."""

    policy: Policy


Result = CheckResult | TopicCreated | ShortRetention | OutputNotReadable


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
