"""What every processor does: it queues events for its accounts, and knows timeouts and limits."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, TypeVar

import numpy as np

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.clock import Clock
from streamfdr.engine.dedup import DedupWindow
from streamfdr.engine.endings import Endings
from streamfdr.engine.families import Families
from streamfdr.engine.inputs import Event, Events
from streamfdr.engine.results import Answers, StepResult
from streamfdr.engine.state.as_decided import RulesVersion
from streamfdr.engine.state.formats import PendingTest, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.errors import Untestable
from streamfdr.evidence.looks import Ending
from streamfdr.procedures.interface import Accounts, Outcomes
from streamfdr.procedures.looks import Judge
from streamfdr.text import quote_json

CLOSED_BATCHES = 10_000  # how many closed batches' names are remembered

A = TypeVar("A", bound=Accounts)


class Processor(StatePart, ABC, Generic[A]):
    """Applies a partition's events to the accounts of its families.

    Each kind of mode has a subclass. Those that leave tests or batches open also override the
    methods from `oldest_open` on.
    """

    def __init__(self, resolved: ResolvedPolicy, accounts: A) -> None:
        rules = resolved.policy.rules
        self.accounts = accounts
        self.clock = Clock()
        self.version = RulesVersion()
        self.families = Families(accounts, self.clock, rules.forget_after)
        self.ids = DedupWindow("ids", rules.dedup_window)
        self.closed = DedupWindow("closed", CLOSED_BATCHES)
        self.endings = Endings(rules.dedup_window)
        self.judge = Judge(accounts, rules.side, rules.better)  # for `evidence: arms`
        self.forgets_families = bool(rules.forget_after)
        self.offset = -1  # of the record that is being applied
        self.opened = 0  # how many tests or batches have ever been opened
        self.open_count = 0
        self._timeout: int | None = None  # how long a test or a batch may stay open
        self._resolved = resolved
        self._policy, self._procedure = resolved.policy, resolved.procedure
        self._one_family = rules.family == "topic"
        self._unanswered: list[Event | PendingTest] = []  # queued in the accounts until `flush`

    @abstractmethod
    def process_one(self, event: Event) -> bool:
        """Queue an event. Returns False for a duplicate, or raises `Untestable`: neither spends."""

    @abstractmethod
    def _outcomes(self) -> Outcomes | None:
        """Decide the queued events, and return an outcome for each of `_unanswered`."""

    def singly(
        self, events: Events, result: StepResult, next_check: Callable[[], float]
    ) -> AbstractContextManager[Iterable[tuple[int, Event]]]:
        """The events that a step must apply one at a time, with their rows.

        Those between are applied as they are passed, which moves the clock but fires no timeout:
        none is due before `next_check()`.
        """
        return nullcontext(enumerate(events))

    def flush(self) -> list[Answers]:
        """Decide everything that was queued since the last call."""
        outcomes = self._outcomes()
        self.families.release_forgotten()
        tests, self._unanswered = self._unanswered, []
        answers = outcomes and self._answers(tests, outcomes)
        return [self._finished(answers)] if answers else []

    def _answers(self, tests: list[Event | PendingTest], outcomes: Outcomes) -> Answers | None:
        """Those of the events that were queued, if there were any."""
        return Answers.of_rows(self._resolved, tests, outcomes) if tests else None

    def _finished(self, answers: Answers) -> Answers:
        """The answers, with whatever their outcomes imply."""
        return answers

    def retract(self, event: Event) -> Answers | None:
        """Answer a retraction, or return None for a duplicate. Nothing may be queued."""
        name, event.value = self._name(event) or "", 0.0
        if self.is_open(event):
            answers = self._retract_open(event, name)
        else:
            value, ending = self.ids.get(name), self.endings.get(name)
            if ending and ending.retracted and ending.value == value:
                return None
            if value is None and self.remembers_every_id():
                raise Untestable(
                    "unknown_id",
                    f"There is no test {quote_json(event.id)} to retract. Send the id, the family "
                    "and the key that the test had.",
                )
            outcomes = Outcomes(np.zeros(1), np.zeros(1, bool), np.full(1, math.nan), None)
            answers = Answers.of_rows(self._resolved, [event], outcomes)
            answers.types = ["retracted"]
        self.endings.add(name, Ending(retracted=True, value=self.ids.get(name)))
        answers.notes = [event.note]
        return answers

    def remembers_every_id(self) -> bool:
        """Whether the window has had every test of every epoch, and has dropped none."""
        has_had_all = self._policy.epoch == 1 or self.endings.carries_every_id
        return has_had_all and self.ids.count <= self.ids.size > 0

    def _retract_open(self, event: Event, name: str) -> Answers:
        raise Untestable(
            "conflicting_id",
            f"Test {quote_json(event.id)} waits for its batch to close. Retract it once it has "
            "been decided.",
        )

    def _own_time(self, event: Event) -> int:
        """The time in the event itself, which is the same when it is sent again; or -1."""
        return event.time if self._is_dated() else -1

    def _is_dated(self) -> bool:
        return bool(self._policy.rules.fields.time) and self.judge.revised

    def _name(self, test: Event | PendingTest) -> str | None:
        """What a test is remembered by: its id as text, after its family, which has no NUL."""
        if test.id is None:
            return None
        return f"{test.id}" if self._one_family else f"{test.family}\0{test.id}"

    # Limits

    def could_reach_limit(self, count: int) -> bool:
        limits = self._policy.limits
        if len(self.families.by_name) + count > limits.families:
            return True
        return self.open_count + count > min(limits.open_tests, limits.batched_tests)

    def limit_reached_at(self, row: int, event: Event, events: Events) -> str | None:
        """A record is applied whole or not at all, so a bundle is judged before its first test."""
        if event.index is None:
            return self._limit_reached(event)
        if event.index:
            return None
        bundle = events.between(row, bisect_right(events.offset, event.offset))
        tests = {self._name(test) or test.index: test for test in bundle if self._is_new(test)}
        return self._limit_reached_by_bundle(list(tests.values()))

    def _limit_reached_by_bundle(self, tests: list[Event]) -> str | None:
        """Like `_limit_reached`, for the new tests of a bundle."""
        limit, families = self._policy.limits.families, self.families.by_name
        new = {test.family for test in tests}.difference(families)
        if not new or len(families) + len(new) <= limit:
            return None
        return (
            f"The partition has {len(families):,} families, a bundle brings {len(new):,} more, and "
            f"`limits.families` is {limit:,}. Raise it, which changes no decision; `forget_after` "
            "drops idle families."
        )

    def _limit_reached(self, event: Event) -> str | None:
        """A message, if this event would exceed one of the policy's limits."""
        limit, families = self._policy.limits.families, self.families.by_name
        if len(families) < limit or event.family in families or not self._is_new(event):
            return None
        return (
            f"The partition has {len(families):,} families, and `limits.families` is {limit:,}. "
            "Raise it, which changes no decision; `forget_after` drops idle families."
        )

    def remembers(self, event: Event) -> bool:
        """Whether the event's id is in the deduplication window."""
        name = self._name(event)
        return name is not None and self.ids.get(name) is not None

    def _is_new(self, event: Event) -> bool:
        """Whether the event brings a test that has not been seen."""
        return event.type in ("test", "start", "look") and not self.remembers(event)

    # Timeouts

    def next_due(self) -> int | None:
        """When the next open test, open batch or idle family times out."""
        open_due, idle_due = self._open_due(), self.families.next_due()
        if open_due is None or idle_due is None:
            return idle_due if open_due is None else open_due
        return min(open_due, idle_due)

    def fire_timeouts(self, time: int) -> float:
        """Fire every timeout that is due by `time`, in order of deadline and then of arrival.

        Returns a time before which no other can be due, whatever events come.
        """
        if self.clock.first < 0:
            self.clock.first = time
        while (due := self.next_due()) is not None and due <= time:
            if due == self._open_due():
                self._end_oldest()
            else:
                family = self.families.longest_idle()
                self._end_family(family.name)
                self.families.forget(family)
        return min(time + self.shortest_timeout(), math.inf if due is None else due)

    def shortest_timeout(self) -> float:
        timeouts = (self._timeout, self._policy.rules.forget_after)
        return min(math.inf if timeout is None else timeout for timeout in timeouts)

    def _open_due(self) -> int | None:
        if self._timeout is None or (since := self.oldest_open()) is None:
            return None
        return self.clock.deadline(since, self._timeout)

    # Saved state

    def trim(self) -> None:
        """Free the names that have left their windows."""
        self.ids.trim()
        self.closed.trim()

    def state_parts(self) -> list[StatePart]:
        return [self.clock, self.families, self.ids, self.closed, self.endings, self]

    def totals(self) -> dict[str, int]:
        return {"opened": self.opened, "open_count": self.open_count}

    def restore(self, saved: Saved, totals: Totals) -> None:
        self.opened = totals.opened
        self._restore_open(saved)
        if self.open_count != totals.open_count:
            raise ValueError("it has the wrong number of open tests")

    # Open tests and batches

    @property
    def lagged_count(self) -> int:
        """How many decided tests are kept because a lag still reaches them."""
        return 0

    def oldest_open(self) -> int | None:
        """The partition's time when the oldest open test or batch arrived."""
        return None

    def is_open(self, event: Event) -> bool:
        """Whether the event's test has started, and has not ended."""
        return False

    def has_batch(self, event: Event) -> bool:
        """Whether the event's batch is open."""
        return False

    def open_families(self) -> set[str]:
        """The families that have a test or a batch open."""
        return set()

    def adopt(self, event: Event) -> None:
        """Make an event that a later epoch has read into what this epoch would have read."""

    def time_open_batches(self) -> None:
        """Begin `max_wait` for the batches that were carried from an epoch without it."""

    def finish(self, cancel: bool) -> None:
        """Close every open batch and, if `cancel`, cancel every open test."""

    def explain(self, event: Event) -> list[str]:
        """Sentences on this event's threshold that the accounts cannot supply."""
        return []

    def warnings(self) -> list[str]:
        """What is newly wrong with the open tests or batches. Call it after each step."""
        return []

    def repeat_warnings(self) -> None:
        """Give again those that are given only once."""

    def _end_oldest(self) -> None:
        """The oldest open test or batch has timed out."""

    def _end_family(self, family: str) -> None:
        """End whatever is open in a family that is about to be forgotten."""

    def _restore_open(self, saved: Saved) -> None:
        """Load the open tests or batches."""
