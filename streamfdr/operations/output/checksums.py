"""Shows quickly that the topics hold exactly the recomputed records, by adding up their hashes.

It can only say that all is well. After any difference or doubt, `Matcher` finds out what is wrong.
The key of Python's hash is secret, so no one can make other records add up to the same.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from streamfdr.codec.records import Records
from streamfdr.engine.results import StepResult
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.index import dead_letters
from streamfdr.operations.output.matching import expected_letters, oldest_epoch
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.route import Route


class Doubt(Exception):
    """Checksums cannot show that all is well."""


class _Origin(msgspec.Struct, gc=False):
    """The fields that say whose answer a record is."""

    policy: str
    partition: int
    epoch: int
    offset: int
    type: str


class _Indexes(msgspec.Struct):
    index: list[int] | int | None = None


_decode_origin = msgspec.json.Decoder(_Origin).decode
_decode_indexes = msgspec.json.Decoder(_Indexes).decode


class Balance:
    """One input partition's written records, less its recomputed ones, as a sum of hashes."""

    def __init__(self, route: Route, pipeline: Pipeline) -> None:
        self.route, self.pipeline = route, pipeline
        self.total = 0
        self.matched = 0  # answers and dead letters that were recomputed
        self.earlier = 0  # those that were written in epochs before the route
        self.last_offset = -1  # of any that was written in the route's epochs
        self._oldest = oldest_epoch(route.start, route.goal, pipeline.partition)
        self._still_open = [offset for offset, _ in route.start.open_tests()]

    def add_written(self, origins: list[_Origin], contents: list[Any]) -> None:
        start, goal = self.route.start.seal, self.route.goal
        epochs, offsets = _column(origins, "epoch"), _column(origins, "offset")
        before_epoch = (epochs == start.epoch) & (offsets < start.first)
        if epochs.max() > goal.epoch or (start.begins_empty and before_epoch.any()):
            raise Doubt
        if epochs.min() < 1 or offsets.min() < 0:
            raise Doubt
        ours = epochs >= self._oldest
        self.earlier += sum(map(_answers_in, compress(contents, (~ours).tolist())))
        self.last_offset = int(offsets[ours].max(initial=self.last_offset))
        compared = ours & (start.offset <= offsets) & (offsets < goal.offset)
        for row in np.flatnonzero(ours & np.isin(offsets, self._still_open)).tolist():
            compared[row] |= origins[row].type != "threshold"
        self.total += sum(map(hash, compress(contents, compared.tolist())))

    def subtract(self, result: StepResult) -> None:
        policy = self.pipeline.partition.policy
        letters = [(policy.epoch, x.offset, x.content) for x in expected_letters(result)]
        self.total -= sum(map(hash, self.pipeline.encode(result).values)) + sum(map(hash, letters))
        self.matched += len(letters) + sum(
            len(answers.ids) if policy.emit == "all" else sum(answers.of_discoveries())
            for answers in result.answers
        )


def add_topics(
    deployment: Deployment, balances: Mapping[int, Balance], ignored: Collection[int]
) -> None:
    """Add all that the policy has written, except for the `ignored` input partitions."""
    policy, admin = deployment.policy, deployment.servers.admin
    for topic, read in ((policy.output, _answers), (policy.dead_letter, _letters)):
        partitions = range(admin.topic(topic).partitions)
        ranges = {partition: range(*admin.bounds(topic, partition)) for partition in partitions}
        for _, records in deployment.read(topic, ranges):
            origins, contents = read(deployment, records)
            sources = _column(origins, "partition")
            for source in set(np.unique(sources).tolist()).difference(ignored):
                if source not in balances:
                    raise Doubt
                own = (sources == source).tolist()
                balances[source].add_written(
                    list(compress(origins, own)), list(compress(contents, own))
                )


def _answers(deployment: Deployment, records: Records) -> tuple[list[_Origin], Sequence[Any]]:
    values: Any = records.values
    try:
        origins = list(map(_decode_origin, values))
    except (ValueError, TypeError, RecursionError):
        raise Doubt from None
    ours = list(map(deployment.policy.name.__eq__, map(attrgetter("policy"), origins)))
    return list(compress(origins, ours)), list(compress(values, ours))


def _letters(deployment: Deployment, records: Records) -> tuple[list[_Origin], Sequence[Any]]:
    origins, contents = [], []
    for _, (source, epoch, offset, _, kind, content, _) in dead_letters(deployment.policy, records):
        if source is None:
            raise Doubt
        origins.append(_Origin(deployment.policy.name, source, epoch, offset, kind))
        contents.append((epoch, offset, content.decode()))
    return origins, contents


def _column(origins: list[_Origin], name: str) -> Any:
    try:
        return np.fromiter(map(attrgetter(name), origins), np.int64, len(origins))
    except OverflowError:
        raise Doubt from None


def _answers_in(content: Any) -> int:
    """More than one in the record that answers a bundle."""
    try:
        indexes = _decode_indexes(content).index if isinstance(content, bytes) else None
    except ValueError:
        raise Doubt from None
    return len(indexes) if isinstance(indexes, list) else 1
