"""What is refused before a worker joins its group."""

import pytest

from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import Topic
from streamfdr.worker import preflight
from tests.worker.rig import policy

TOPICS = ("input", "output", "dead")
UNLIMITED = str(2**63 - 1)
DEFAULTS = {
    "cleanup.policy": "delete",
    "max.message.bytes": "1048588",
    "message.timestamp.type": "CreateTime",
}


class Topics:
    def __init__(self, partitions=1, missing=None, **configs):
        self._partitions, self._missing, self._configs = partitions, missing, configs

    def topic(self, name):
        if name == self._missing:
            raise Unavailable(f"No topic {name!r}.")
        return Topic("id", self._partitions)

    def topic_config(self, name):
        return DEFAULTS | self._configs.get(name, {})


def problems(chosen=None, **cluster):
    chosen = chosen or policy()
    found = [
        *preflight.policy_problems(chosen),
        *preflight.topic_problems(chosen, Topics(**cluster)),
    ]
    return "\n".join(found)


def test_a_brokers_defaults_are_accepted():
    assert problems(partitions=8) == ""


@pytest.mark.parametrize("name", TOPICS)
def test_a_missing_topic_is_refused(name):
    with pytest.raises(Unavailable, match=name):
        problems(missing=name)


@pytest.mark.parametrize("cleanup", ["compact", "compact,delete"])
@pytest.mark.parametrize("name", TOPICS)
def test_a_compacted_topic_is_refused(name, cleanup):
    assert f"{name!r} is compacted" in problems(**{name: {"cleanup.policy": cleanup}})


@pytest.mark.parametrize(
    "same", [{"output": "input"}, {"dead_letter": "input"}, {"dead_letter": "output"}]
)
def test_one_topic_in_two_roles_is_refused(same):
    assert "three different topics" in problems(policy(**same))


@pytest.mark.parametrize("name", TOPICS)
def test_a_topic_too_small_for_our_largest_output_is_refused(name):
    assert problems(**{name: {"max.message.bytes": "901000"}}) == ""
    found = problems(**{name: {"max.message.bytes": "900999"}})
    assert ("Raise its max.message.bytes to 901,000" in found) == (name != "input")


@pytest.mark.parametrize("procedure", ["bh", "toad"])
def test_a_rule_that_decides_only_at_the_end_is_refused(procedure):
    assert "streamfdr replay" in problems(policy(procedure))


@pytest.mark.parametrize("procedure", ["batch-bh", "saffron-minibatch", "saffron-lag"])
def test_a_rule_that_cannot_span_partitions_is_refused_on_several(procedure):
    assert "cannot span" in problems(policy(procedure), partitions=2)
    assert problems(policy(procedure), partitions=1) == ""
    assert problems(policy(procedure, family="key"), partitions=2) == ""


def test_a_family_that_may_be_forgotten_cannot_span_partitions():
    timed = {"input": {"message.timestamp.type": "LogAppendTime"}}
    assert "fresh wealth" in problems(policy(forget_after=1), partitions=2, **timed)
    assert problems(policy(forget_after=1), partitions=1, **timed) == ""
    assert problems(policy(forget_after=1, family="key"), partitions=2, **timed) == ""


@pytest.mark.parametrize(
    "timed",
    [
        policy("saffron-async", expire_after=1),
        policy("batch-bh", max_wait=1),
        policy(forget_after=1),
    ],
)
@pytest.mark.parametrize(
    ("config", "refused"),
    [
        ({}, True),
        ({"message.timestamp.after.max.ms": UNLIMITED}, True),
        ({"message.timestamp.after.max.ms": "3600001"}, True),
        ({"message.timestamp.after.max.ms": "3600000"}, False),
        ({"message.timestamp.difference.max.ms": "60000"}, False),
        ({"message.timestamp.type": "LogAppendTime"}, False),
    ],
)
def test_timed_options_need_an_input_that_limits_timestamps(timed, config, refused):
    assert ("far future" in problems(timed, input=config)) == refused
    assert problems(input=config) == ""
