"""Short ways to make a policy and records, and to read what a partition answers."""

import json

from streamfdr.config.settings import DecisionSettings, Limits, Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.records import Records


def policy(procedure="saffron", *, emit="all", passthrough=(), limits=None, **rules):
    return Policy(
        name="checkout",
        input="hypotheses",
        output="decisions",
        dead_letter="hypotheses.dead",
        emit=emit,
        passthrough=passthrough,
        limits=Limits(**limits or {}),
        rules=DecisionSettings(procedure=procedure, **rules),
    )


def partition(procedure="saffron", **settings):
    return Partition(policy(procedure, **settings), 0, 1)


def records(events, first=0, keys=None, headers=None, timestamps=None):
    """An event is a dict, or else a record's value as it stands."""
    count = len(events)
    return Records(
        list(range(first, first + count)),
        [json.dumps(event).encode() if isinstance(event, dict) else event for event in events],
        keys or [None] * count,
        headers or [None] * count,
        timestamps or [-1] * count,
    )


def answers(checkpoint):
    return [json.loads(value) for value in checkpoint.answers.values]


def reasons(checkpoint):
    return [letter.reason for letter in checkpoint.dead_letters]


def outcome(event, procedure="saffron", **settings):
    """A new partition's answer to one event, or its dead letter."""
    checkpoint = partition(procedure, **settings).step(records([event]))
    [only] = answers(checkpoint) + checkpoint.dead_letters
    return only


def summed(checkpoints):
    """All that a run of steps put out, in a form that does not show where it was cut."""
    return {
        "answers": [
            answer
            for x in checkpoints
            for answer in zip(x.answers.values, x.answers.keys, x.answers.headers, strict=True)
        ],
        "dead_letters": [letter for x in checkpoints for letter in x.dead_letters],
        "duplicates": [offset for x in checkpoints for offset in x.duplicates],
        "values": [value for x in checkpoints for value in x.values.tolist()],
        "discoveries": sum(x.discoveries for x in checkpoints),
    }
