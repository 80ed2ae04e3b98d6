"""One partition of one policy. Its state and results are a pure function of its events."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Self

import msgspec

from streamfdr.config.resolved import resolve
from streamfdr.config.settings import DecisionSettings, Policy
from streamfdr.engine import arms, gauges, hash_chains
from streamfdr.engine.carry.earlier import EarlierEpochs
from streamfdr.engine.digest import Digest
from streamfdr.engine.inputs import NO_EVENT, REFUSED_TEST, Events, Rejections, rows_of
from streamfdr.engine.processors.asynchronous import AsyncProcessor
from streamfdr.engine.processors.base import Processor
from streamfdr.engine.processors.batch import BatchProcessor
from streamfdr.engine.processors.lagged import LagProcessor
from streamfdr.engine.processors.looks import LookProcessor, MixedLookProcessor
from streamfdr.engine.processors.minibatch import MinibatchProcessor
from streamfdr.engine.processors.mixed import MixedProcessor
from streamfdr.engine.processors.sequential import SequentialProcessor
from streamfdr.engine.results import Rejection, StepResult
from streamfdr.engine.shares import Shares
from streamfdr.engine.spreads import WrongSpreads
from streamfdr.engine.state.as_decided import RejectedRanges
from streamfdr.engine.state.formats import Field
from streamfdr.engine.state.parts import State
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import Sliced, complete
from streamfdr.engine.step import Step
from streamfdr.engine.stream_warnings import StreamWarnings
from streamfdr.errors import InputError
from streamfdr.evidence import kernels
from streamfdr.procedures import kernel, modes

_PROCESSORS: dict[modes.Mode, type[Processor[Any]]] = {
    modes.SEQUENTIAL: SequentialProcessor,
    modes.LAG: LagProcessor,
    modes.ASYNC: AsyncProcessor,
    modes.MIXED: MixedProcessor,
    modes.MINIBATCH: MinibatchProcessor,
    modes.BATCH: BatchProcessor,
    modes.OFFLINE: BatchProcessor,
    modes.DEADLINE: BatchProcessor,
}


class Partition:
    """The state of one input partition, and the step that applies events to it.

    `shards` is the number of partitions that share each family's wealth.
    """

    def __init__(self, policy: Policy, index: int, shards: int) -> None:
        rules = policy.rules
        self.policy, self.index, self.shards = policy, index, shards
        self.resolved = resolved = resolve(policy)
        self.procedure = resolved.procedure
        # All of a key's records come to one partition, so its family shares nothing.
        accounts = self.procedure.accounts(
            1 if rules.family == "key" else shards, has_arms=resolved.has_arms
        )
        kind: type[Processor[Any]] = _PROCESSORS[self.procedure.mode]
        if resolved.takes_looks:
            kind = MixedLookProcessor if self.procedure.mode is modes.MIXED else LookProcessor
        self.processor = kind(resolved, accounts)
        if rules.shares:
            self.processor.families.shares = Shares(rules.shares, shards, rules.family == "key")
        self._tries_columns = self.procedure.mode in (modes.SEQUENTIAL, modes.MIXED) and not (
            self.procedure.horizon or rules.forget_after or resolved.takes_looks
        )
        self.version = self.processor.version
        self.rejected = RejectedRanges(policy, index)
        self._warnings = StreamWarnings(self.procedure)
        self._spreads = WrongSpreads(rules.fields)
        self._digest = Digest()
        self.earlier = EarlierEpochs(self.processor, partial(_in_epoch, policy, index))
        self.state = State([self._digest, *self.processor.state_parts(), self.earlier])

    @classmethod
    def restore(cls, policy: Policy, index: int, shards: int, fields: Iterable[Field]) -> Self:
        """Load saved fields, in any order. Raises `StateError` if they are not a whole state."""
        partition = cls(policy, index, shards)
        complete(partition.load([fields]))
        return partition

    def load(self, slices: Iterable[Iterable[Field]]) -> Sliced[None]:
        """Fill a new partition as `restore` does, a slice at a time."""
        return self.state.restore(slices, f"policy {self.policy.name!r}, partition {self.index},")

    def step(self, events: Events, rejections: Rejections) -> StepResult:
        """Apply the next events. `rejections` has those that the codec could not decode."""
        revised = not events or self.version.at(events.offset[0]) >= 3
        for each in self.earlier.processors():
            each.judge.revised = revised
        if self.resolved.has_arms:
            refused = REFUSED_TEST if self.procedure.mode is modes.LAG else NO_EVENT
            if revised:
                self._spreads.reject(events, rejections, refused)
            arms.weigh_tests(events, self.processor.judge, rejections, refused)
        processor, result = self.processor, None
        if self._tries_columns and not self.earlier.partitions:
            assert isinstance(processor, SequentialProcessor)
            result = processor.process_many(events, rejections)
        if result is None:
            result = Step(self.earlier.processors()).process(events, rejections)
            self.earlier.drop_ended()
        self.processor.trim()
        result.warnings += self.processor.warnings()
        for row, error in sorted(rejections.items()):
            if result.stop is None or events.offset[row] < result.stop.offset:
                offset, index = events.offset[row], events.index[row]
                result.rejections.append(Rejection(offset, error.reason, str(error), index))
        if self.policy.rules.skip:
            rows = (row for row in rows_of(NO_EVENT, events.type) if row not in rejections)
            result.skipped = [(events.offset[row], events.index[row]) for row in rows]
        for answers in () if revised else result.answers:
            answers.times = None
        return self._record(result, revised)

    def finish(self, *, cancel: bool = True) -> StepResult:
        """Close every open batch and, if `cancel`, cancel every open test."""
        answers = self.earlier.finish(cancel)
        self.processor.finish(cancel)
        return self._record(StepResult(answers + self.processor.flush()), revised=False)

    def _record(self, result: StepResult, revised: bool) -> StepResult:
        """Add a result to the digest, and look in it for suspect p-values."""
        for answers in result.answers:
            if self.resolved.has_arms:
                arms.add_findings(answers, revised)
            self._digest.add_answers(answers)
            if not self.resolved.takes_looks:  # where small p-values rightly come first
                result.suspect.update(self._warnings.check(answers.decided_values()))
        result.warnings += self._warnings.new_messages(result.suspect)
        for rejection in result.rejections:
            self._digest.add_rejection(rejection)
        return result

    def repeat_warnings(self) -> None:
        """Give each warning again when it next applies. Call it after steps that nobody saw."""
        self._warnings.forget_messages()
        self.processor.repeat_warnings()

    def seal_at(self, offset: int, epoch: Seal) -> Seal:
        """The seal of this state, which has seen every record before `offset`.

        `epoch` is any seal of the same epoch, and gives the fields that never change in it.
        """
        seal = msgspec.structs.replace(
            epoch, offset=offset, digest=self.digest, open=self.open_count
        )
        return self.rejected.stamp(self.version.stamp(seal))

    def follow(self, seal: Seal) -> None:
        """Read the records before `seal` as they were read then. Call it before recomputing."""
        self.version.follow(seal)
        self.rejected.follow(seal)

    def matches(self, seal: Seal) -> bool:
        """Whether this state gave the results that were committed with `seal`."""
        return (self.digest, self.open_count) == (seal.digest, seal.open)

    @property
    def digest(self) -> int:
        return int(self._digest)

    @property
    def open_count(self) -> int:
        """The number of open tests, and of tests in open batches, whichever epoch they began in."""
        return self.processor.open_count + sum(x.open_count for x in self.earlier.partitions)

    @property
    def time(self) -> int:
        """The latest time that a record has had, in milliseconds, or -1."""
        return self.processor.clock.now

    def next_due(self) -> int | None:
        """The earliest time at which a tick would change something."""
        due = (processor.next_due() for processor in self.earlier.processors())
        return min((time for time in due if time is not None), default=None)

    def gauges(self, family_cap: int) -> gauges.Gauges:
        """This reads every family, so call it on a timer and not after every step."""
        rules = self.policy.rules
        one_family = rules.family == "topic" and not rules.forget_after
        bounded = one_family and self.procedure.bounds_false_discoveries
        found = gauges.measure(self.processor, family_cap, bounded=bounded)
        found.open_tests = self.open_count
        if self.earlier.partitions:
            oldest = self.earlier.partitions[0].processor.oldest_open()
            found.oldest_open = None if oldest is None or oldest < 0 else oldest
        return found

    def model(self) -> dict[str, Any]:
        """What the partition's only family has learnt from features, as `model` takes it."""
        families = list(self.processor.families.by_name.values())
        if len(families) != 1:
            raise InputError(
                f"A model is what one family has learnt, and there are {len(families):,} "
                "families. Give it some tests, with `family: topic`."
            )
        names = self.policy.rules.fields.features
        model: dict[str, Any] = self.processor.accounts.model(families[0].number)
        return model | {"names": list(names) if isinstance(names, tuple) else None}


def _in_epoch(
    policy: Policy, index: int, epoch: int, rules: DecisionSettings, shards: int
) -> Partition:
    return Partition(msgspec.structs.replace(policy, epoch=epoch, rules=rules), index, shards)


def warm_up(policy: Policy) -> None:
    """Compile the policy's kernel, so that no step has to wait for that."""
    resolved = resolve(policy)
    if resolved.procedure.mode.one_at_a_time:
        kernel.warm_up(resolved.procedure.rule)
    hash_chains.warm_up()
    if resolved.has_arms:
        kernels.warm_up()
