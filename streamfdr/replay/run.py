"""Passes a file's records through the same pipeline that a worker runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from msgspec import structs

from streamfdr.adapters.memory import ProcessMemory
from streamfdr.config.checks import unsplittable
from streamfdr.config.resolved import resolve
from streamfdr.config.settings import Policy
from streamfdr.engine import hash_chains
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import StepResult
from streamfdr.errors import ConfigError, InputError
from streamfdr.evidence import kernels
from streamfdr.files.chunk import Chunk
from streamfdr.pipeline.memory_guard import MemoryGuard
from streamfdr.pipeline.pipeline import Pipeline

LONGEST_STEP = 65_536  # rows
NO_ROWS = Chunk([], [[]], {}, [], [])


class Step(NamedTuple):
    """The records of one chunk that went to one partition, and their result."""

    pipeline: Pipeline
    records: Chunk
    result: StepResult

    @property
    def partition(self) -> int:
        return self.pipeline.partition.index

    def line(self, offset: int) -> int:
        """The line of the record at this offset; 0 if it is one that the reader added."""
        return self.records.lines[offset - self.records.offsets[0]]

    def bundled(self, offset: int) -> int | None:
        """How many tests the record at this offset has, if it is a bundle."""
        counts = self.records.bundled
        return counts[offset - self.records.offsets[0]] if counts else None

    def problem(self, offset: int) -> str | None:
        """Why the reader could make no event of that line, which says more than its rejection."""
        return self.records.problems[offset - self.records.offsets[0]]


class Replay:
    """A policy's partitions in memory, fed from a file.

    Every record gets the same `timestamp`, as if `send` had written them all at that moment.
    """

    def __init__(self, policy: Policy, partitions: int = 1, timestamp: int = -1) -> None:
        # A file's rows become JSON records, whatever the policy's topics hold.
        rules = structs.replace(policy.rules, format="json")
        self.policy = policy = structs.replace(policy, rules=rules, output_format="json")
        self.resolved = resolve(policy)
        self.procedure = self.resolved.procedure
        self.timestamp = timestamp
        self.many_rows = 25_000 if self.resolved.takes_looks else 200_000  # enough to compile for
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
        # Longer steps are cheaper, but new families can take much memory between two checks of it.
        # A look takes ten times the room of a plain test, so fewer stay in the CPU's cache.
        longest = LONGEST_STEP // 16 if self.resolved.takes_looks else LONGEST_STEP
        size: dict[str, Any] = {"step_size": longest} if rules.family == "topic" else {}
        self._pipelines = [
            Pipeline(partition, MemoryGuard(memory).before_step, **size)
            for partition in self.partitions
        ]

    def expect_many_rows(self) -> None:
        """Load compiled code now, or the run would first spend as long as that in plain Python."""
        if self.resolved.takes_looks:
            kernels.warm_up()
        elif self.procedure.mode.one_at_a_time:
            hash_chains.warm_up()

    def run(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, list[Step]]]:
        """Yield each chunk with its steps, and then the steps that the end of the file causes."""
        for chunk in chunks:
            yield chunk, self.step(chunk)
        yield NO_ROWS, self.finish()

    def step(self, chunk: Chunk) -> list[Step]:
        if len(self.partitions) == 1:
            return [self._step(0, chunk)] if chunk else []
        rows = defaultdict(list)
        for row, partition in enumerate(chunk.partitions):
            rows[partition].append(row)
        return [self._step(index, chunk.take(rows[index])) for index in sorted(rows)]

    def _step(self, index: int, part: Chunk) -> Step:
        pipeline = self._pipelines[index]
        step = Step(pipeline, part, pipeline.step(part.records(self.timestamp)))
        if stop := step.result.stop:
            line = step.line(stop.offset)
            raise InputError(f"Stopped at line {line}. {stop.message}" if line else stop.message)
        return step

    def finish(self) -> list[Step]:
        """Let an offline or deadline rule make its final decisions. Other rules do nothing."""
        if self.procedure.mode.runs_in_worker:
            return []
        return [
            Step(pipeline, NO_ROWS, pipeline.partition.finish(cancel=False))
            for pipeline in self._pipelines
        ]
