"""Finds a partition's lost committed offset from its output and dead-letter topics."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from streamfdr.codec.records import Records, tick
from streamfdr.engine.state.formats import Field
from streamfdr.engine.state.seal import Seal, Switches
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import StateError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.find_switch import find_switches
from streamfdr.operations.output.index import OutputIndex
from streamfdr.operations.output.matching import Finding, Matcher, describe
from streamfdr.operations.recompute import SealMismatch, follow
from streamfdr.recovery import holds
from streamfdr.recovery.load import StartingState
from streamfdr.recovery.route import Route

START_NEW_EPOCH = (
    "raise `epoch` and run `streamfdr state rebuild --offset N` to start from scratch at N"
)


class RecoveredOffset(NamedTuple):
    """The seal and state that `state rebuild` will write for a partition."""

    seal: Seal
    fields: list[Field]  # the state at that offset
    matched: int  # how many answers and dead letters were matched on the way


def find_offset(
    deployment: Deployment, output: OutputIndex, start: StartingState, known: Seal | None
) -> RecoveredOffset:
    """Find the offset of the first record whose answer or dead letter has not been written.

    `known` is a seal that was once committed, if there is one. Records that write nothing leave no
    sign of whether they were decided. Deciding them again is harmless only in the same epoch, so
    the result passes them, and it raises `StateError` if a later epoch may have had some.
    """
    index, position = start.index, start.seal.offset
    low, high = deployment.bounds(index)
    if position < low:
        raise holds.state_past_retention(position, low)
    if known and known.offset > high:
        raise StateError(
            f"The input was decided up to offset {known.offset}, but now ends at {high}: the "
            f"broker has lost records. To go on, {START_NEW_EPOCH}."
        )
    switches = find_switches(deployment, output, Route.direct(start, known or start.seal))
    search = _Search(deployment, output, start, known, high, switches)
    search.run_to(min(output.offsets(index, start.seal.epoch).stop, high))
    # A record that closes a batch or expires a test comes later than the offsets in its answers.
    while unmatched := next(search.matcher.unmatched(), None):
        if not search.step_one():
            raise search.mismatch(
                f"{describe(unmatched)}, at {unmatched.location}, does not follow from it."
            )

    seal = search.partition.seal_at(search.position, start.seal)
    fields = list(Snapshots(search.partition).whole(seal))
    silent = search.silent_offsets()
    if silent and seal.epoch < deployment.policy.epoch:
        raise StateError(
            f"Offsets {silent.start} to {silent.stop - 1} write nothing in epoch {seal.epoch}, so "
            f"nothing shows whether it decided them, or where epoch {deployment.policy.epoch} "
            "began. Deciding them in another epoch could turn non-discoveries into discoveries. "
            f"If no worker ever ran an epoch after {seal.epoch}, run this with that epoch's "
            f"config, and then raise `epoch` again. {_otherwise(deployment)}"
        )
    if silent:
        partition = Snapshots.restore(start.policy, dict(fields)).partition
        partition.version.switches = switches
        pipeline = deployment.pipeline(partition)
        for records in deployment.records(index, seal.offset, silent.stop):
            pipeline.advance(records)
        seal = partition.seal_at(silent.stop, seal)
        fields = list(Snapshots(partition).whole(seal))
    return RecoveredOffset(seal, fields, search.matcher.matched)


def require_new(deployment: Deployment, output: OutputIndex, index: int) -> None:
    """For a partition of which nothing is left: refuse if a worker must not take it for new.

    It may if a run would have left answers, or if it would only repeat that run from offset 0.
    """
    policy, (low, high) = deployment.policy, deployment.bounds(index)
    leaves_answers = policy.emit == "all" and not output.trimmed
    repeats = (policy.epoch, policy.start, low) == (1, "earliest", 0)
    if low < high and not (leaves_answers or repeats):
        raise StateError(
            f"Offsets {low} to {high - 1} may have been decided, though no answer is left to show "
            "it. Deciding them afresh could turn non-discoveries into discoveries. If the "
            "partition is new, leave it out with --partition. If you have an export of it, run "
            f"`streamfdr state import` and then this again. {_otherwise(deployment)}"
        )


def _otherwise(deployment: Deployment) -> str:
    return (
        f"Otherwise set `epoch: {deployment.policy.epoch + 1}` and `carry_from: none`, and run "
        "this with `--offset latest`, or with an offset that you know no worker had reached."
    )


class _Search:
    """Recomputes the input to the `known` seal, and then onwards only as far as it is asked to."""

    def __init__(
        self,
        deployment: Deployment,
        output: OutputIndex,
        start: StartingState,
        known: Seal | None,
        high: int,
        switches: Switches,
    ) -> None:
        self.matcher = Matcher(output, start)
        self.partition = self.matcher.pipeline.partition
        self.partition.version.switches = switches
        self.position = start.seal.offset
        self._start = start
        if known:
            route = Route.direct(start, known)
            try:
                self._refuse_mismatches(
                    follow(deployment, route, self.matcher.pipeline, self._match)
                )
            except SealMismatch:
                detail = f"The records up to offset {known.offset} gave other answers."
                raise self.mismatch(detail) from None
            self.position = known.offset
        self._chunks = deployment.records(start.index, self.position, high)
        self._chunk = Records([], [], [], [], [])
        self._row = 0

    def run_to(self, offset: int) -> None:
        while self.position < offset and (records := self._take(offset)):
            self._step(records)
        self.position = max(self.position, offset)

    def step_one(self) -> bool:
        if records := self._take():
            self._step(records)
        return bool(records)

    def silent_offsets(self) -> range:
        """The next records that write nothing, apart from any ticks before and after them.

        Refuses if the answer that follows may have been written, and then deleted. Retention can
        delete a later answer from one partition and keep an earlier one in another.
        """
        silent, own_tick = range(0), tick(self._start.policy)
        while records := self._take():
            result, offset = self.matcher.pipeline.step(records), records.offsets[0]
            required = [one for one in self.matcher.expected(result) if one.required]
            if required and all(map(self.matcher.may_be_deleted, required)):
                raise StateError(
                    f"The answers are certain up to offset {self.position}, but where they end "
                    f"cannot be known. {describe(required[0])} is not there, and retention may "
                    f"have deleted it. To go on, {START_NEW_EPOCH}."
                )
            if required or result.stop:
                break
            if (records.values[0], records.headers[0] or None) != own_tick:
                silent = range(silent.start if silent else offset, offset + 1)
        return silent

    def mismatch(self, detail: str) -> StateError:
        return StateError(
            f"The output does not match the input from offset {self._start.seal.offset}. "
            f"{detail} Check that the settings, `emit` included, are those that it ran with; "
            f"or {START_NEW_EPOCH}."
        )

    def _step(self, records: Records) -> None:
        self._refuse_mismatches(self._match(records))
        self.position = records.offsets[-1] + 1

    def _match(self, records: Records) -> Iterator[Finding]:
        for result in self.matcher.pipeline.steps(records):
            yield from self.matcher.match(result)

    def _refuse_mismatches(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if finding.kind != "doubled":  # an exact copy does not change where the answers end
                raise self.mismatch(finding.message)

    def _take(self, before: int | None = None) -> Records:
        """The next record, or the current chunk's records before an offset. Empty at the end."""
        if self._row == len(self._chunk):
            self._chunk, self._row = next(self._chunks, self._chunk[:0]), 0
        stop = self._row + 1 if before is None else bisect_left(self._chunk.offsets, before)
        records = self._chunk[self._row : stop]
        self._row += len(records)
        return records
