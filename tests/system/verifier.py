"""Judges an output topic from its input. It shares no code with streamfdr.

It knows one rule, SAFFRON with its defaults on `family: topic`, as the paper's sum over all past
discoveries; and plain records only, whose ids repeat within the window or not at all.
"""

import json
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

LAMBDA = 0.5


class Epoch(NamedTuple):
    alpha: float = 0.05
    shards: int = 1


class Verdict(NamedTuple):
    """Counts of answers and dead letters. `Verdict(right=n)` is a perfect one."""

    right: int = 0
    lost: int = 0
    repeated: int = 0
    changed: int = 0
    unasked: int = 0  # for a record that called for none


def saffron(p_values, alpha=0.05, shards=1):
    """Each test's threshold, in a partition that opens with its share of the first wealth."""
    w0 = alpha / 2
    steps = sum(p > LAMBDA for p in p_values) + 1
    gamma = 0.4374901658 / np.arange(1, steps + 1) ** 1.6
    worth = w0 / shards * gamma  # of all deposits so far, after each number of non-candidates
    thresholds, clock, reward = [], 0, alpha - w0
    for p in p_values:
        thresholds.append(min(LAMBDA, (1 - LAMBDA) * float(worth[clock])))
        if p <= thresholds[-1]:
            worth[clock:] += reward * gamma[: steps - clock]
            reward = alpha
        clock += p > LAMBDA
    return thresholds


def judge(records, answers, letters, epochs):
    """Takes Kafka messages, the input's in order, and the settings of each epoch by number.

    Where a partition changes epoch is the workers' choice, so that is read from the answers.
    """
    given, beginnings = defaultdict(list), defaultdict(dict)
    for message in answers:
        answer = json.loads(message.value())
        partition, offset, epoch = answer["partition"], answer["offset"], answer["epoch"]
        given[partition, offset].append(_Answer(*(answer.get(name) for name in _Answer._fields)))
        beginnings[partition][epoch] = min(offset, beginnings[partition].get(epoch, offset))
    for message in letters:
        headers = dict(message.headers())
        where = int(headers["streamfdr.partition"]), int(headers["streamfdr.offset"])
        given[where].append(message.value())

    streams = defaultdict(list)
    for record in records:
        begun = [
            e for e, first in beginnings[record.partition()].items() if first <= record.offset()
        ]
        streams[record.partition(), max(begun, default=min(epochs))].append(record)

    counts = Counter()
    for (_, epoch), stream in streams.items():
        for record, expected in _expected(stream, epoch, epochs[epoch]):
            found = given.pop((record.partition(), record.offset()), [])
            counts["repeated"] += len(found[1:])
            counts[
                "lost" if not found else "right" if _same(found[0], expected) else "changed"
            ] += 1
    return Verdict(**counts, unasked=sum(map(len, given.values())))


class _Answer(NamedTuple):
    id: str
    epoch: int
    p_value: float
    discovery: bool
    threshold: float


def _expected(records, epoch, settings):
    """Each record that calls for something, with its answer or its dead letter's bytes."""
    tests = {}
    for record in records:
        try:
            event = json.loads(record.value())
            name, p = event["id"], event["p_value"]
            testable = 0 <= p <= 1 and tests.setdefault(name, (record, p))[1] == p
        except (ValueError, KeyError, TypeError):
            testable = False
        if not testable:
            yield record, record.value()
    thresholds = saffron([p for _, p in tests.values()], *settings)
    for (name, (record, p)), threshold in zip(tests.items(), thresholds, strict=True):
        yield record, _Answer(name, epoch, p, p <= threshold, threshold)


def _same(found, expected):
    if isinstance(found, bytes) or isinstance(expected, bytes):
        return found == expected
    close = math.isclose(found.threshold, expected.threshold, rel_tol=1e-9)
    return close and found[:-1] == expected[:-1]


def verify(policy, epochs=None, records=None):
    """Judge a policy's topics as they stand. `records` stands in for an input that is cut short."""
    read = policy.kafka.read
    epochs = epochs or {1: Epoch(shards=len(policy.ends(policy.input)))}
    records = read(policy.input, 600) if records is None else records
    return judge(records, read(policy.output, 600), read(policy.dead_letter), epochs)
