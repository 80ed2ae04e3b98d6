"""Tests that are decided as they come. The other desks add to this one."""

import math
from collections.abc import Iterator

from streamfdr.codec.json.values import quote
from streamfdr.config.settings import Policy
from streamfdr.engine.answers import Answers
from streamfdr.engine.clock import Clock
from streamfdr.engine.dedup import DedupWindow
from streamfdr.engine.events import Event
from streamfdr.engine.families import Families
from streamfdr.engine.state.formats import Change, Field, PendingTest, Saved
from streamfdr.errors import Untestable
from streamfdr.procedures.interface import Accounts, Outcomes, Procedure

CLOSED_BATCHES = 10_000  # whose names are remembered


class SequentialProcessor:
    def __init__(self, policy: Policy, procedure: Procedure, accounts: Accounts) -> None:
        self.clock = Clock()
        self.families = Families(accounts, self.clock, policy.rules.forget_after)
        self.ids = DedupWindow(b"ids", policy.rules.dedup_window)
        self.closed = DedupWindow(b"closed", CLOSED_BATCHES)
        self.opened = 0  # tests or batches, ever
        self.open_count = 0
        self.wait: int | None = None  # how long one may stay open
        self._policy = policy
        self._procedure = procedure
        self._accounts = accounts
        self._one_family = policy.rules.family == "topic"
        self._answered: list[Event | PendingTest] = []

    def take(self, event: Event) -> bool:
        """Return False for a duplicate, or raise `Untestable`; neither spends anything."""
        name = self._name(event)
        if name is not None and (earlier := self.ids.get(name)) is not None:
            return repeated(event, earlier)
        self._test(event, name)
        return True

    def limit_reached(self, event: Event) -> str | None:
        """Which of the policy's limits this event would pass, as a sentence."""
        limit, families = self._policy.limits.families, self.families.by_name
        if len(families) < limit or event.family in families or not self._is_new(event):
            return None
        return (
            f"The partition has {len(families):,} families, and `limits.families` is {limit:,}. "
            "Raise it, which changes no decision; `forget_after` drops idle families."
        )

    def answers(self) -> Answers | None:
        """Decide all that was taken since the last call."""
        outcomes = self._outcomes()
        self.families.release_forgotten()
        tests, self._answered = self._answered, []
        return Answers.of_rows(tests, outcomes) if outcomes and tests else None

    def next_due(self) -> int | None:
        own, idle = self._own_due(), self.families.next_due()
        return own if idle is None or (own is not None and own <= idle) else idle

    def fire_due(self, time: int) -> float:
        """Do all that falls due up to `time`, in order of deadline and then of arrival.

        Returns a time before which nothing more can fall due, whatever events come.
        """
        if self.clock.first < 0:
            self.clock.first = time
        while (due := self.next_due()) is not None and due <= time:
            if due == self._own_due():
                self._end_oldest()
            else:
                family = self.families.idlest()
                self._end_family(family.name)
                self.families.forget(family)
        return min(time + self.shortest_wait(), math.inf if due is None else due)

    def shortest_wait(self) -> float:
        waits = (self.wait, self._policy.rules.forget_after)
        return min(math.inf if wait is None else wait for wait in waits)

    # This desk leaves nothing open. Those that do fill in the methods from here to `restore`.

    def oldest_open(self) -> int | None:
        """The partition's time when the oldest open test or batch came."""
        return None

    def finish(self, cancel: bool) -> None:
        """End all that is open."""

    def explain(self, event: Event) -> list[str]:
        """What the book cannot know about this event's threshold."""
        return []

    def _end_oldest(self) -> None: ...

    def _end_family(self, family: str) -> None: ...

    def fields(self) -> Iterator[Field]:
        return iter(())

    def changes(self) -> Iterator[Change]:
        return iter(())

    def mark_saved(self) -> None: ...

    def restore(self, saved: Saved) -> None: ...

    def _own_due(self) -> int | None:
        if self.wait is None or (since := self.oldest_open()) is None:
            return None
        return self.clock.deadline(since, self.wait)

    def _outcomes(self) -> Outcomes | None:
        return self._accounts.flush() if self._answered else None

    def _test(self, event: Event, name: str | None, batch: str | None = None) -> None:
        number = self.families.use(event.family).number
        self._accounts.test(
            number, event.value, event.weight or 1.0, event.features, event.lag or 0, batch
        )
        self._answered.append(event)
        if name is not None:
            self.ids.add(name, event.value)

    def _is_new(self, event: Event) -> bool:
        """Whether the event brings a test that has not been seen."""
        name = self._name(event)
        return event.type in ("test", "start") and (name is None or self.ids.get(name) is None)

    def _name(self, test: Event | PendingTest) -> str | None:
        """What a test is remembered by: its id as text, after its family, which has no NUL."""
        if test.id is None:
            return None
        return f"{test.id}" if self._one_family else f"{test.family}\0{test.id}"


def repeated(event: Event, earlier: float) -> bool:
    """Judge a test whose id is known: a duplicate, or else a second try."""
    if event.value == earlier:
        return False
    was = f"had the value {earlier!r}" if earlier >= 0 else "ended with no result"
    raise Untestable(
        "conflicting_id",
        f"Test {quote(event.id)} already {was}, and now has {event.value!r}. Testing until it "
        "passes would void the guarantee. If this is another hypothesis, give it its own id.",
    )
