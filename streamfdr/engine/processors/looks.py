"""The processor for rules with starts under `evidence: arms`, where a test may have many looks."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine import arms
from streamfdr.engine.inputs import Event, Events
from streamfdr.engine.processors.asynchronous import AsyncProcessor
from streamfdr.engine.processors.look_runs import Loaded, LookRuns
from streamfdr.engine.processors.mixed import MixedProcessor
from streamfdr.engine.results import Answers, StepResult
from streamfdr.engine.state.formats import OpenTest
from streamfdr.engine.state.parts import StatePart
from streamfdr.evidence.findings import as_table
from streamfdr.evidence.formulas import MISMATCH, Evidence, P
from streamfdr.evidence.looks import UNSEEN, Design, Ending
from streamfdr.evidence.rulings import DUPLICATE, NOTABLE, UPDATE
from streamfdr.procedures.accounts.paired import PairedAccounts
from streamfdr.procedures.interface import Ints, Outcomes, StartsTests
from streamfdr.procedures.looks import Ruling, ending_of

FEW_LOOKS = 12  # in a step: so few are quicker one at a time than as a table
_CLOSED = Ending(retracted=True)  # stands for any test whose looks are all duplicates


class LookProcessor(AsyncProcessor):
    """Keeps the books for looks. `Judge` says what each does to its test."""

    def __init__(self, resolved: ResolvedPolicy, accounts: StartsTests) -> None:
        super().__init__(resolved, accounts)
        self._designs = arms.Designs()
        self._notices = arms.Notices()
        self._updates: list[int] = []  # for each that is queued, how many outcomes come before it
        # The queued decisions' places. Only a flush shows which of them are discoveries.
        self._unsettled: dict[str, tuple[int, Ending]] = {}
        self._flushed: list[Answers] = []
        self._runs: LookRuns | None = None  # during a step
        self._ruled: tuple[Ruling, Evidence] | None = None  # if a run has weighed this event
        self._from_runs: dict[int, int] = {}  # the rows of queued answers, by their places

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
        dated = bool(self._policy.rules.fields.time) and self.judge.revised
        runs = LookRuns(self.judge, events, self._names(events), dated, self._load, self._changed)
        self._runs, self.ids.on_drop, self.endings.on_drop = runs, runs.release, runs.release
        yield self._between_runs(runs, list(events), result, next_check)
        runs.release_all()
        self._runs = self._ruled = self.ids.on_drop = self.endings.on_drop = None

    def _between_runs(
        self,
        runs: LookRuns,
        events: list[Event],
        result: StepResult,
        next_check: Callable[[], float],
    ) -> Iterator[tuple[int, Event]]:
        first, clock = 0, self.clock
        while first < len(events):
            end = runs.rule_from(first, max(next_check(), clock.now + 1))
            if end > first:
                self._queue_run(runs, events, range(first, end), result)
            if end < len(events):
                runs.release(runs.names[end])
                self._ruled = runs.ending_at(end)
                yield end, events[end]
                self._ruled = None
            first = end + 1

    def _queue_run(
        self, runs: LookRuns, events: list[Event], rows: range, result: StepResult
    ) -> None:
        """Do for each of these looks what `process_one` would."""
        reports, clock, forgets = [], self.clock, self.forgets_families
        unanswered, types, from_runs = self._unanswered, self._types, self._from_runs
        loaded, slots = runs.loaded, runs.slots
        for row, ruling in enumerate(runs.rulings[rows.start : rows.stop].tolist(), rows.start):
            event = events[row]
            if event.time > clock.now:
                clock.now = event.time
            if ruling == DUPLICATE:
                result.add_duplicate(event)
                continue
            from_runs[len(unanswered)] = row
            if ruling == UPDATE:
                self._queue_update(event)
                continue
            test = loaded[slots[row]]
            if ruling >= NOTABLE:
                self._check_time(event, test.seen)
                self._notices.check(event, tuple(runs.found[row].tolist()))
            if forgets:
                self.families.use(event.family)
            reports.append(test.reports[ruling & 1])
            event.value, event.batch = 0.0, test.batch
            unanswered.append(event)
            types.append("progress")
        self.accounts.report_many(reports)

    def _load(self, name: str, family: str) -> Loaded | None:
        """What a run needs of a test, unless its next look must go through `process_one`."""
        if started := self._open.get(name):
            design = self._designs.by_serial.get(started.serial)
            if design is None or design.first == UNSEEN:
                return None
            held = self.families.by_name[family].number, started.ticket
            thresholds, reports = self.accounts.thresholds(*held), self.accounts.reports(*held)
            return Loaded(design, thresholds, reports, started.test.batch)
        if (earlier := self.ids.get(name)) is None or name in self._unsettled:
            return None
        ending = self.endings.get(name) if earlier >= 0 and self.judge.revised else _CLOSED
        return Loaded(ending) if ending else None

    def _changed(self, name: str, seen: Design | Ending) -> None:
        if isinstance(seen, Design):
            self._designs.add(self._open[name].serial, seen)
        else:
            self.endings.change(name)

    def process_one(self, event: Event) -> bool:
        kind, name = event.type, self._name(event) or ""
        started = self._open.get(name)
        if kind == "look" or kind == "result":
            if started is not None:
                return self._process_totals(event, name, started)
            earlier = self.ids.get(name)
            if earlier is not None and earlier >= 0:
                return self._update(event, name)
            if kind == "look":
                return earlier is None and self._first_look(event, name)
        elif kind == "start" and (self.judge.revised or isinstance(self.accounts, PairedAccounts)):
            design = self.judge.register(event.arms)
            if is_new := super().process_one(event):
                self._designs.add(self._open[name].serial, design)
            return is_new
        elif kind == "test" and event.evidence:
            self.judge.aim(event.evidence)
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
        return flushed

    def _first_look(self, event: Event, name: str) -> bool:
        design, own_time = self.judge.design(), self._own_time(event)
        ruling, evidence = self.judge.look(design, event.arms, event.time, own_time, None)
        if ruling == "decision":  # it starts and ends at once, like a plain test
            event.value, event.evidence = evidence[P], evidence
            self._queue_test(event, name, self._join_batch(event))
            self._types.append("decision")
            self._remember(event, name, design, evidence)
        else:
            self._start(event, name)
            self._designs.add(self._open[name].serial, design)
            if ruling == "cancelled":
                self._conclude(event, name, design, evidence)
        if design.ends and own_time < 0 and not 0 <= event.time < design.ends:
            self._notices.give(arms.NO_TIME, event)
        return True

    def _process_totals(self, event: Event, name: str, started: OpenTest) -> bool:
        """A look at an open test, or its result."""
        design = self._designs.by_serial.get(started.serial) or self.judge.design()
        if event.type == "result":
            if design.first == UNSEEN:
                return self._conclude(event, name, design, self.judge.once(event.arms, design))
            event.arms.final = True  # it has been looked at, so a one-look p-value is not valid
        held = self.families.by_name[event.family].number, started.ticket
        own_time = self._own_time(event)
        ruling, evidence = self._ruled or self.judge.look(
            design, event.arms, event.time, own_time, held
        )
        if ruling == "duplicate":
            return False
        self._check_time(event, design)
        if ruling != "progress":
            threshold = self.accounts.threshold(*held)
            self._conclude(event, name, design, evidence)
            # Settling it now spares the next look a flush. A threshold of 0 is left to the rule.
            is_plain = ruling == "decision" and threshold > 0
            if is_plain and (due := self._unsettled.pop(name, None)) and evidence[P] <= threshold:
                due[1].discovered = due[1].effect
            return True
        self._designs.add(started.serial, design)
        self._notices.check(event, evidence)
        if self.forgets_families:  # the account stays as it is, so only idleness needs saving
            self.families.use(event.family)
        self.accounts.report(*held)
        event.value, event.evidence, event.batch = evidence[P], evidence, started.test.batch
        self._unanswered.append(event)
        self._types.append("progress")
        return True

    def _check_time(self, event: Event, design: Design) -> None:
        if design.ends and event.time < 0:
            self._notices.give(arms.NO_TIME, event)

    def _conclude(self, event: Event, name: str, design: Design, evidence: Evidence) -> bool:
        """Pass the look on as the test's result, or as its cancel."""
        event.type = "cancel" if evidence[MISMATCH] else "result"
        event.value, event.evidence = evidence[P], evidence
        self._notices.check(event, evidence)
        self._process_open(event, name)
        if not evidence[MISMATCH]:
            self._remember(event, name, design, evidence)
        return True

    def _remember(self, event: Event, name: str, design: Design, evidence: Evidence) -> None:
        """Keep what later looks need of the decision that was queued last."""
        if self.judge.revised:
            ending = ending_of(design, event.arms, evidence, self._own_time(event))
            self.endings.add(name, ending)
            self._unsettled[name] = len(self._unanswered) - 1, ending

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
        event.evidence = evidence
        self._queue_update(event)
        return True

    def _queue_update(self, event: Event) -> None:
        event.value, event.batch = 0.0, None
        self._updates.append(len(self._unanswered) - len(self._updates))
        self._unanswered.append(event)
        self._types.append("update")

    def _outcomes(self) -> Outcomes | None:
        """An update spends nothing, so the accounts have no outcome for it."""
        outcomes = super()._outcomes()
        if outcomes is None or not self._updates:
            return outcomes
        (thresholds, discoveries, wealth, weights), places = outcomes, self._updates
        return Outcomes(
            np.insert(thresholds, places, 0.0),
            np.insert(discoveries, places, False),
            np.insert(wealth, places, math.nan),
            None if weights is None else np.insert(weights, places, math.nan),
        )

    def _finished(self, answers: Answers) -> Answers:
        if isinstance(self.accounts, PairedAccounts):
            answers.opposite = np.insert(self.accounts.opposite, self._updates, math.nan)
        for place, ending in self._unsettled.values():
            if answers.outcomes.discoveries[place]:
                ending.discovered = ending.effect
        if self._runs and self._from_runs:
            places, rows = _ints(self._from_runs), _ints(self._from_runs.values())
            answers.evidence = as_table(answers.evidence)
            answers.evidence[places] = self._runs.found[rows]
            answers.values[places] = self._runs.found[rows, P]
        self._updates, self._unsettled, self._from_runs = [], {}, {}
        return super()._finished(answers)

    def _remove_open(self, name: str, value: float) -> OpenTest:
        if self._runs:
            self._runs.release(name)
        started = super()._remove_open(name, value)
        self._designs.discard(started.serial)
        return started


def _ints(numbers: Iterable[int]) -> Ints:
    return np.fromiter(numbers, np.int64)


class MixedLookProcessor(LookProcessor, MixedProcessor):
    """Looks under `relay`."""
