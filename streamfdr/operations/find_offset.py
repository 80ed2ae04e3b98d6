"""Where a partition's committed answers end, as the output and dead-letter topics show it."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from streamfdr.codec.pipeline import Pipeline
from streamfdr.codec.records import Records
from streamfdr.engine.state.formats import Field
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import StateError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.matching import Matcher, describe
from streamfdr.operations.output_index import OutputIndex
from streamfdr.operations.recompute import Start
from streamfdr.procedures.interface import RULES_VERSION
from streamfdr.worker import holds

AFRESH = "raise `epoch` and run `streamfdr state rebuild --offset N` to begin afresh at N"


class End(NamedTuple):
    seal: Seal
    fields: list[Field]  # the state there
    matched: int  # answers and dead letters since the start


def find_end(
    deployment: Deployment, written: OutputIndex, start: Start, passed: Seal | None
) -> End:
    """The first offset that accounts for all that was written. `passed` was once committed.

    The true offset may have been later, but only by records that wrote nothing, and those can be
    stepped again unseen.
    """
    index, position = start.index, start.seal.offset
    low, high = deployment.bounds(index)
    if position < low:
        raise holds.state_past_retention(position, low)
    if passed and passed.offset > high:
        raise StateError(
            f"The input was decided up to offset {passed.offset}, but now ends at {high}: the "
            f"broker has lost records. To go on, {AFRESH}."
        )
    search = _Search(written, start, deployment.records(index, position, high))
    if passed:
        search.run_to(passed.offset)
        if not search.partition.matches(passed):
            raise search.mismatch(f"The records up to offset {passed.offset} gave other answers.")
    search.run_to(min(written.offsets(index, start.seal.epoch).stop, high))
    # A batch's close, or a time that expires a test, comes after the offsets that it answers.
    while stray := next(search.matcher.unmatched(), None):
        if not search.step_one():
            raise search.mismatch(f"{describe(stray)}, at {stray.where}, has no cause in it.")

    seal = search.partition.seal_at(search.position, start.seal)
    fields = list(Snapshots(search.partition).whole(seal))
    if written.trimmed:
        search.require_next_unwritten()
    return End(seal, fields, search.matcher.matched)


class _Search:
    def __init__(self, written: OutputIndex, start: Start, chunks: Iterator[Records]) -> None:
        self.partition = start.partition()
        self._pipeline = Pipeline(self.partition)
        self.matcher = Matcher(written, start)
        self.position = start.seal.offset
        self._start = start
        self._chunks = chunks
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
        """Retention can delete a later answer in one place, and leave an earlier one elsewhere."""
        while records := self._take():
            outputs = self.matcher.expected(self._pipeline.process(records))
            if required := [one for one in outputs if one.required]:
                if not all(map(self.matcher.may_be_deleted, required)):
                    return
                raise StateError(
                    f"The answers are certain up to offset {self.position}, but where they end "
                    f"cannot be known. {describe(required[0])} is not there, and retention may "
                    f"have deleted it. To go on, {AFRESH}."
                )

    def mismatch(self, detail: str) -> StateError:
        version = self._start.seal.rules_version
        cause = "Check that the settings, `emit` included, are those that it ran with"
        if version != RULES_VERSION:
            cause = (
                f"The epoch began under rules version {version}, and this release, with version "
                f"{RULES_VERSION}, decides some records differently. Use the earlier release"
            )
        return StateError(
            f"What was written does not match the input from offset {self._start.seal.offset}. "
            f"{detail} {cause}; or {AFRESH}."
        )

    def _step(self, records: Records) -> None:
        for finding in self.matcher.match(self._pipeline.process(records)):
            if finding.kind != "doubled":  # a true copy moves no end
                raise self.mismatch(finding.message)
        self.position = records.offsets[-1] + 1

    def _take(self, before: int | None = None) -> Records:
        """The next record, or as many before an offset as are at hand. Empty at the end."""
        if self._row == len(self._chunk):
            self._chunk, self._row = next(self._chunks, self._chunk[:0]), 0
        stop = self._row + 1 if before is None else bisect_left(self._chunk.offsets, before)
        records = self._chunk[self._row : stop]
        self._row += len(records)
        return records
