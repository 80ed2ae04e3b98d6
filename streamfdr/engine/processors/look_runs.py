"""One step's looks as a table, so that runs of them are weighed with no Python between."""

from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec import Struct

from streamfdr.engine.inputs import Events
from streamfdr.evidence.arms import table_of
from streamfdr.evidence.formulas import Evidence
from streamfdr.evidence.looks import Design, Ending
from streamfdr.evidence.rulings import CANCELLED, DECISION, OPEN
from streamfdr.procedures.looks import NEVER, Docket, Judge, Ruling


class Loaded(Struct, gc=False):
    """A test that has a row in the table. If it is open, it has the rest too."""

    seen: Any  # its `Design` or its `Ending`, which is out of date until it is released
    thresholds: tuple[float, ...] = ()  # for a win and for a harm, as are the next
    reports: tuple[bytes, ...] = ()
    batch: Any = None


class LookRuns:
    """Loads each test when a run needs it. Release a test before anything else touches it."""

    def __init__(
        self,
        judge: Judge,
        events: Events,
        names: list[Any],
        dated: bool,
        load: Callable[[str, str], Loaded | None],
        changed: Callable[[str, Design | Ending], None],
    ) -> None:
        """`load` takes a test's name and family. `changed` is told of a test that looks changed."""
        self._judge, self.names, self._families, self._dated = judge, names, events.family, dated
        self._load, self._changed = load, changed
        families = dict(zip(names, events.family, strict=True))
        self._slot_of = {name: slot for slot, name in enumerate(families, 1)}
        self.slots = list(map(self._slot_of.__getitem__, names))
        if events.type.count("look") < len(names):  # nothing is ever loaded in slot 0
            self.slots = [
                x * (kind == "look") for x, kind in zip(self.slots, events.type, strict=True)
            ]
        slots, times = np.array(self.slots, np.int64), np.array(events.time, np.int64)
        self._docket = Docket(judge.design(), slots, table_of(events.arms), times)
        self.found, self.rulings = self._docket.found, self._docket.rulings
        self.loaded: dict[int, Loaded] = {}
        self._uncounted = len(names)  # towards compiling
        looked_at = set(self.slots)
        for slot, (name, family) in enumerate(families.items(), 1):
            if slot in looked_at:
                self._try_loading(slot, name, family)

    def rule_from(self, row: int, until: float) -> int:
        """Rule on the looks from `row` on, up to an event that must be applied alone.

        Returns that event's row. Any event whose time is at least `until` is such a one.
        """
        limit = int(min(until, NEVER))
        while True:
            row = self._judge.rule_on(self._docket, row, limit, self._dated, self._uncounted)
            self._uncounted = 0
            if row == len(self.slots):
                return row
            if not (slot := self.slots[row]) or slot in self.loaded:
                return row
            if not self._try_loading(slot, self.names[row], self._families[row]):
                return row

    def ending_at(self, row: int) -> tuple[Ruling, Evidence] | None:
        """What `Judge.look` would return, if a run stopped here because this look ends its test."""
        ends = self.rulings.item(row) in (DECISION, CANCELLED)
        return self._judge.ruling_at(self._docket, row) if ends else None

    def release(self, name: str) -> None:
        slot = self._slot_of.get(name, 0)
        test = self.loaded.pop(slot, None)
        if test and self._docket.unload(slot, test.seen, self._judge.revised):
            self._changed(name, test.seen)

    def release_all(self) -> None:
        for name in self._slot_of:
            self.release(name)

    def _try_loading(self, slot: int, name: str, family: str) -> bool:
        if (test := self._load(name, family)) is None:
            return False
        self.loaded[slot] = test
        if test.thresholds:
            self._docket.load(slot, test.seen, OPEN, test.thresholds)
        else:
            self._docket.load_ending(slot, test.seen)
        return True
