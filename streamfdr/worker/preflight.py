"""Checks before a worker joins its group, for what would stall it or void its guarantee."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol

from streamfdr.codec.registry.schemas import require_extras
from streamfdr.config.checks import unsplittable
from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError
from streamfdr.events import MAX_OUTPUT_BYTES
from streamfdr.recovery.ports import Topic

LARGEST_OUTPUT = MAX_OUTPUT_BYTES + 1_000  # with room for the record batch around it
LATEST_TIMESTAMP = 3_600_000  # milliseconds ahead of the broker's clock


class Topics(Protocol):
    """The part of an admin client that the checks need."""

    def topic(self, name: str) -> Topic: ...

    def topic_config(self, name: str) -> Mapping[str, str]: ...


def refuse(policy: Policy, problems: Iterable[str]) -> None:
    """Raise a `ConfigError` that lists the problems, if there are any."""
    if lines := [f"Policy {policy.name!r}: {problem}" for problem in problems]:
        raise ConfigError("\n".join(lines))


def policy_problems(policy: Policy) -> Iterator[str]:
    """The problems that can be found without a server."""
    if not procedure_of(policy.rules).mode.runs_in_worker:
        yield (
            f"`{policy.rules.procedure}` decides only at the end of a stream, so a worker cannot "
            "run it. Use `streamfdr replay`, or pick an online rule with `streamfdr procedures`."
        )
    if len({policy.input, policy.output, policy.dead_letter}) < 3:
        yield "The input, output and dead-letter topics must be three different topics."
    try:
        require_extras(policy)
    except ConfigError as error:
        yield str(error)


def topic_problems(policy: Policy, topics: Topics) -> Iterator[str]:
    """The problems with the policy's topics. Raises `Unavailable` if one is missing."""
    rules = policy.rules
    partitions = topics.topic(policy.input).partitions
    if partitions > 1 and (why := unsplittable(rules)):
        yield (
            f"{policy.input!r} has {partitions} partitions, and {why}. "
            "Use `family: key`, or a topic with one partition."
        )

    for name in (policy.input, policy.output, policy.dead_letter):
        topics.topic(name)
        config = topics.topic_config(name)
        if "compact" in config.get("cleanup.policy", ""):
            yield (
                f"{name!r} is compacted, which deletes records that are needed. "
                "Set its cleanup.policy to delete."
            )
        largest = int(config.get("max.message.bytes", LARGEST_OUTPUT))
        if name != policy.input and largest < LARGEST_OUTPUT:
            yield (
                f"{name!r} takes records of {largest:,} bytes at most. "
                f"Raise its max.message.bytes to {LARGEST_OUTPUT:,} or more."
            )
        timed = rules.expire_after or rules.max_wait or rules.forget_after
        if name == policy.input and timed and not _limits_timestamps(config):
            yield (
                f"{name!r} takes timestamps from the far future, and one would expire everything. "
                f"Set its message.timestamp.after.max.ms to {LATEST_TIMESTAMP} or less, or its "
                "message.timestamp.type to LogAppendTime."
            )


def _limits_timestamps(config: Mapping[str, str]) -> bool:
    bounds = ("message.timestamp.after.max.ms", "message.timestamp.difference.max.ms")
    return config.get("message.timestamp.type") == "LogAppendTime" or any(
        int(config[name]) <= LATEST_TIMESTAMP for name in bounds if name in config
    )
