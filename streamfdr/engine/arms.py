"""The stage that turns arms into p-values before the rule, and adds effects to its answers."""

from collections.abc import Callable, Iterator

import msgspec
import numpy as np

from streamfdr.engine.inputs import Event, Events, Rejections
from streamfdr.engine.results import Answers
from streamfdr.engine.state.formats import Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.events import SAMPLE_RATIO
from streamfdr.evidence import rulings
from streamfdr.evidence.arms import SHARE_ADVICE, mismatch
from streamfdr.evidence.findings import findings
from streamfdr.evidence.formulas import DIFFERS, FLAGS, MISMATCH, SPLIT_CHANGED, WIDTH, Evidence, P
from streamfdr.evidence.looks import Design
from streamfdr.procedures.docket import Docket
from streamfdr.procedures.looks import Judge
from streamfdr.text import quote_json

# Each follows "Test <id>".
WRONG_SHARE = f"was cancelled, as the split of its units contradicts `share`. {SHARE_ADVICE}"
CHANGED_SPLIT = (
    "was cancelled, as the split of its units has changed since its first look. Totals across such "
    "a change can show an effect that is not there. Begin a new test, with totals counted from "
    "the last change of split."
)
OTHER_DESIGN = (
    "has a look whose `planned`, `ends`, `share`, `side` or `better` differs from its design. A "
    "design is fixed by the test's start and its first look, so that one still applies. To change "
    "it, begin a new test with new units."
)
NO_TIME = (
    "has `ends`, but its look has no time of its own, so the test may end too soon or never. Give "
    "each look its time, and name that field in `fields.time`."
)
_TOLD_OF = {OTHER_DESIGN: rulings.TELL_OF_DESIGN, NO_TIME: rulings.TELL_OF_TIME}


def weigh_tests(events: Events, judge: Judge, rejections: Rejections, refused: str) -> None:
    """Give each plain test its one-look p-value, which needs no state, or the type `refused`."""
    if "test" not in events.type:
        return
    rows = [row for row, kind in enumerate(events.type) if kind == "test"]
    for row, evidence in zip(rows, judge.once_each(events.arms.table[rows]), strict=True):
        if evidence[MISMATCH]:
            events.type[row], rejections[row] = refused, mismatch(events.arms[row])
        else:
            events.value[row], events.evidence[row] = evidence[P], evidence


def add_findings(answers: Answers, revised: bool) -> None:
    """Fill in the effects and intervals, now that the thresholds are known, and the reasons."""
    thresholds, discoveries, _, _ = answers.outcomes
    found = findings(answers.evidence, thresholds, discoveries, answers.opposite)
    answers.estimates = found.estimates
    if answers.reasons:
        pairs = zip(found.reasons, answers.reasons, strict=True)
        answers.reasons = [x if x == SAMPLE_RATIO else other or x for x, other in pairs]
    elif any(found.reasons):
        answers.reasons = found.reasons
    if revised or any(found.units):
        answers.verdicts, answers.units = found.verdicts, found.units
        answers.baselines, answers.confidences = found.baselines, found.confidences


class Notices:
    """Warnings about looks. Each kind is given once, for the first test that it applies to."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        self._due: list[str] = []
        self.wanted = sum(_TOLD_OF.values())  # options that stop a run where a warning is due

    def check(self, event: Event, evidence: Evidence) -> None:
        if evidence[MISMATCH]:
            self.give(CHANGED_SPLIT if evidence[MISMATCH] == SPLIT_CHANGED else WRONG_SHARE, event)
        elif len(evidence) == WIDTH and int(evidence[FLAGS]) & DIFFERS:
            self.give(OTHER_DESIGN, event)

    def give(self, kind: str, event: Event) -> None:
        if kind not in self._given:
            self._given.add(kind)
            self.wanted -= _TOLD_OF.get(kind, 0)
            self._due.append(f"Test {quote_json(event.id)} {kind}")

    def take(self) -> list[str]:
        due, self._due = self._due, []
        return due


class Designs(StatePart):
    """Saves the docket's row of each open test that has one, under the test's serial number."""

    def __init__(self, docket: Docket, restored: Callable[[dict[int, int]], None]) -> None:
        """`restored` is given the slots that have been loaded, by serial number."""
        self._docket, self._restored = docket, restored
        self._serials: dict[int, int] = {}  # by slot
        self._new: set[int] = set()  # the slots that were never saved
        self._deleted: list[int] = []

    def add(self, slot: int, serial: int) -> None:
        self._serials[slot] = serial
        self._new.add(slot)

    def remove(self, slot: int) -> None:
        serial = self._serials.pop(slot)
        if slot in self._new:
            self._new.remove(slot)
        else:
            self._deleted.append(serial)

    def fields(self) -> Iterator[Field]:
        return map(self._field, self._serials)

    def changes(self) -> Iterator[Change]:
        for serial in self._deleted:
            yield b"design:%d" % serial, None
        changed = np.flatnonzero(self._docket.rows[:, rulings.CHANGED]).tolist()
        slots = sorted(self._serials.keys() & changed, key=self._serials.__getitem__)
        yield from map(self._field, slots)

    def mark_saved(self) -> None:
        self._docket.rows[:, rulings.CHANGED] = 0.0
        self._new.clear()
        self._deleted.clear()

    def restore(self, saved: Saved, totals: Totals) -> None:
        decode, fields = msgspec.json.Decoder(Design).decode, saved.pop(b"design", {})
        self._restored({int(serial): self._docket.load(decode(x)) for serial, x in fields.items()})

    def _field(self, slot: int) -> Field:
        return b"design:%d" % self._serials[slot], msgspec.json.encode(self._docket.design(slot))
