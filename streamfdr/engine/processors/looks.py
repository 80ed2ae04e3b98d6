"""The processor for rules with starts under `evidence: arms`, where a test may have many looks."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import numpy as np

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine import arms
from streamfdr.engine.inputs import Event, Events
from streamfdr.engine.processors.asynchronous import AsyncProcessor
from streamfdr.engine.processors.look_runs import LookRuns
from streamfdr.engine.processors.mixed import MixedProcessor
from streamfdr.engine.results import Answers, StepResult
from streamfdr.engine.state.formats import OpenTest, PendingTest
from streamfdr.engine.state.parts import StatePart
from streamfdr.evidence import rulings
from streamfdr.evidence.formulas import MISMATCH, Evidence, P
from streamfdr.evidence.looks import Ending
from streamfdr.evidence.rulings import NEEDS_THRESHOLDS, NEW, NOT_RULED
from streamfdr.procedures.accounts.paired import PairedAccounts
from streamfdr.procedures.interface import Bools, Floats, Outcomes, StartsTests
from streamfdr.procedures.looks import NEVER, Ruling

FEW_LOOKS = 12  # in a step: so few are quicker one at a time than as a table
_CLOSED = Ending(retracted=True)  # stands for any test whose looks are all duplicates


class LookProcessor(AsyncProcessor):
    """Keeps the books for looks. `Judge` says what each does to its test."""

    def __init__(self, resolved: ResolvedPolicy, accounts: StartsTests) -> None:
        super().__init__(resolved, accounts)
        self.answers_runs = True  # they hold no decision, so a count of discoveries needs none
        self._docket = self.judge.docket
        self._designs = arms.Designs(self._docket, self._restore_slots)
        self._notices = arms.Notices()
        self._slots: dict[str, int] = {}  # of the open tests that have a design
        self._batches: dict[int, Any] = {}  # of those that have one, by slot
        self._reports = {0: b""}  # by the numbers that `weigh_looks` gives them
        self._ended_slots: list[int] = []  # queued answers may need them, so a flush frees them
        # The queued decisions' places. Only a flush shows which of them are discoveries.
        self._unsettled: dict[str, tuple[int, Ending]] = {}
        self._flushed: list[Answers] = []
        self._runs: LookRuns | None = None  # during a step
        self._ruled: int | None = None  # the event's row, if a run has weighed it

    def state_parts(self) -> list[StatePart]:
        return [*super().state_parts(), self._designs]

    @contextmanager
    def singly(
        self, events: Events, result: StepResult, next_check: Callable[[], float]
    ) -> Iterator[Iterable[tuple[int, Event]]]:
        """Most looks neither start nor end a test. Those are weighed a run at a time."""
        if events.type.count("look") < FEW_LOOKS:
            yield enumerate(events)
            return
        names = self._names(events)
        runs = LookRuns(self.judge, events, names, self._slots, self.endings.change)
        self._runs, self.ids.on_drop, self.endings.on_drop = runs, runs.release, runs.release
        yield self._between_runs(runs, events, names, next_check)
        runs.finish(result)
        self._runs = self._ruled = self.ids.on_drop = self.endings.on_drop = None

    def _between_runs(
        self, runs: LookRuns, events: Events, names: list[Any], next_check: Callable[[], float]
    ) -> Iterator[tuple[int, Event]]:
        weigh, tables, ruling_at = (
            runs.weigh,
            runs.hearing.tables,
            runs.hearing.rulings.data.__getitem__,
        )
        docket, clock, notices, count = self._docket, self.clock, self._notices, len(names)
        options = self.judge.options(rulings.DATED * self._is_dated())
        first = row = 0
        while first < count:
            until = NEVER if (due := next_check()) > NEVER else max(int(due), clock.now + 1)
            row = weigh(docket.rows, *tables, row, until, options + notices.wanted)
            if row < count:
                name, ruling = names[row], ruling_at(row)
                if ruling == NEEDS_THRESHOLDS:
                    thresholds = self.accounts.thresholds(*self._held(self._open[name]))
                    docket.set_thresholds(self._slots[name], thresholds)
                    continue
                if ruling != NOT_RULED and name not in self._open and self._load(runs, name):
                    continue
            if row > first:
                self._queue_run(runs, events, first, row)
            if row < count:
                self._ruled = row
                if ruling == NOT_RULED:
                    runs.release(name)
                    self._ruled = None
                yield row, events[row]
            first = row = row + 1

    def _queue_run(self, runs: LookRuns, events: Events, first: int, end: int) -> None:
        """Do for each of these looks what `process_one` would."""
        reports, clock = runs.reports[first:end].tolist(), self.clock
        if self.answers_runs:
            self.accounts.report_many(itemgetter(*reports, 0)(self._reports))
            runs.queued += len(self._unanswered), first, end
        if self.forgets_families:
            for row, report in enumerate(reports, first):
                if report:
                    clock.now = max(clock.now, runs.clocks[row])
                    self.families.use(events.family[row])
        if runs.clocks[end - 1] > clock.now:
            clock.now = runs.clocks[end - 1]

    def _load(self, runs: LookRuns, name: str) -> bool:
        """Give the runs a test that has ended, unless its look must go through `process_one`."""
        if (earlier := self.ids.get(name)) is None or name in self._unsettled:
            return False
        if ending := self.endings.get(name) if earlier >= 0 and self.judge.revised else _CLOSED:
            runs.load(name, ending)
        return bool(ending)

    def _held(self, started: OpenTest) -> tuple[int, int]:
        """The test's family and ticket, as the accounts know them."""
        return self.families.by_name[started.test.family].number, started.ticket

    def _give_slot(self, name: str, slot: int) -> None:
        started, self._slots[name] = self._open[name], slot
        self._designs.add(slot, started.serial)
        reports = self.accounts.reports(*self._held(started))
        self._reports[2 * slot], self._reports[2 * slot + 1] = reports
        if started.test.batch is not None:
            self._batches[slot] = started.test.batch
        if self._runs:
            self._runs.place(name, slot)

    def _restore_slots(self, by_serial: dict[int, int]) -> None:
        for name, started in self._open.items():
            if started.serial in by_serial:
                self._give_slot(name, by_serial.pop(started.serial))
        if by_serial:
            raise ValueError("a design has no open test")

    def process_one(self, event: Event) -> bool:
        kind, name = event.type, self._name(event) or ""
        if kind == "look" or kind == "result":
            if (started := self._open.get(name)) is not None:
                return self._process_totals(event, name, started)
            earlier = self.ids.get(name)
            if earlier is not None and earlier >= 0:
                return self._update(event, name)
            if kind == "look":
                return earlier is None and self._first_look(event, name)
        elif kind == "start" and (self.judge.revised or isinstance(self.accounts, PairedAccounts)):
            self.judge.register(event.arms)
            if is_new := super().process_one(event):
                self._give_slot(name, self._docket.keep())
            return is_new
        elif kind == "test" and event.evidence:
            self.judge.aim(event.evidence)
            # Saving each would be dear, and it is a discovery that gets ramped up and looked at.
            if name and event.evidence[P] <= self._procedure.alpha:
                if is_new := super().process_one(event):
                    self._remember(event, name, NEW, event.evidence)
                return is_new
        return super().process_one(event)

    def explain(self, event: Event) -> list[str]:
        if self._name(event) not in self._open and event.type == "look":
            return ["This is its first look, which starts it."]
        return super().explain(event)

    def warnings(self) -> list[str]:
        return super().warnings() + self._notices.take()

    def repeat_warnings(self) -> None:
        super().repeat_warnings()
        self._notices = arms.Notices()

    def flush(self) -> list[Answers]:
        flushed, self._flushed = self._flushed + super().flush(), []
        self._docket.free(*self._ended_slots)
        for slot in self._ended_slots if self._batches else ():
            self._batches.pop(slot, None)
        self._ended_slots.clear()
        return flushed

    def _look(
        self, event: Event, slot: int, held: tuple[int, int] | None
    ) -> tuple[Ruling, Evidence]:
        if self._runs and self._ruled is not None:
            return self.judge.ruling_at(self._runs.hearing, self._ruled, slot, event.arms)
        return self.judge.look(slot, event.arms, event.time, self._is_dated(), held)

    def _first_look(self, event: Event, name: str) -> bool:
        ruling, evidence = self._look(event, NEW, None)
        ends = event.arms.ends
        if ruling == "decision":  # it starts and ends at once, like a plain test
            event.value, event.evidence = evidence[P], evidence
            self._queue_test(event, name, self._join_batch(event))
            self._types.append("decision")
            self._remember(event, name, NEW, evidence)
        else:
            self._start(event, name)
            if ruling == "cancelled":
                self._conclude(event, name, NEW, evidence)
            else:
                self._give_slot(name, self._docket.keep())
        if ends and self._own_time(event) < 0 and not 0 <= event.time < ends:
            self._notices.give(arms.NO_TIME, event)
        return True

    def _process_totals(self, event: Event, name: str, started: OpenTest) -> bool:
        """A look at an open test, or its result."""
        slot, held = self._slots.get(name, NEW), self._held(started)
        if event.type == "result":
            if not self.judge.has_seen(slot):
                return self._conclude(event, name, slot, self.judge.once(event.arms, slot))
            event.arms.final = True  # it has been looked at, so a one-look p-value is not valid
        ruling, evidence = self._look(event, slot, held)
        if ruling == "duplicate":
            return False
        if event.time < 0 and self.judge.end_time(slot):
            self._notices.give(arms.NO_TIME, event)
        if ruling != "progress":
            if slot and self._runs and self._runs.comes_again(name, self._ruled or 0):
                self._docket.set_thresholds(slot, self.accounts.thresholds(*held))  # to settle it
            return self._conclude(event, name, slot, evidence)
        if slot == NEW:
            self._give_slot(name, self._docket.keep())
        self._notices.check(event, evidence)
        if self.forgets_families:  # the account stays as it is, so only idleness needs saving
            self.families.use(event.family)
        self.accounts.report(*held)
        event.value, event.evidence, event.batch = evidence[P], evidence, started.test.batch
        self._unanswered.append(event)
        self._types.append("progress")
        return True

    def _conclude(self, event: Event, name: str, slot: int, evidence: Evidence) -> bool:
        """Pass the look on as the test's result, or as its cancel."""
        event.type = "cancel" if evidence[MISMATCH] else "result"
        event.value, event.evidence = evidence[P], evidence
        self._notices.check(event, evidence)
        self._process_open(event, name)
        if not evidence[MISMATCH]:
            self._remember(event, name, slot, evidence)
        return True

    def _remember(self, event: Event, name: str, slot: int, evidence: Evidence) -> None:
        """Keep what later looks need of the decision that was queued last."""
        if not self.judge.revised:
            return
        ending = self.judge.ending(slot, event.arms, evidence, self._own_time(event))
        self.endings.add(name, ending)
        # Settling it now spares the next look a flush. A threshold of 0 is left to the rule.
        if (threshold := self.judge.known_threshold(slot, evidence)) <= 0:
            self._unsettled[name] = len(self._unanswered) - 1, ending
        elif evidence[P] <= threshold:
            ending.discovered = ending.effect

    def _update(self, event: Event, name: str) -> bool:
        if not self.judge.revised:
            return False
        if name in self._unsettled:
            self._flushed = self.flush()
        if (ending := self.endings.get(name)) is None:  # decided with no look, or by version 2
            if event.type == "result":
                return False
            self.endings.add(name, ending := Ending())
        if (evidence := self.judge.update(ending, event.arms, self._own_time(event))) is None:
            return False
        self.endings.change(name)
        event.value, event.batch, event.evidence = 0.0, None, evidence
        self._unanswered.append(event)
        self._types.append("update")
        return True

    def _outcomes(self) -> Outcomes | None:
        return self.accounts.flush()

    def _answers(self, tests: list[Event | PendingTest], outcomes: Outcomes) -> Answers | None:
        single_updates = [kind == "update" for kind in self._types]
        answers = super()._answers(tests, outcomes)
        places, updates = np.arange(len(tests)), np.zeros(len(tests), bool)
        if (runs := self._runs) and runs.queued:
            answers, places, updates = runs.answers(
                self._resolved, answers, outcomes, self._batches
            )
        if not answers:
            return None
        updates[places] = single_updates
        thresholds, discoveries, wealth, weights = outcomes
        answers.outcomes = Outcomes(
            _spread(thresholds, updates, 0.0),
            _spread(discoveries, updates, False),
            _spread(wealth, updates, math.nan),
            None if weights is None else _spread(weights, updates, math.nan),
        )
        if isinstance(self.accounts, PairedAccounts):
            answers.opposite = _spread(self.accounts.opposite, updates, math.nan)
        discovered = answers.outcomes.discoveries[places].tolist()
        for place, ending in self._unsettled.values():
            if discovered[place]:
                ending.discovered = ending.effect
        self._unsettled = {}
        return answers

    def _remove_open(self, name: str, value: float) -> OpenTest:
        if slot := self._slots.pop(name, NEW):
            self._designs.remove(slot)
            self._ended_slots.append(slot)
            if self._runs:
                self._runs.place(name, NEW)
        return super()._remove_open(name, value)


def _spread(column: Floats | Bools, updates: Bools, blank: float) -> Any:
    """An update spends nothing, so the accounts have no outcome for it."""
    if len(column) == len(updates):
        return column
    whole = np.full(len(updates), blank, column.dtype)
    whole[~updates] = column
    return whole


class MixedLookProcessor(LookProcessor, MixedProcessor):
    """Looks under `relay`."""
