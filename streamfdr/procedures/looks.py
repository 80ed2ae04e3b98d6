"""What a look does to its test. The library and the engine both ask here, and only keep books."""

from typing import Any, Literal

import numpy as np
from msgspec.structs import astuple

from streamfdr.errors import Untestable
from streamfdr.evidence import order, rulings
from streamfdr.evidence.arms import BETTER as SIGNS
from streamfdr.evidence.arms import NO_SIDE, PACKED, SIDES, Arms
from streamfdr.evidence.formulas import (
    EFFECT,
    EITHER,
    FROM_ARMS,
    NO_EVIDENCE,
    UNITS,
    WIDTH,
    Evidence,
    Floats,
)
from streamfdr.evidence.kernels import kernels_for
from streamfdr.evidence.looks import UNSEEN, Design, Ending
from streamfdr.evidence.rulings import BLANK, NEW, is_harm, is_old
from streamfdr.procedures.accounts.paired import PairedAccounts
from streamfdr.procedures.docket import Docket

Ruling = Literal["progress", "decision", "cancelled", "duplicate"]
_RULINGS: dict[int, Ruling] = {
    rulings.PROGRESS: "progress",
    rulings.NOTABLE: "progress",
    rulings.DECISION: "decision",
    rulings.CANCELLED: "cancelled",
}
_FORMS = ("a `mean` and a `variance`", "`successes`", "an `estimate`")
NEVER = 2**63 - 1  # a time


class Hearing:
    """Looks as a table, with room for what `rulings.weigh_looks` finds."""

    def __init__(self, slots: Any, keys: Any, looks: Floats, times: Any) -> None:
        self.slots, self.looks, self.times = slots, looks, times
        self.found = np.zeros((len(keys), WIDTH))
        self.rulings, self.reports = np.zeros((2, len(keys)), np.int64)
        self.tables = slots, keys, looks, times, self.found, self.rulings, self.reports

    @classmethod
    def of_one_slot(cls, looks: Floats) -> "Hearing":
        keys, times = np.zeros((2, len(looks)), np.int64)
        return cls(np.array([BLANK], np.int64), keys, looks, times)


class Judge:
    """Weighs the totals of one policy's tests. A test is known by its slot in `docket`.

    A method that returns evidence or takes a design has also aimed the accounts at its direction.
    With `revised` false, it weighs as versions 1 and 2 of the rules did.
    """

    def __init__(self, accounts: Any, side: str, better: str) -> None:
        self._accounts = accounts
        self._paired = accounts if isinstance(accounts, PairedAccounts) else None
        self.revised = True
        self.docket = Docket(Design(UNSEEN, 0.0, 0.0, SIDES[side], False, better=SIGNS[better]))
        self._one = Hearing.of_one_slot(np.zeros((1, PACKED.size // 8)))

    def register(self, options: Arms) -> None:
        """Put the design that a `start` gives in `NEW`. Its first look may add what is left out."""
        self._rule_on(BLANK, options, -1, rulings.ONCE)
        row = self.docket.rows[NEW]
        side, better = row.item(rulings.TEST_SIDE), row.item(rulings.TEST_BETTER)
        one_account = bool(self._paired and side)
        row[rulings.KEEPS_SIDE] = one_account or options.side != NO_SIDE
        row[rulings.KEEPS_BETTER] = one_account or bool(options.better)
        row[rulings.WATCHED :] = 0.0
        if self._paired:
            self._paired.aim(side * better < 0, not side)

    def has_seen(self, slot: int) -> bool:
        """Whether the test has had a look."""
        return slot != NEW and bool(self.docket.rows.item(slot, rulings.FIRST) != UNSEEN)

    def end_time(self, slot: int) -> float:
        """The test's `ends`, or 0."""
        return float(self.docket.rows.item(slot, rulings.ENDS))

    def known_threshold(self, slot: int, evidence: Evidence) -> float:
        """The test's threshold for this evidence, or a negative number if no look has needed it."""
        return float(self.docket.rows.item(slot, rulings.THRESHOLD + is_harm(evidence)))

    def once(self, arms: Arms, slot: int = NEW) -> Evidence:
        """The evidence of a test whose size was chosen without sight of its results."""
        self._rule_on(slot or BLANK, arms, -1, rulings.ONCE)
        return self._evidence(self._one, 0)

    def once_each(self, tests: Floats) -> list[Evidence]:
        """`once` for a table of tests. It does not aim."""
        hearing, options = Hearing.of_one_slot(tests), self.options(rulings.ONCE)
        kernels_for(len(tests)).weigh_looks(self.docket.rows, *hearing.tables, 0, NEVER, options)
        return list(map(self._as_stored, hearing.found.tolist()))

    def look(
        self, slot: int, arms: Arms, time: int, dated: bool, held: tuple[int, int] | None
    ) -> tuple[Ruling, Evidence]:
        """Take a look into its test's row. `held` is the family and ticket, once it is open.

        A test that has no row yet has the slot `NEW`, and its caller must then keep that row.
        """
        while self._rule_on(slot, arms, time, rulings.DATED * dated) == rulings.NEEDS_THRESHOLDS:
            assert held
            self.docket.set_thresholds(slot, self._accounts.thresholds(*held))
        return self.ruling_at(self._one, 0, slot, arms)

    def ruling_at(
        self, hearing: Hearing, row: int, slot: int, arms: Arms
    ) -> tuple[Ruling, Evidence]:
        """What `rulings.weigh_looks` has found for one look at a test that has not ended."""
        if (ruling := hearing.rulings.item(row)) in _RULINGS:
            return _RULINGS[ruling], self._evidence(hearing, row)
        if ruling == rulings.DUPLICATE:
            return "duplicate", NO_EVIDENCE
        raise _refusal(ruling, self.docket.design(slot), arms)

    def update(self, ending: Ending, arms: Arms, own_time: int) -> Evidence | None:
        """The effect at a look after the decision. None if it is nothing new."""
        self._rule_on(slot := self.docket.load_ending(ending), arms, own_time, rulings.DATED)
        return self._evidence(self._one, 0) if self.docket.unload_ending(slot, ending) else None

    def ending(self, slot: int, arms: Arms, evidence: Evidence, own_time: int) -> Ending:
        """What to remember of a decided test. The caller adds whether it was a discovery."""
        rows, n = self.docket.rows, arms.n0 + arms.n1
        ending = Ending(n, own_time, evidence[EFFECT])
        latest, time = rows.item(slot, rulings.LATEST), rows.item(slot, rulings.LATEST_TIME)
        if slot != NEW and is_old(latest, time, n, own_time):
            ending.latest, ending.latest_time = latest, int(time)
        if arms.error == FROM_ARMS:
            ending.n0, ending.n1 = arms.n0, arms.n1
        return ending

    def options(self, more: int) -> int:
        """Those of `rulings.weigh_looks`."""
        return more + rulings.PAIRED * bool(self._paired) + rulings.REVISED * self.revised

    def aim(self, evidence: Evidence) -> None:
        if self._paired:
            self._paired.aim(is_harm(evidence), bool(evidence[EITHER]))

    def _rule_on(self, slot: int, arms: Arms, time: int, options: int) -> int:
        one = self._one
        PACKED.pack_into(one.looks.data, 0, *astuple(arms))
        one.slots[0], one.times[0] = slot, min(time, NEVER - 1)
        kernels_for(1).weigh_looks(self.docket.rows, *one.tables, 0, NEVER, self.options(options))
        return int(one.rulings.item())

    def _evidence(self, hearing: Hearing, row: int) -> Evidence:
        self.aim(evidence := self._as_stored(hearing.found[row].tolist()))
        return evidence

    def _as_stored(self, found: list[float]) -> Evidence:
        """As with a test that waits in its batch: the flags, which come last, are an integer."""
        found[-1] = int(found[-1])
        return tuple(found if self.revised or self._paired else found[:UNITS])


def _refusal(ruling: int, design: Design, arms: Arms) -> Untestable:
    if ruling == rulings.ENDS_IN_1970:
        again = " Its `start` gave that `ends`, so cancel it and begin again." * bool(design.ends)
        return Untestable(
            "invalid_value",
            f"The test's `ends` is {int(design.ends or arms.ends) // 1000}, which is read as "
            "seconds since 1970 and so is decades before this look. Write a date as "
            f"2026-03-15.{again}",
        )
    if ruling == rulings.OTHER_FORM:
        was = design.counted + 2 * design.estimated
        now = int(arms.counted) + 2 * (arms.error != FROM_ARMS)
        return Untestable(
            "invalid_value",
            f"The test's first look had {_FORMS[was]}, and this one has {_FORMS[now]}. Keep to "
            "one form; if this is another metric, give it its own id.",
        )
    return Untestable(
        "conflicting_id" if ruling == order.SHARED_ID else "invalid_value",
        f"This look does not continue its test's totals, and {order.SIGNS[ruling]}",
    )
