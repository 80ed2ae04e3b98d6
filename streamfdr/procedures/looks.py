"""What a look does to its test. The library and the engine both ask here, and only keep books."""

import struct
from operator import attrgetter
from typing import Any, Literal

import numpy as np
from msgspec.structs import astuple

from streamfdr.evidence import rulings
from streamfdr.evidence.arms import BETTER as SIGNS
from streamfdr.evidence.arms import NO_SIDE, OPTIONS, PACKED, SIDES, Arms, table_of
from streamfdr.evidence.formulas import (
    EFFECT,
    EITHER,
    NO_EVIDENCE,
    UNITS,
    WIDTH,
    Evidence,
    Floats,
)
from streamfdr.evidence.kernels import kernels_for
from streamfdr.evidence.looks import UNSEEN, Design, Ending
from streamfdr.evidence.rulings import is_harm, is_old
from streamfdr.procedures.accounts.paired import PairedAccounts

Ruling = Literal["progress", "decision", "cancelled", "duplicate"]
_RULINGS: dict[int, Ruling] = {
    rulings.DECISION: "decision",
    rulings.CANCELLED: "cancelled",
}
NEVER = 2**63 - 1  # a time
_TEST = struct.Struct(f"{rulings.STATE + 1}d")
_SEEN = struct.Struct(f"{8 * rulings.FIRST0}x6d")  # the places of a test's row that looks change
_NOT_HELD = (-1.0, -1.0)  # in place of thresholds, so that no p-value is below them


class Docket:
    """Looks as a table, with a row for each of their tests, for `rulings.weigh_looks`."""

    def __init__(self, blank: Design, slots: Any, looks: Floats, times: Any) -> None:
        """`slots` has each look's test, as a number. `blank` is a design with no options."""
        self._blank = astuple(blank)[: rulings.LATEST]
        self._tests = bytearray(_TEST.size * (1 + int(slots.max())))
        tests = np.frombuffer(self._tests).reshape(-1, rulings.STATE + 1)
        self._states = tests[:, rulings.STATE]
        self.found, self.rulings = np.zeros((len(slots), WIDTH)), np.zeros(len(slots), np.int64)
        self.tables = tests, slots, looks, times, self.found, self.rulings

    def load(self, slot: int, design: Design, state: float, thresholds: tuple[float, ...]) -> None:
        row = *astuple(design), 0.0, 0.0, 0.0, *thresholds, state
        _TEST.pack_into(self._tests, slot * _TEST.size, *row)

    def load_ending(self, slot: int, ending: Ending) -> None:
        _TEST.pack_into(
            self._tests, slot * _TEST.size, *self._blank, ending.latest, ending.latest_time,
            ending.effect, 0.0, ending.discovered, 0.0, 0.0,
            rulings.CLOSED if ending.retracted else rulings.DECIDED,
        )  # fmt: skip

    def unload(self, slot: int, seen: Design | Ending, revised: bool) -> bool:
        """Put what the looks have changed back where it came from. Returns whether they have."""
        *first, latest, time, effect, changed = _SEEN.unpack_from(self._tests, slot * _TEST.size)
        self._states[slot] = rulings.UNKNOWN
        if changed and revised:
            seen.latest, seen.latest_time = latest, int(time)
            if isinstance(seen, Ending):
                seen.effect = effect
            else:
                seen.first0, seen.first1 = first
        return bool(changed)


class Judge:
    """Weighs the totals of one policy's tests.

    A method that returns evidence or a design has also aimed the accounts at its direction. With
    `revised` false, it weighs as versions 1 and 2 of the rules did.
    """

    def __init__(self, accounts: Any, side: str, better: str) -> None:
        self._accounts, self._side, self._better = accounts, SIDES[side], SIGNS[better]
        self._paired = accounts if isinstance(accounts, PairedAccounts) else None
        self.revised = True
        self._look, self._time = np.zeros((1, PACKED.size // 8)), np.zeros(1, np.int64)
        self._one = Docket(self.design(), np.zeros(1, np.int64), self._look, self._time)

    def design(self) -> Design:
        """That of a test which has named no options."""
        return Design(UNSEEN, 0.0, 0.0, self._side, False, better=self._better)

    def register(self, options: Arms) -> Design:
        """The design that a `start` gives. Its first look may add what it leaves open."""
        design = self.design()
        design.choose(options)
        one_account = bool(self._paired and design.side)
        design.keeps_side = one_account or options.side != NO_SIDE
        design.keeps_better = one_account or bool(options.better)
        if self._paired:
            self._paired.aim(design.side * design.better < 0, not design.side)
        return design

    def once(self, arms: Arms, design: Design | None = None) -> Evidence:
        """The evidence of a test whose size was chosen without sight of its results."""
        (design := design or self.design()).choose(arms)
        self._one.load(0, design, rulings.ONCE, _NOT_HELD)
        self._rule_on(arms, -1, -1)
        return self.ruling_at(self._one, 0)[1]

    def once_each(self, tests: list[Arms]) -> list[Evidence]:
        """`once` for many tests, with a design for each set of options. It does not aim."""
        options = list(map(attrgetter(*OPTIONS), tests))
        alike = dict(zip(options, tests, strict=True))
        slot_of = {each: slot for slot, each in enumerate(alike)}
        slots = np.fromiter(map(slot_of.__getitem__, options), np.int64, len(tests))
        docket = Docket(self.design(), slots, table_of(tests), np.zeros(len(tests), np.int64))
        for slot, arms in enumerate(alike.values()):
            (design := self.design()).choose(arms)
            docket.load(slot, design, rulings.ONCE, _NOT_HELD)
        self.rule_on(docket, 0, NEVER, False, len(tests))
        return list(map(self._as_stored, docket.found.tolist()))

    def look(
        self, design: Design, arms: Arms, time: int, own_time: int, held: tuple[int, int] | None
    ) -> tuple[Ruling, Evidence]:
        """Take a look into its test's design. `held` is the family and ticket, once it is open."""
        if design.first == UNSEEN:
            design.check_end(arms, time)
            design.begin(arms)
            self._one.load(0, design, rulings.BEGINNING, _NOT_HELD)
        else:
            thresholds = self._accounts.thresholds(*held) if held and not arms.final else _NOT_HELD
            self._one.load(0, design, rulings.OPEN, thresholds)
        if self._rule_on(arms, time, own_time) == rulings.OTHER_FORM:
            raise design.other_form(arms)
        self._one.unload(0, design, self.revised)
        return self.ruling_at(self._one, 0)

    def ruling_at(self, docket: Docket, row: int) -> tuple[Ruling, Evidence]:
        """What `rule_on` has found for one look at an open test."""
        if (ruling := docket.rulings.item(row)) == rulings.DUPLICATE:
            return "duplicate", NO_EVIDENCE
        evidence = self._as_stored(docket.found[row].tolist())
        self.aim(evidence)
        return _RULINGS.get(ruling, "progress"), evidence

    def update(self, ending: Ending, arms: Arms, own_time: int) -> Evidence | None:
        """The effect at a look after the decision. None if it is nothing new."""
        self._one.load_ending(0, ending)
        self._rule_on(arms, own_time, own_time)
        return (
            self.ruling_at(self._one, 0)[1] if self._one.unload(0, ending, self.revised) else None
        )

    def rule_on(self, docket: Docket, first: int, until: int, dated: bool, count: int) -> int:
        """As `rulings.weigh_looks`, for about `count` looks. It does not aim the accounts."""
        options = int(dated), int(self._paired is not None), int(self.revised)
        return kernels_for(count).weigh_looks(*docket.tables, first, until, *options)

    def aim(self, evidence: Evidence) -> None:
        if self._paired:
            self._paired.aim(is_harm(evidence), bool(evidence[EITHER]))

    def _rule_on(self, arms: Arms, time: int, own_time: int) -> int:
        PACKED.pack_into(self._look.data, 0, *astuple(arms))
        self._time[0] = min(time, NEVER - 1)
        self.rule_on(self._one, 0, NEVER, own_time == time, 1)
        return int(self._one.rulings.item())

    def _as_stored(self, found: list[float]) -> Evidence:
        """As with a test that waits in its batch: the flags, which come last, are an integer."""
        found[-1] = int(found[-1])
        return tuple(found if self.revised or self._paired else found[:UNITS])


def ending_of(design: Design | None, arms: Arms, evidence: Evidence, own_time: int) -> Ending:
    """What to remember of a decided test. The caller adds whether it was a discovery."""
    n = arms.n0 + arms.n1
    if design and is_old(design.latest, design.latest_time, n, own_time):
        return Ending(design.latest, design.latest_time, evidence[EFFECT])
    return Ending(n, own_time, evidence[EFFECT])
