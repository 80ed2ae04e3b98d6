"""The table in which tests are weighed. `Design` and `Ending` are the stored forms of its rows."""

import numpy as np
from msgspec.structs import astuple

from streamfdr.evidence import order, rulings
from streamfdr.evidence.formulas import Floats
from streamfdr.evidence.looks import Design, Ending
from streamfdr.evidence.rulings import (
    BLANK,
    CHANGED,
    FIRST0,
    LATEST_EFFECT,
    NEW,
    NOT_KNOWN,
    THRESHOLD,
    WATCHED,
)

_TYPES = tuple(Design.__annotations__.values())[:LATEST_EFFECT]


class Docket:
    """A row for each open test, and for a decided one while it is looked at. A slot names a row."""

    def __init__(self, blank: Design) -> None:
        self.rows: Floats = np.zeros((BLANK + 1, rulings.ROW))  # keep no view, since it may move
        self._free: list[int] = []
        self._write(BLANK, blank)

    def keep(self, source: int = NEW) -> int:
        """The slot of a new copy of a row."""
        if not self._free:
            # In place and by small steps, so that memory never holds two copies.
            count = len(self.rows)
            self.rows.resize((count + count // 16 + 4, rulings.ROW), refcheck=False)
            self._free.extend(range(count, len(self.rows)))
        slot, rows = self._free.pop(), self.rows
        rows[slot] = rows[source]
        rows[slot, CHANGED] = 1.0
        return slot

    def free(self, *slots: int) -> None:
        """A row stays as it is until the next one is added."""
        self._free += slots

    def load(self, design: Design) -> int:
        self._write(slot := self.keep(BLANK), design)
        return slot

    def design(self, slot: int) -> Design:
        row = self.rows[slot]
        fields = [kind(x) for kind, x in zip(_TYPES, row[:LATEST_EFFECT].tolist(), strict=True)]
        return Design(*fields, row[WATCHED:].astype("<f8").tobytes().rstrip(b"\0"))  # type: ignore[call-arg]

    def set_thresholds(self, slot: int, thresholds: tuple[float, ...]) -> None:
        self.rows[slot, THRESHOLD], self.rows[slot, THRESHOLD + 1] = thresholds

    def load_ending(self, ending: Ending) -> int:
        slot, state = self.keep(BLANK), rulings.CLOSED if ending.retracted else rulings.DECIDED
        self.rows[slot, FIRST0:THRESHOLD] = (
            ending.n0, ending.n1, ending.latest, ending.latest_time, ending.effect,
            ending.discovered, 0.0, state,
        )  # fmt: skip
        return slot

    def unload_ending(self, slot: int, ending: Ending) -> bool:
        """Free the slot, and put back what looks have changed. Returns whether they have."""
        self.free(slot)
        *seen, time, effect, _, changed = self.rows[slot, FIRST0 : CHANGED + 1].tolist()
        if changed:
            ending.n0, ending.n1, ending.latest = seen
            ending.latest_time, ending.effect = int(time), effect
        return bool(changed)

    def _write(self, slot: int, design: Design) -> None:
        *fields, watched = astuple(design)
        self.rows[slot, :WATCHED] = *fields, 0.0, 0.0, 0.0, rulings.OPEN, NOT_KNOWN, NOT_KNOWN
        self.rows[slot, WATCHED:] = np.frombuffer(watched.ljust(8 * order.ROW, b"\0"), "<f8")
