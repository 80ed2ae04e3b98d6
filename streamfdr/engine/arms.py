"""The stage that turns arms into p-values before the rule, and adds effects to its answers."""

from collections.abc import Iterator

import msgspec

from streamfdr.engine.inputs import Event, Events, Rejections
from streamfdr.engine.results import Answers
from streamfdr.engine.state.formats import Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.evidence.arms import SAMPLE_RATIO, SHARE_ADVICE, mismatch
from streamfdr.evidence.findings import findings
from streamfdr.evidence.formulas import DIFFERS, FLAGS, MISMATCH, SPLIT_CHANGED, WIDTH, Evidence, P
from streamfdr.evidence.looks import Design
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


def weigh_tests(events: Events, judge: Judge, rejections: Rejections, refused: str) -> None:
    """Give each plain test its one-look p-value, which needs no state, or the type `refused`."""
    if "test" not in events.type:
        return
    rows = [row for row, kind in enumerate(events.type) if kind == "test"]
    for row, evidence in zip(rows, judge.once_each([events.arms[x] for x in rows]), strict=True):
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

    def check(self, event: Event, evidence: Evidence) -> None:
        if evidence[MISMATCH]:
            self.give(CHANGED_SPLIT if evidence[MISMATCH] == SPLIT_CHANGED else WRONG_SHARE, event)
        elif len(evidence) == WIDTH and int(evidence[FLAGS]) & DIFFERS:
            self.give(OTHER_DESIGN, event)

    def give(self, kind: str, event: Event) -> None:
        if kind not in self._given:
            self._given.add(kind)
            self._due.append(f"Test {quote_json(event.id)} {kind}")

    def take(self) -> list[str]:
        due, self._due = self._due, []
        return due


class Designs(StatePart):
    """The design of each open test that has one, by the test's serial number."""

    def __init__(self) -> None:
        self.by_serial: dict[int, Design] = {}
        self._unsaved: set[int] = set()
        self._new: set[int] = set()  # those of them that were never saved
        self._deleted: list[int] = []

    def add(self, serial: int, design: Design) -> None:
        """Call it again when the design has taken a look."""
        if serial not in self.by_serial:
            self.by_serial[serial] = design
            self._new.add(serial)
        self._unsaved.add(serial)

    def discard(self, serial: int) -> None:
        if self.by_serial.pop(serial, None) is None:
            return
        self._unsaved.discard(serial)
        if serial in self._new:
            self._new.remove(serial)
        else:
            self._deleted.append(serial)

    def fields(self) -> Iterator[Field]:
        return map(self._field, self.by_serial)

    def changes(self) -> Iterator[Change]:
        for serial in self._deleted:
            yield b"design:%d" % serial, None
        yield from map(self._field, sorted(self._unsaved))

    def mark_saved(self) -> None:
        self._unsaved.clear()
        self._new.clear()
        self._deleted.clear()

    def restore(self, saved: Saved, totals: Totals) -> None:
        decode = msgspec.json.Decoder(Design).decode
        for serial, data in saved.pop(b"design", {}).items():
            self.by_serial[int(serial)] = decode(data)

    def _field(self, serial: int) -> Field:
        return b"design:%d" % serial, msgspec.json.encode(self.by_serial[serial])
