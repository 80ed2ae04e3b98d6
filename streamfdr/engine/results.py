"""The output of a partition's step: answers as columns, and what became of the other events."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec import Struct, field, structs
from numpy.typing import NDArray

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.inputs import Event, Events, rows_of
from streamfdr.engine.runs import part_of
from streamfdr.engine.state.formats import PendingTest
from streamfdr.events import AnswerType, Headers
from streamfdr.procedures.interface import Floats, Outcomes

Rows = range | list[int]
# The digest has each type's place here, so only add to the end.
TYPES = ("decision", "threshold", "cancelled", "expired", "progress", "update", "retracted")
_CODES = {kind: code for code, kind in enumerate(TYPES)}


class Answers(Struct):
    """Consecutive answers, as columns."""

    epoch: ResolvedPolicy  # in which these tests began. It gives their constant fields
    types: Sequence[AnswerType] | None  # None if all are decisions
    ids: list[Any]
    families: list[str]
    values: Floats  # 0 unless the answer is a decision or progress
    batches: list[Any]
    data: list[Any]
    offsets: Sequence[int]
    keys: Sequence[bytes | None]
    headers: Sequence[Headers | None]
    outcomes: Outcomes
    evidence: Any  # a list, as in `Event`, or a table
    indexes: list[Any]  # as in `Event`
    batch_levels: list[float] | None = None
    causes: list[int] | None = None  # if they waited: the offset of the record that ended the wait
    estimates: Floats | None = None  # with arms, each one's effect, low and high; NaN if absent
    reasons: list[str | None] | None = None  # as in `Answer`; None if none has one
    verdicts: list[str | None] | None = None  # likewise, and so are the rest
    units: list[int | None] | None = None  # `n`
    baselines: Floats | None = None
    confidences: Floats | None = None
    times: list[int | None] | None = None
    notes: list[str | None] | None = None
    opposite: Floats | None = None  # as in `PairedAccounts`
    _codes: NDArray[np.uint8] | None = None

    @classmethod
    def of_columns(
        cls, epoch: ResolvedPolicy, tests: Events, values: Floats, outcomes: Outcomes
    ) -> Self:
        return cls(
            epoch,
            None,
            tests.id,
            tests.family,
            values,
            tests.batch,
            tests.data,
            tests.offset,
            tests.key,
            tests.headers,
            outcomes,
            tests.evidence,
            tests.index,
            times=_own_times(epoch, tests.time),
        )

    @classmethod
    def of_rows(
        cls, epoch: ResolvedPolicy, tests: list[Event | PendingTest], outcomes: Outcomes
    ) -> Self:
        return cls(
            epoch,
            None,
            [test.id for test in tests],
            [test.family for test in tests],
            np.array([test.value for test in tests], np.float64),
            [test.batch for test in tests],
            [test.data for test in tests],
            [test.offset for test in tests],
            [test.key for test in tests],
            [test.headers for test in tests],
            outcomes,
            [test.evidence for test in tests],
            [test.index for test in tests],
            times=_own_times(epoch, (test.time for test in tests)),
        )

    @property
    def has_bundled(self) -> bool:
        return self.indexes[0] is not None or self.indexes.count(None) < len(self.indexes)

    def take(self, rows: Rows) -> Self:
        """These rows, which must be in ascending order."""
        if len(rows) == len(self.ids):
            return self
        epoch, *columns = structs.astuple(self)
        return type(self)(epoch, *(pick(column, rows) for column in columns))

    def of_discoveries(self) -> NDArray[np.bool_]:
        """Which answers `emit: discoveries` writes. Who reads a discovery needs its retraction."""
        found = self.outcomes.discoveries.copy()
        found[rows_of("retracted", self.types or ())] = True
        return found

    def decided_values(self) -> Floats:
        if self.types is None:
            return self.values
        return self.values.compress(self.type_codes() == 0)

    def type_codes(self) -> NDArray[np.uint8]:
        """Each answer's place in `TYPES`."""
        if self._codes is None:
            codes = bytes(map(_CODES.__getitem__, self.types) if self.types else len(self.ids))
            self._codes = np.frombuffer(codes, np.uint8)
        return self._codes


def _own_times(epoch: ResolvedPolicy, times: Iterable[int]) -> list[int | None] | None:
    return (
        [None if time < 0 else time for time in times] if epoch.policy.rules.fields.time else None
    )


def pick(column: Any, rows: Rows) -> Any:
    """These rows of one of the columns of `Answers`."""
    if column is None:
        return None
    if isinstance(column, Outcomes):
        return Outcomes(*(pick(each, rows) for each in column))
    if isinstance(rows, range):
        return part_of(column, slice(rows.start, rows.stop))
    return column[rows] if isinstance(column, np.ndarray) else [column[x] for x in rows]


class Rejection(Struct, frozen=True):
    """An event that could not be tested. It spent nothing, and its record is a dead letter."""

    offset: int
    reason: str
    message: str
    index: int | None = None  # if it is one test of a bundle, whose others may have been tested


class Stop(NamedTuple):
    """The step reached one of the policy's `limits`, and left the records from `offset` on."""

    offset: int
    message: str


class StepResult(Struct):
    """Everything that one or more steps decided."""

    answers: list[Answers] = field(default_factory=list)  # all of them, whatever `emit` is
    rejections: list[Rejection] = field(default_factory=list)
    duplicates: list[int] = field(default_factory=list)  # their offsets
    duplicate_indexes: list[int | None] = field(default_factory=list)  # and places in bundles
    skipped: list[tuple[int, int | None]] = field(default_factory=list)  # by `skip`: both of those
    warnings: list[str] = field(default_factory=list)  # each kind once after a recovery
    suspect: Counter[str] = field(default_factory=Counter)  # warnings about p-values, by check
    stop: Stop | None = None

    @property
    def values(self) -> Floats:
        """The p-values or e-values of the tests that were decided."""
        return np.concatenate([np.empty(0), *(part.decided_values() for part in self.answers)])

    @property
    def discoveries(self) -> int:
        return sum(int(np.count_nonzero(part.outcomes.discoveries)) for part in self.answers)

    def add_duplicate(self, event: Event) -> None:
        self.duplicates.append(event.offset)
        self.duplicate_indexes.append(event.index)

    def extend(self, later: "StepResult") -> None:
        """Add the result of the next step."""
        self.answers += later.answers
        self.rejections += later.rejections
        self.duplicates += later.duplicates
        self.duplicate_indexes += later.duplicate_indexes
        self.skipped += later.skipped
        self.warnings += later.warnings
        self.suspect.update(later.suspect)
        self.stop = later.stop
