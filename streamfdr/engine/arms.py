"""The stage that turns arms into p-values before the rule, and adds effects to its answers."""

from collections.abc import Iterator
from itertools import repeat

import msgspec

from streamfdr.engine.inputs import Events, Rejections, rows_of
from streamfdr.engine.results import Answers
from streamfdr.engine.state.formats import Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.evidence.arms import SAMPLE_RATIO, Design, estimates, mismatch, weigh_once
from streamfdr.evidence.formulas import MISMATCH, P


def weigh_tests(events: Events, side: str, rejections: Rejections, refused: str) -> None:
    """Give each plain test its one-look p-value, which needs no state, or the type `refused`."""
    for row in rows_of("test", events.type):
        evidence = weigh_once(events.arms[row], side)
        if evidence[MISMATCH]:
            events.type[row], rejections[row] = refused, mismatch(events.arms[row])
        else:
            events.value[row], events.evidence[row] = evidence[P], evidence


def add_estimates(answers: Answers) -> None:
    """Fill in the effects and intervals, now that the thresholds are known, and the reasons."""
    answers.estimates = estimates(answers.evidence, answers.outcomes.thresholds)
    if answers.types and "cancelled" in answers.types:
        pairs = zip(answers.evidence, answers.reasons or repeat(None), strict=False)
        answers.reasons = [SAMPLE_RATIO if x and x[MISMATCH] else other for x, other in pairs]


class Designs(StatePart):
    """The design of each open test that has had a look, by the test's serial number."""

    def __init__(self) -> None:
        self.by_serial: dict[int, Design] = {}
        self._unsaved: set[int] = set()
        self._deleted: list[int] = []

    def add(self, serial: int, design: Design) -> None:
        self.by_serial[serial] = design
        self._unsaved.add(serial)

    def discard(self, serial: int) -> None:
        if self.by_serial.pop(serial, None) is None:
            return
        if serial in self._unsaved:
            self._unsaved.remove(serial)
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
        self._deleted.clear()

    def restore(self, saved: Saved, totals: Totals) -> None:
        decode = msgspec.json.Decoder(Design).decode
        for serial, data in saved.pop(b"design", {}).items():
            self.by_serial[int(serial)] = decode(data)

    def _field(self, serial: int) -> Field:
        return b"design:%d" % serial, msgspec.json.encode(self.by_serial[serial])
