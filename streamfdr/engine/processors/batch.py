"""The processor for batch rules. Under an offline rule the whole stream is one batch."""

from collections.abc import Iterator

import msgspec
import numpy as np

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.dedup import check_repeat
from streamfdr.engine.inputs import Event
from streamfdr.engine.processors.grouped import GroupedProcessor
from streamfdr.engine.results import Answers
from streamfdr.engine.state.formats import MEMBERS_IN_PART, Field, OpenBatch, PendingTest, Saved
from streamfdr.errors import Untestable
from streamfdr.events import MAX_COUNT
from streamfdr.evidence.formulas import P
from streamfdr.procedures import modes
from streamfdr.procedures.interface import BatchOutcome, DecidesBatches, Outcomes


class BatchProcessor(GroupedProcessor[DecidesBatches]):
    """Keeps each test until its batch closes, and then decides the whole batch at once."""

    def __init__(self, resolved: ResolvedPolicy, accounts: DecidesBatches) -> None:
        super().__init__(resolved, accounts)
        self._members: dict[int, list[PendingTest]] = {}  # by their batch's serial
        self._waiting: dict[str, float] = {}  # by name: the deduplication window may be too small
        self._decided: list[BatchOutcome] = []
        self._causes: list[int] = []  # for each of `_unanswered`
        self._horizon = resolved.procedure.horizon
        self._has_deadlines = resolved.procedure.mode is modes.DEADLINE

    def flush(self) -> list[Answers]:
        flushed = super().flush()
        if flushed and not self._has_deadlines:
            flushed[0].batch_levels = [x.level for x in self._decided for _ in x.thresholds]
        if flushed:
            flushed[0].causes = self._causes
        self._decided, self._causes = [], []
        return flushed

    def is_open(self, event: Event) -> bool:
        return event.type in ("test", "retract") and self._name(event) in self._waiting

    def adopt(self, event: Event) -> None:
        if event.arms is not None and event.type == "test":
            event.evidence = self.judge.once(event.arms)
            event.value = event.evidence[P]

    def explain(self, event: Event) -> list[str]:
        return ["Its threshold is set when its batch closes, by the batch's level and p-values."]

    def _restore_open(self, saved: Saved) -> None:
        super()._restore_open(saved)
        decode = msgspec.json.Decoder(list[PendingTest]).decode
        for batch in self._open.values():
            members = self._members[batch.serial] = []
            for part in _parts(0, batch.size):
                members += decode(saved[b"members"].pop(b"%d:%d" % (batch.serial, part)))
            if len(members) != batch.size:
                raise ValueError("an open batch has the wrong number of tests")
            for test in members:
                if (name := self._name(test)) is not None:
                    self._waiting[name] = test.value

    def _process_test(self, event: Event, batch: str) -> bool:
        name = self._name(event)
        if name is not None:
            earlier = self._waiting.get(name, self.ids.get(name))
            if earlier is not None:
                return check_repeat(event, earlier)
        found = self._find(event.family, batch)
        if found is None:
            self._reject_if_closed(event.family, batch)
        if self._horizon is not None and (found is None or self._has_deadlines):
            self._use_horizon(event.family, self._horizon)
        self.families.use(event.family)
        if found is None:
            found = self._open_batch(event.family, batch)
            self._members[found.serial] = []
        self._grow(found)
        self._members[found.serial].append(
            PendingTest(
                event.id,
                event.family,
                event.value,
                event.batch,
                event.deadline,
                event.data,
                event.offset,
                event.key,
                event.headers,
                event.evidence,
                event.index,
                self._own_time(event),
            )
        )
        if name is not None:
            self._waiting[name] = event.value
            self.ids.add(name, event.value)
        return True

    def _use_horizon(self, name: str, horizon: int) -> None:
        """Count against the horizon on arrival, while the record can still be a dead letter."""
        family = self.families.use(name)
        if family.horizon_used >= horizon:
            unit = "tests" if self._has_deadlines else "batches"
            raise Untestable(
                "past_horizon",
                f"The family has had the {horizon:,} {unit} that its `horizon` allows. "
                "Begin a new epoch, with a larger horizon or none.",
            )
        family.horizon_used += 1

    def _decide(self, batch: OpenBatch, family: int) -> None:
        members = self._members.pop(batch.serial)
        for name in map(self._name, members):
            if name is not None:
                del self._waiting[name]
        deadlines = None
        if "deadline" in self._procedure.reads:
            deadlines = np.array(
                [MAX_COUNT if test.deadline is None else test.deadline for test in members],
                np.int64,
            )
        values = np.array([test.value for test in members], np.float64)
        self._decided.append(self.accounts.test_batch(family, values, deadlines))
        self._unanswered += members
        self._causes += [self.offset] * len(members)

    def _outcomes(self) -> Outcomes | None:
        if not (decided := self._decided):
            return None
        return Outcomes(
            np.concatenate([x.thresholds for x in decided]),
            np.concatenate([x.discoveries for x in decided]),
            np.repeat([x.wealth for x in decided], [len(x.thresholds) for x in decided]),
            None,
        )

    def _is_new(self, event: Event) -> bool:
        return self._name(event) not in self._waiting and super()._is_new(event)

    def _member_fields(self, batch: OpenBatch, first: int) -> Iterator[Field]:
        members = self._members[batch.serial]
        for part in _parts(first, batch.size):
            tests = members[part * MEMBERS_IN_PART : (part + 1) * MEMBERS_IN_PART]
            yield b"members:%d:%d" % (batch.serial, part), msgspec.json.encode(tests)

    def _member_names(self, serial: int, size: int) -> list[bytes]:
        return [b"members:%d:%d" % (serial, part) for part in _parts(0, size)]


def _parts(first: int, end: int) -> range:
    return range(first // MEMBERS_IN_PART, (end - 1) // MEMBERS_IN_PART + 1)
