"""Signs that a table's looks are not running totals. A table that shows one is refused."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from streamfdr.engine.inputs import Events
from streamfdr.events import Id
from streamfdr.evidence import order
from streamfdr.evidence.kernels import kernels_for


class Fault(NamedTuple):
    sign: int  # as in `order`
    id: Id
    offset: int  # of the look that made it plain


class LookOrder:
    """Watches up to `room` tests at a time. Once it has been full for long, it begins again."""

    def __init__(self, room: int, dated: bool) -> None:
        """`dated` says that events have times of their own."""
        self._room, self._dated = room, dated
        self._slots: dict[Any, int] = {}  # each test's row in `_tests`, from 1
        self._tests = np.zeros((room + 1, order.ROW))  # takes memory only as it is used
        self._unwatched = 0
        self.tests = 0
        self.steps = self.rises = self.falls = 0  # over all tests, as in `evidence.order`
        self.first_fall: Fault | None = None

    def add(self, events: Events, names: list[Any]) -> Fault | None:
        """Take the next events, and return the first fault. Only the looks have `names`."""
        if self._unwatched >= order.JUDGED * self._room:
            self._slots, self._unwatched = {}, 0
            self._tests[:] = 0.0
        known = self._slots
        distinct = dict.fromkeys(names) if len(known) < self._room else {}
        new = [x for x in distinct if x not in known and x is not None][: self._room - len(known)]
        known.update(zip(new, range(len(known) + 1, self._room + 1), strict=False))
        self.tests += len(new)
        slots = np.fromiter(map(known.get, names, repeat(0)), np.int64, len(names))
        self._unwatched += len(names) - int(np.count_nonzero(slots))
        shown = np.zeros(len(names), np.int64)
        times = np.array(events.time, np.int64) if self._dated else shown - 1
        kernels_for(len(names)).watch_looks(self._tests, slots, events.arms.table, times, shown)
        self.steps += int(np.count_nonzero(shown))
        self.rises += int(np.count_nonzero(shown & order.RISES))
        self.falls += len(falls := np.flatnonzero(shown & order.FALLS).tolist())
        if falls and not self.first_fall:
            self.first_fall = Fault(order.FALLING, events.id[falls[0]], events.offset[falls[0]])
        signs = shown & sum(order.SIGNS)
        for row in np.flatnonzero(signs).tolist():
            return Fault(signs.item(row), events.id[row], events.offset[row])
        return None

    def overall(self) -> Fault | None:
        """Once all events are in: a sign that tests with few looks each show only together."""
        if self.first_fall and not self.rises and 2 * self.falls > self.steps:
            return self.first_fall._replace(sign=order.REVERSED)
        return self.first_fall if self.falls >= max(3, 0.4 * self.steps) else None
