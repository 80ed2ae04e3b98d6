"""Shows quickly where the topics hold exactly the recomputed records, by adding up their hashes.

There is a sum for each block of input offsets. `Matcher` finds out what is wrong in a block whose
sums differ, and in all of them after any doubt. The key of Python's hash is secret, so no one can
make other records add up to the same.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import compress
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from streamfdr.codec.records import Records
from streamfdr.engine.results import Answers, StepResult
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.index import TopicPartition, dead_letters
from streamfdr.operations.output.matching import expected_letters, oldest_epoch
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.route import Route

_BLOCKS = 128  # in a route, so that a difference in a long one costs a small share of it


class Doubt(Exception):
    """Checksums cannot show that any record is right."""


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
    """One input partition's written records, less its recomputed ones, as sums of hashes."""

    def __init__(self, route: Route, pipeline: Pipeline) -> None:
        self.route, self.pipeline = route, pipeline
        self.matched = 0  # answers and dead letters that were recomputed
        self.earlier = 0  # those that were written in epochs before the route
        self.last_offset = -1  # of any that was written in the route's epochs
        self.read_to: dict[TopicPartition, int] = {}  # in each partition of the output
        self._first = route.start.seal.offset
        self._width = max(route.goal.offset - self._first, 0) // _BLOCKS + 1
        self._sums = np.zeros(_BLOCKS, np.int64)  # of answers
        self._letters = 0
        self._blocks_in: dict[TopicPartition, dict[int, None]] = {}  # in the order of reading
        self._sound = np.zeros(_BLOCKS, bool)
        self._oldest = oldest_epoch(route.start, route.goal, pipeline.partition)
        self._still_open = [offset for offset, _ in route.start.open_tests()]

    @property
    def is_even(self) -> bool:
        return not (self._letters or self._sums.any())

    def add_written(
        self, where: TopicPartition, end: int, origins: list[_Origin], contents: list[Any]
    ) -> None:
        """`end` is the offset in `where` that has been reached."""
        offsets, ours, compared = self._sorted_out(origins)
        self.earlier += sum(map(_answers_in, compress(contents, (~ours).tolist())))
        self.last_offset = int(offsets[ours].max(initial=self.last_offset))
        hashes, blocks = _hashes(contents)[compared], self._blocks(offsets[compared])
        if not isinstance(contents[0], bytes):
            self._letters += sum(hashes.tolist())
            return
        np.add.at(self._sums, blocks, hashes)
        changes = blocks[np.diff(blocks, prepend=-1) != 0]
        self._blocks_in.setdefault(where, {}).update(dict.fromkeys(changes.tolist()))
        self.read_to[where] = end

    def subtract(self, result: StepResult) -> None:
        policy = self.pipeline.partition.policy
        letters = [(policy.epoch, x.offset, x.content) for x in expected_letters(result)]
        self._letters -= sum(map(hash, letters))
        self.matched += len(letters) + sum(written(x, policy.emit) for x in result.answers)
        if values := self.pipeline.encode(result).values:
            blocks = self._span(result.answers)
            if len(blocks) > 1:
                blocks = self._blocks(_column(list(map(_decode_origin, values)), "offset"))
            np.subtract.at(self._sums, np.broadcast_to(blocks, len(values)), _hashes(values))

    def find_sound_blocks(self) -> None:
        """Call it after the last result.

        The first, the lowest and the last in each partition of the output are matched all the same,
        since they show how the answers are partitioned, and where retention has stopped.
        """
        even = self._sums == 0
        self._sound = even.copy()
        for blocks in self._blocks_in.values():
            found = [block for block in blocks if even[block]]
            self._sound[found[:1] + sorted(found)[:1] + found[-1:]] = False

    def covers(self, offset: int) -> bool:
        """Whether the route's answers for this input offset are known to be written rightly."""
        return bool(self._sound[max(offset - self._first, 0) // self._width])

    def covers_all(self, answers: Answers) -> bool:
        return bool(self._sound[self._span([answers])].all())

    def covered(self, origins: list[_Origin]) -> Any:
        """Which of these answers, all of which were added up, are in a sound block."""
        offsets, _, compared = self._sorted_out(origins)
        compared[compared] = self._sound[self._blocks(offsets[compared])]
        return compared

    def _sorted_out(self, origins: list[_Origin]) -> tuple[Any, Any, Any]:
        """Their offsets, which are of the route's epochs, and which the route should give."""
        start, goal = self.route.start.seal, self.route.goal
        epochs, offsets = _column(origins, "epoch"), _column(origins, "offset")
        before_epoch = (epochs == start.epoch) & (offsets < start.first)
        if epochs.max() > goal.epoch or (start.begins_empty and before_epoch.any()):
            raise Doubt
        if epochs.min() < 1 or offsets.min() < 0:
            raise Doubt
        ours = epochs >= self._oldest
        compared = ours & (start.offset <= offsets) & (offsets < goal.offset)
        for row in np.flatnonzero(ours & np.isin(offsets, self._still_open)).tolist():
            compared[row] |= origins[row].type != "threshold"
        return offsets, ours, compared

    def _blocks(self, offsets: Any) -> Any:
        """A test that was open at the route's start is in the first."""
        return np.maximum(offsets - self._first, 0) // self._width

    def _span(self, parts: list[Answers]) -> Any:
        ends = [end(x.offsets) for x in parts if x.ids for end in (min, max)] or [0]
        return np.arange(self._blocks(min(ends)), self._blocks(max(ends)) + 1)


def written(answers: Answers, emit: str) -> int:
    return len(answers.ids) if emit == "all" else sum(answers.of_discoveries())


def add_topics(
    deployment: Deployment, balances: Mapping[int, Balance], ignored: Collection[int]
) -> None:
    """Add all that the policy has written, except for the `ignored` input partitions."""
    policy, admin = deployment.policy, deployment.servers.admin
    for topic, read in ((policy.output, _answers), (policy.dead_letter, _letters)):
        partitions = range(admin.topic(topic).partitions)
        ranges = {partition: range(*admin.bounds(topic, partition)) for partition in partitions}
        for partition, records in deployment.read(topic, ranges):
            origins, contents = read(deployment, records)
            where, end = TopicPartition(topic, partition), records.offsets[-1] + 1
            for source, own in _by_source(origins):
                if source in balances:
                    balances[source].add_written(where, end, _at(origins, own), _at(contents, own))
                elif source not in ignored:
                    raise Doubt


def uncovered(
    deployment: Deployment, balances: Mapping[int, Balance], where: TopicPartition, records: Records
) -> Records:
    """The records of a topic that are left to match."""
    if where.topic != deployment.policy.output or not balances:
        return records
    old = bisect_left(records.offsets, max(x.read_to.get(where, 0) for x in balances.values()))
    origins, ours = _origins(deployment, records[:old])
    rows, left = np.flatnonzero(ours), np.ones(len(records), bool)
    for source, own in _by_source(origins):
        if source in balances:
            left[rows[own]] = ~balances[source].covered(_at(origins, own))
    return Records(*(_at(column, left) for column in msgspec.structs.astuple(records)))


def _by_source(origins: list[_Origin]) -> Iterator[tuple[int, Any]]:
    """Each input partition, with a mask of its records."""
    sources = _column(origins, "partition")
    return ((source, sources == source) for source in np.unique(sources).tolist())


def _at(items: Sequence[Any], mask: Any) -> Any:
    return items if mask.all() else list(compress(items, mask.tolist()))


def _hashes(contents: Sequence[Any]) -> Any:
    return np.fromiter(map(hash, contents), np.int64, len(contents))


def _origins(deployment: Deployment, records: Records) -> tuple[list[_Origin], Any]:
    """Those of the policy's own answers, and a mask of their records."""
    values: Any = records.values
    try:
        origins = list(map(_decode_origin, values))
    except (ValueError, TypeError, RecursionError):
        raise Doubt from None
    names = map(attrgetter("policy"), origins)
    ours = np.fromiter(map(deployment.policy.name.__eq__, names), bool, len(origins))
    return _at(origins, ours), ours


def _answers(deployment: Deployment, records: Records) -> tuple[list[_Origin], Sequence[Any]]:
    origins, ours = _origins(deployment, records)
    return origins, _at(records.values, ours)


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
