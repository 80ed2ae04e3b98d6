"""Passes a file's records through the same pipeline that a worker runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from streamfdr.adapters.memory import ProcessMemory
from streamfdr.codec.pipeline import Pipeline
from streamfdr.codec.records import Records
from streamfdr.config.checks import unsplittable
from streamfdr.config.settings import Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import StepResult
from streamfdr.errors import ConfigError, InputError
from streamfdr.files.records import Record
from streamfdr.procedures import catalog
from streamfdr.worker.memory import MemoryGuard


class Step(NamedTuple):
    """The records of one chunk that went to one partition, and their result."""

    pipeline: Pipeline
    records: list[Record]
    result: StepResult

    @property
    def partition(self) -> int:
        return self.pipeline.partition.index

    def record(self, offset: int) -> Record:
        return self.records[offset - self.records[0].offset]


class Replay:
    """A policy's partitions in memory, fed from a file.

    Every record gets the same `timestamp`, as if `send` had written them all at that moment.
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
        self.partitions = [Partition(policy, index, shards) for index in range(partitions)]
        memory = ProcessMemory()
        self._pipelines = [Pipeline(p, MemoryGuard(memory).before_step) for p in self.partitions]

    def run(self, chunks: Iterable[list[Record]]) -> Iterator[tuple[list[Record], list[Step]]]:
        """Yield each chunk with its steps, and then the steps that the end of the file causes."""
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
        pipeline = self._pipelines[index]
        step = Step(pipeline, part, pipeline.step(records))
        if stop := step.result.stop:
            row = step.record(stop.offset).row
            raise InputError(f"Stopped at line {row.line}. {stop.message}" if row else stop.message)
        return step

    def finish(self) -> list[Step]:
        """Let an offline or deadline rule make its final decisions. Other rules do nothing."""
        if self.procedure.mode.runs_in_worker:
            return []
        return [
            Step(pipeline, [], pipeline.partition.finish(cancel=False))
            for pipeline in self._pipelines
        ]
