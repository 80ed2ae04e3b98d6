"""Finds a partition's lost committed offset from its output and dead-letter topics."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from streamfdr.codec.records import Records
from streamfdr.engine.state.formats import Field
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import StateError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.find_switch import find_switch
from streamfdr.operations.output.index import OutputIndex
from streamfdr.operations.output.matching import Finding, Matcher, describe
from streamfdr.operations.recompute import SealMismatch, StartingState, replay_to_seal
from streamfdr.recovery import holds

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
    """Find the first input offset that accounts for every answer and dead letter.

    `known` is a seal that was once committed, if there is one. The lost offset may have been later
    than the result, but only by records that wrote nothing. Processing those again is harmless.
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
    switch = find_switch(deployment, output, start, known or start.seal)
    search = _Search(deployment, output, start, known, high, switch)
    search.run_to(min(output.offsets(index, start.seal.epoch).stop, high))
    # A record that closes a batch or expires a test comes later than the offsets in its answers.
    while unmatched := next(search.matcher.unmatched(), None):
        if not search.step_one():
            raise search.mismatch(
                f"{describe(unmatched)}, at {unmatched.location}, does not follow from it."
            )

    seal = search.partition.seal_at(search.position, start.seal)
    fields = list(Snapshots(search.partition).whole(seal))
    if output.trimmed:
        search.require_next_unwritten()
    return RecoveredOffset(seal, fields, search.matcher.matched)


class _Search:
    """Replays the input to the `known` seal, and then onwards only as far as it is asked to."""

    def __init__(
        self,
        deployment: Deployment,
        output: OutputIndex,
        start: StartingState,
        known: Seal | None,
        high: int,
        switch: int,
    ) -> None:
        self.matcher = Matcher(output, start)
        self.partition = self.matcher.pipeline.partition
        self.partition.version.second_from = switch
        self.position = start.seal.offset
        self._start = start
        if known:
            try:
                self._refuse_mismatches(
                    replay_to_seal(deployment, self.partition, self.position, known, self._match)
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

    def require_next_unwritten(self) -> None:
        """Refuse if the next answer may have been written, and then deleted by retention.

        Retention can delete a later answer from one partition and keep an earlier one in another.
        """
        while records := self._take():
            outputs = self.matcher.expected(self.matcher.pipeline.step(records))
            if required := [one for one in outputs if one.required]:
                if not all(map(self.matcher.may_be_deleted, required)):
                    return
                raise StateError(
                    f"The answers are certain up to offset {self.position}, but where they end "
                    f"cannot be known. {describe(required[0])} is not there, and retention may "
                    f"have deleted it. To go on, {START_NEW_EPOCH}."
                )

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
