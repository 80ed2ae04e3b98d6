"""The processor for -lag rules, under which a refused test must not spoil the tests after it.

A lag counts the family's tests as they were sent, but the rule never sees those that are refused.
The guarantee needs only this: when a test gets its threshold, the rule has learnt no result that
lies inside its lag. Let the rule have U results still to learn, and let R tests have been refused
since the latest test whose result it has learnt. That test is then U + R + 1 places back.

- A lag of at most U + R stops short of it, and so of every learnt result. If such a lag is above
  U, the rule is given U, and learns nothing new. The lag covers at most U decided tests, so it is
  shortened by no more than the refused tests inside it. It is never shortened without need.
- A longer lag reaches a result that has been used. Clamping it would void the guarantee, so its
  test is refused, and counts towards R in turn.

Too small an R only refuses a test, while too large an R is unsound. So a record counts only if it
is known to be a test of this family, and no repeat of one that was decided or refused before.
"""

from functools import cached_property

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.dedup import check_repeat
from streamfdr.engine.families import Family
from streamfdr.engine.inputs import REFUSED_TEST, Event
from streamfdr.engine.lags.long_lags import LONG, LongLags
from streamfdr.engine.lags.refused import RefusedTests
from streamfdr.engine.processors.sequential import SequentialProcessor
from streamfdr.engine.state.parts import StatePart
from streamfdr.errors import Untestable
from streamfdr.procedures.accounts.lagged import LagAccounts
from streamfdr.text import quote_json


class LagProcessor(SequentialProcessor[LagAccounts]):
    """Decides each test as it arrives, and allows for the refused tests inside its lag."""

    def __init__(self, resolved: ResolvedPolicy, accounts: LagAccounts) -> None:
        super().__init__(resolved, accounts)
        self._long_lags = LongLags(accounts, self.families)
        self._first_long: str | None = None  # the first family that had a long lag
        self._warned = False

    @cached_property
    def _refused(self) -> RefusedTests:
        """First used under version 2, when the state is loaded and the switch is settled.

        These rules have no batches, so the log takes the window of closed ones.
        """
        return RefusedTests(self.closed, self.version.switches.second)

    def process_one(self, event: Event) -> bool:
        name = self._name(event)
        earlier = None if name is None else self.ids.get(name)
        if event.type == REFUSED_TEST:
            # Before a family's first decided test, there is no result for a lag to reach.
            if earlier is None and (family := self.families.by_name.get(event.family)):
                self._note_refusal(event, family, name)
            return True
        if earlier is not None:
            return check_repeat(event, earlier)

        family = self.families.use(event.family)
        lag = self._usable_lag(event, family, name)
        try:
            self.accounts.test(family.number, event.value, event.weight or 1.0, lag=lag)
        except Untestable:
            self._note_refusal(event, family, name)
            raise
        self._unanswered.append(event)
        if name is not None:
            self.ids.add(name, event.value)
            if self.closed.count and self.version.at(event.offset) > 1:
                self._refused.withdraw(event.offset, family.serial, name)
        if lag + 1 >= LONG and self.accounts.unlearnt(family.number) >= LONG:
            self._long_lags.add(family)
            self._first_long = self._first_long or family.name
        return True

    def _usable_lag(self, event: Event, family: Family, name: str | None) -> int:
        """The event's lag, shortened if only refused tests make it too long."""
        lag = event.lag or 0
        if not self.closed.count or self.version.at(event.offset) == 1:
            return lag
        unlearnt = self.accounts.unlearnt(family.number)
        if lag <= unlearnt or not (learnt := self.accounts.tests(family.number) - unlearnt):
            return lag
        if name in self._refused:  # sent again: its lag may count from its first place
            return lag
        refused = self._refused.count(family.serial, learnt)
        return unlearnt if lag <= unlearnt + refused else lag

    def _note_refusal(self, event: Event, family: Family, name: str | None) -> None:
        if self.version.at(event.offset) > 1:
            self._refused.add(event.offset, family.serial, name, self.accounts.tests(family.number))

    @property
    def lagged_count(self) -> int:
        return self.accounts.open_count

    def explain(self, event: Event) -> list[str]:
        family = self.families.by_name.get(event.family)
        sent = event.lag or 0
        lag = self._usable_lag(event, family, self._name(event)) if family else sent
        if lag == sent:
            return []
        return [f"Its lag of {sent:,} was taken as {lag:,}, as it spans tests that were refused."]

    def warnings(self) -> list[str]:
        if self._warned or self._first_long is None:
            return []
        self._warned = True
        return [
            f"The family {quote_json(self._first_long)} has {LONG:,} tests or more inside its lag. "
            "Each stays in the state, and earns no wealth, until a lag no longer reaches it. "
            "Check that `lag` counts only the tests that a test depends on."
        ]

    def state_parts(self) -> list[StatePart]:
        return [*super().state_parts(), self._long_lags]
