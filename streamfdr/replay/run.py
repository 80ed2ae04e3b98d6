"""A file's records through the same partitions that a worker runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec import structs

from streamfdr.codec.pipeline import Pipeline
from streamfdr.codec.records import EncodedResult, Records
from streamfdr.config.checks import unsplittable
from streamfdr.config.settings import Policy
from streamfdr.engine.partition import Partition
from streamfdr.errors import ConfigError, InputError
from streamfdr.files.records import Record
from streamfdr.procedures import catalog


class Step(NamedTuple):
    partition: int
    records: list[Record]
    result: EncodedResult

    def record(self, offset: int) -> Record:
        return self.records[offset - self.records[0].offset]


class Replay:
    """Gives every answer, whatever the policy's `emit`.

    `timestamp` is that of every record, as if `send` had written them all at that moment.
    """

    def __init__(self, policy: Policy, partitions: int = 1, timestamp: int = -1) -> None:
        rules = policy.rules
        self.policy = policy
        self.procedure = catalog.build(rules.procedure, rules.alpha, rules.params)
        self.timestamp = timestamp
        shards = rules.shards or partitions
        if partitions > shards:
            raise ConfigError(
                f"The policy has `shards: {shards}`, which is too few for {partitions} partitions. "
                "Raise it, or lower --partitions."
            )
        if shards > 1 and (why := unsplittable(rules)):
            raise ConfigError(
                f"There are {shards} partitions, and {why}. "
                "Use one partition, or `--family key --key COLUMN`."
            )
        everything = structs.replace(policy, emit="all")
        self.partitions = [Partition(everything, index, shards) for index in range(partitions)]
        self._pipelines = list(map(Pipeline, self.partitions))

    def run(self, chunks: Iterable[list[Record]]) -> Iterator[tuple[list[Record], list[Step]]]:
        for chunk in chunks:
            yield chunk, self.step(chunk)
        yield [], self.finish()

    def step(self, chunk: list[Record]) -> list[Step]:
        parts = defaultdict(list)
        for record in chunk:
            parts[record.partition].append(record)
        return [self._step(index, parts[index]) for index in sorted(parts)]

    def _step(self, index: int, part: list[Record]) -> Step:
        records = Records(
            [record.offset for record in part],
            [record.value for record in part],
            [record.key for record in part],
            [None] * len(part),
            [self.timestamp] * len(part),
        )
        step = Step(index, part, self._pipelines[index].process(records))
        if stop := step.result.stop:
            row = step.record(stop.offset).row
            raise InputError(f"Stopped at line {row.line}. {stop.message}" if row else stop.message)
        return step

    def finish(self) -> list[Step]:
        """Only the rules that decide a whole stream at once do anything at its end."""
        if self.procedure.mode.runs_in_worker:
            return []
        return [
            Step(index, [], pipeline.finish(cancel=False))
            for index, pipeline in enumerate(self._pipelines)
        ]
