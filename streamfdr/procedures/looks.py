"""What a look does to its test. The library and the engine both ask here, and only keep books."""

from typing import Any, Literal

from streamfdr.evidence import formulas
from streamfdr.evidence.arms import BETTER as SIGNS
from streamfdr.evidence.arms import SIDES, Arms
from streamfdr.evidence.findings import (
    BETTER,
    DIFFERS,
    EITHER,
    HAS_TURNED,
    IS_EARLY,
    IS_OLD,
    SIDE,
)
from streamfdr.evidence.formulas import (
    AT_PLAN,
    BEFORE_PLAN,
    EFFECT,
    ERROR,
    FROM_ARMS,
    MISMATCH,
    NO_EVIDENCE,
    NO_PLAN,
    ONE_LOOK,
    Evidence,
    P,
)
from streamfdr.evidence.looks import UNSEEN, Design, Ending, is_old
from streamfdr.procedures.accounts.paired import PairedAccounts

Ruling = Literal["progress", "decision", "cancelled", "duplicate"]


class Judge:
    """Weighs the totals of one policy's tests.

    A method that returns evidence or a design has also aimed the accounts at its direction. With
    `revised` false, it weighs as versions 1 and 2 of the rules did.
    """

    def __init__(self, accounts: Any, side: str, better: str) -> None:
        self._accounts, self._side, self._better = accounts, SIDES[side], SIGNS[better]
        self._paired = accounts if isinstance(accounts, PairedAccounts) else None
        self.revised = True

    def design(self) -> Design:
        """That of a test which has named no options."""
        return Design(UNSEEN, 0.0, 0.0, self._side, False, better=self._better)

    def register(self, options: Arms) -> Design:
        """The design that a `start` gives. Its first look may add what it leaves open."""
        design = self.design()
        design.choose(options)
        one_account = bool(self._paired and design.side)
        design.keeps_side = one_account or options.side is not None
        design.keeps_better = one_account or options.better is not None
        if self._paired:
            self._paired.aim(design.side * design.better < 0, not design.side)
        return design

    def once(self, arms: Arms, design: Design | None = None) -> Evidence:
        """The evidence of a test whose size was chosen without sight of its results."""
        flags = 0
        if design is None:
            (design := self.design()).choose(arms)
        else:
            design.choose(arms)
            flags = DIFFERS * design.differs(arms)
        return self._weigh(design, arms, ONE_LOOK, NO_PLAN, flags)

    def look(
        self, design: Design, arms: Arms, time: int, own_time: int, held: tuple[int, int] | None
    ) -> tuple[Ruling, Evidence]:
        """Take a look into its test's design. `held` is the family and ticket, once it is open.

        There is no evidence until a test has grown past its first look. An experiment's first
        looks thus set all its thresholds before any of its results can move them.
        """
        if is_first := design.first == UNSEEN:
            design.begin(arms)
        else:
            design.check_form(arms)
        n = arms.n0 + arms.n1
        flags = IS_OLD if self.revised and is_old(design, n, own_time) else 0
        stage = design.stage(n, -1 if flags else time)  # a record sent again has a new timestamp
        ends = arms.final or stage == AT_PLAN
        waits = n <= design.first and not ends
        if waits and not is_first:
            return "duplicate", NO_EVIDENCE
        if self.revised and not flags:
            design.latest, design.latest_time = n, own_time
        if ends:
            flags = IS_EARLY if stage == BEFORE_PLAN else 0
        if design.differs(arms):
            flags |= DIFFERS
        if waits:
            evidence = self._extended(NO_EVIDENCE, design, arms, design.side, flags)
        else:
            evidence = self._weigh(design, arms, design.first, stage, flags)
        if self.revised and not (design.first0 and design.first1) and arms.error is None:
            design.first0, design.first1 = arms.n0, arms.n1
        if evidence[MISMATCH]:
            return "cancelled", evidence
        if ends or (held and not waits and evidence[P] <= self._accounts.threshold(*held)):
            if flags & IS_OLD:  # no reader may pass over a decision
                evidence = (*evidence[:-1], flags & ~IS_OLD)
            return "decision", evidence
        return "progress", evidence

    def update(self, ending: Ending, arms: Arms, own_time: int) -> Evidence | None:
        """The effect at a look after the decision. None if it is nothing new."""
        n = arms.n0 + arms.n1
        if ending.retracted or is_old(ending, n, own_time):
            return None
        evidence = self._weigh(self.design(), arms, ONE_LOOK, NO_PLAN, 0)
        seen = (n, own_time, evidence[EFFECT])
        if seen == (ending.latest, ending.latest_time, ending.effect):
            return None
        ending.latest, ending.latest_time, ending.effect = seen
        return (*evidence[:-1], HAS_TURNED if ending.effect * ending.discovered < 0 else 0)

    def aim(self, evidence: Evidence) -> None:
        if self._paired:
            self._paired.aim(evidence[SIDE] * evidence[BETTER] < 0, bool(evidence[EITHER]))

    def _weigh(
        self, design: Design, arms: Arms, first: float, stage: float, flags: int
    ) -> Evidence:
        side, error = design.side, arms.error
        if self._paired and not side:
            side = 1.0 if arms.m1 > arms.m0 else -1.0 if arms.m1 < arms.m0 else design.better
        found = formulas.kernels_for(1).weigh_look(
            arms.n0, arms.m0, arms.v0, arms.n1, arms.m1, arms.v1,
            FROM_ARMS if error is None else error, side, design.share if error is None else 0.0,
            design.planned, first, stage, design.first0, design.first1, float(self.revised),
        )  # fmt: skip
        return self._extended(found, design, arms, side if found[ERROR] else design.side, flags)

    def _extended(
        self, found: Evidence, design: Design, arms: Arms, side: float, flags: int
    ) -> Evidence:
        """With the places that `findings` names."""
        if not (self.revised or self._paired):
            return found
        evidence = (
            *found,
            arms.n0 + arms.n1,
            arms.m0,
            float(arms.error is None and arms.n0 > 0),
            side or (design.better if self._paired else 0.0),
            design.better,
            float(not design.side),
            flags,
        )
        self.aim(evidence)
        return evidence


def ending_of(design: Design | None, arms: Arms, evidence: Evidence, own_time: int) -> Ending:
    """What to remember of a decided test. The caller adds whether it was a discovery."""
    n = arms.n0 + arms.n1
    if design and is_old(design, n, own_time):
        return Ending(design.latest, design.latest_time, evidence[EFFECT])
    return Ending(n, own_time, evidence[EFFECT])
