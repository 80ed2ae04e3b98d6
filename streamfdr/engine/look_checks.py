"""Signs that looks are not one test's running totals. They change no decision.

A worker counts and warns of them, and a file that shows one is refused. A late, resent or corrected
look is ordinary, so each sign needs several. Nothing here is saved.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from streamfdr.config.settings import Fields
from streamfdr.engine.inputs import Events
from streamfdr.events import Id
from streamfdr.evidence import order
from streamfdr.evidence.arms import table_of
from streamfdr.evidence.kernels import kernels_for
from streamfdr.evidence.order import JUDGED

FALLING, REVERSED, SHARED_ID, WRONG_SPREAD = CHECKS = (
    "totals_fall",
    "newest_first",
    "shared_id",
    "wrong_spread",
)
SIGNS = {
    FALLING: "its totals often fall from one look to the next. Each look must hold the running "
    "totals since launch, and not one day's counts. Put the looks in order of date, and give each "
    "variant and metric its own id.",
    REVERSED: "its later looks are smaller than its first, so none of them can be tested. Put the "
    "oldest first, and send the running totals since launch.",
    SHARED_ID: "its looks contradict each other: at one size they have different totals, as when "
    "variants or metrics share an id. Give each its own id, as with `id: [experiment, variant, "
    "metric]` in `fields`.",
}
_CHECKS = {order.FALLING: FALLING, order.REVERSED: REVERSED, order.SHARED_ID: SHARED_ID}
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_SPREADS = {  # by a word of a field's name; the first that fits decides
    "variance": re.compile(r"var(iance)?s?|sq|squared?"),
    "standard error": re.compile(r"sem?|err(or)?|(std?|standard)err(or)?"),
    "standard deviation": re.compile(r"sd|std|sigma|dev(iation)?|(s|std?|standard)dev(iation|p)?"),
}


class Fault(NamedTuple):
    check: str
    id: Id
    offset: int  # of the look that made it plain


class LookOrder:
    """Watches up to `room` tests at a time. Once it has been full for long, it begins again."""

    def __init__(self, room: int, dated: bool) -> None:
        """`dated` says that events have times of their own."""
        self._room, self._dated = room, dated
        self._slots: dict[tuple[str, str], int] = {}  # each test's row in `_tests`, from 1
        self._tests = np.zeros((1, order.ROW))
        self._unwatched = 0
        self.tests = 0
        self.steps = self.rises = self.falls = 0  # over all tests, as in `evidence.order`
        self.first_fall: Fault | None = None

    def add(self, events: Events) -> list[Fault]:
        """Take the next events, and return a fault for each test that now shows a sign."""
        if "look" not in events.type:
            return []
        known, watch = self._slots.get, self._watch
        names = zip(events.family, map(str, events.id), strict=True)
        slots = [
            known(name) or watch(name) if kind == "look" else 0
            for name, kind in zip(names, events.type, strict=True)
        ]
        looks, shown = table_of(events.arms), np.zeros(len(slots), np.int64)
        times = np.array(events.time, np.int64) if self._dated else shown - 1
        kernels_for(len(slots)).watch_looks(
            self._tests, np.array(slots, np.int64), looks, order.marks_of(looks), times, shown
        )
        self.steps += int(np.count_nonzero(shown))
        self.rises += int(np.count_nonzero(shown & order.RISES))
        self.falls += len(falls := np.flatnonzero(shown & order.FALLS).tolist())
        if falls and not self.first_fall:
            self.first_fall = Fault(FALLING, events.id[falls[0]], events.offset[falls[0]])
        signs = shown & sum(_CHECKS)
        return [
            Fault(_CHECKS[signs.item(row)], events.id[row], events.offset[row])
            for row in np.flatnonzero(signs).tolist()
        ]

    def _watch(self, name: tuple[str, str]) -> int:
        """A new test's slot, as `order.watch_looks` takes it."""
        if len(self._slots) >= self._room:
            self._unwatched += 1
            if self._unwatched < JUDGED * self._room:
                return 0
            self._slots.clear()
            self._unwatched = 0
        slot = self._slots[name] = len(self._slots) + 1
        if slot == len(self._tests):
            self._tests = np.pad(self._tests, [(0, min(slot + 15, self._room + 1 - slot)), (0, 0)])
        self.tests += 1
        return -slot

    def overall(self) -> Fault | None:
        """Once all events are in: a sign that tests with few looks each show only together."""
        if self.first_fall and not self.rises and 2 * self.falls > self.steps:
            return self.first_fall._replace(check=REVERSED)
        return self.first_fall if self.falls >= max(3, 0.4 * self.steps) else None


def spread_named(name: str) -> str | None:
    """Which measure of spread a field's name suggests, if any."""
    if re.search(r"sigma_?2|\^2|²", name, re.IGNORECASE):
        return "variance"
    words = [word.lower() for word in _WORDS.findall(name)]
    return next((what for what, like in _SPREADS.items() if any(map(like.fullmatch, words))), None)


def wrong_spread(field: str, name: str) -> str | None:
    """Why `name` should not be read as this field of a look, and the remedy; or None."""
    looks_like = spread_named(name)
    if field.endswith(".variance") and looks_like not in (None, "variance"):
        remedy = "Square it" + ", and multiply by the arm's n" * (looks_like == "standard error")
    elif field == "standard_error" and looks_like == "variance":
        remedy = "Take its square root"
    else:
        return None
    return (
        f"{name!r} is read as {field}, but it looks like a {looks_like}, which would give wrong "
        f"p-values. {remedy}. Once it holds the {field.rpartition('.')[2]}, rename it."
    )


class LookWarnings:
    """The checks on one partition's looks."""

    ROOM = 2000  # tests, of about 1 kB each

    def __init__(self, fields: Fields, takes_looks: bool) -> None:
        self._order = LookOrder(self.ROOM, bool(fields.time)) if takes_looks else None
        found = (wrong_spread(field, name) for field, name in fields.of_arms().items())
        self._wrong_spread = next(filter(None, found), None)
        self._told: set[str] = set()

    def check(self, events: Events) -> tuple[Counter[str], list[str]]:
        """How often each check fires, and the messages not given since `forget_messages`."""
        raised: Counter[str] = Counter()
        messages: dict[str, str] = {}
        if self._wrong_spread and (count := len(events) - events.arms.count(None)):
            raised[WRONG_SPREAD], messages[WRONG_SPREAD] = count, self._wrong_spread
        for check, id, offset in self._order.add(events) if self._order else ():
            raised[check] += 1
            messages.setdefault(check, f"Test {str(id)[:100]!a}, offset {offset}: {SIGNS[check]}")
        new = [message for check, message in messages.items() if check not in self._told]
        self._told.update(messages)
        return raised, new

    def forget_messages(self) -> None:
        self._told.clear()
