"""Tests that wait for their batch to close. An offline rule's whole stream is one batch."""

from collections.abc import Iterator

import msgspec
import numpy as np

from streamfdr.codec.json.values import MAX_COUNT
from streamfdr.config.settings import Policy
from streamfdr.engine.answers import Answers
from streamfdr.engine.events import Event
from streamfdr.engine.processors.grouped import GroupedProcessor
from streamfdr.engine.processors.sequential import repeated
from streamfdr.engine.state.formats import MEMBERS_IN_PART, Field, OpenBatch, PendingTest, Saved
from streamfdr.errors import Untestable
from streamfdr.procedures.interface import Accounts, BatchOutcome, Outcomes, Procedure


class BatchProcessor(GroupedProcessor):
    def __init__(self, policy: Policy, procedure: Procedure, accounts: Accounts) -> None:
        super().__init__(policy, procedure, accounts)
        self._members: dict[int, list[PendingTest]] = {}  # by their batch's serial
        self._waiting: dict[str, float] = {}  # their values, however small the window of ids is
        self._decided: list[BatchOutcome] = []
        self._horizon = procedure.horizon
        self._has_deadlines = procedure.timing == "deadline"

    def answers(self) -> Answers | None:
        answers = super().answers()
        if answers is not None and not self._has_deadlines:
            answers.levels = [x.level for x in self._decided for _ in range(len(x.thresholds))]
        self._decided = []
        return answers

    def explain(self, event: Event) -> list[str]:
        return ["Its threshold is set when its batch closes, by the batch's level and p-values."]

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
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

    def _take_test(self, event: Event, batch: str) -> bool:
        name = self._name(event)
        if name is not None:
            earlier = self._waiting.get(name, self.ids.get(name))
            if earlier is not None:
                return repeated(event, earlier)
        found = self._find(event.family, batch)
        if found is None:
            self._refuse_if_closed(event.family, batch)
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
            )
        )
        if name is not None:
            self._waiting[name] = event.value
            self.ids.add(name, event.value)
        return True

    def _use_horizon(self, name: str, horizon: int) -> None:
        """Counted on arrival, while the record is still at hand to be a dead letter."""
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
        self._decided.append(self._accounts.test_batch(family, values, deadlines))
        self._answered += members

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
