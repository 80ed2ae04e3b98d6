"""Signs that looks are not one test's running totals. They change no decision.

A worker counts and warns of them, and a file that shows one is refused. A late, resent or corrected
look is ordinary, so each sign needs several. Nothing here is saved.
"""

import re
from collections import Counter
from typing import NamedTuple

from msgspec import Struct

from streamfdr.config.settings import Fields
from streamfdr.engine.inputs import Events, rows_of
from streamfdr.events import Id
from streamfdr.evidence.arms import Arms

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
JUDGED = 24  # different looks of each test
_FALL = 0.99  # a total that loses less has only been cleaned, as of bots
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_SPREADS = {  # by a word of a field's name; the first that fits decides
    "variance": re.compile(r"var(iance)?s?|sq|squared?"),
    "standard error": re.compile(r"sem?|err(or)?|(std?|standard)err(or)?"),
    "standard deviation": re.compile(r"sd|std|sigma|dev(iation)?|(s|std?|standard)dev(iation|p)?"),
}

Totals = tuple[float, float, float, float]  # each arm's units, and each one's successes or 0


class Fault(NamedTuple):
    check: str
    id: Id
    offset: int  # of the look that made it plain


class _Test(Struct, gc=False):
    """What one test's different looks have shown."""

    last: Totals
    most: Totals
    seen: list[int]  # a hash of each
    moments: list[tuple[float, int]]  # the control's size, and the look's own time or -1
    looks: int = 1
    shared_controls: int = 0  # looks that differ from the one before only in the treatment
    rises: int = 0  # looks that are larger than the one before
    falls: int = 0  # that have a total below the one before
    crossings: int = 0  # and another above it, which a look that is only late cannot have
    behind: int = 0  # that have a total below any before

    def note(self, arms: Arms, mark: int, time: int) -> None:
        """An estimate's size counts its variant too, so a near one at the same time is alike."""
        moment = arms.n0, time
        if arms.error is not None and time >= 0:
            near = (x for x in self.moments if x[1] == time and abs(x[0] - arms.n0) <= x[0] / 30)
            moment = next(near, moment)
        self.shared_controls += (
            arms.counted and moment in self.moments and _totals(arms)[2] == self.last[2]
        )
        self.moments.append(moment)
        self.seen.append(mark)

    def add(self, totals: Totals) -> None:
        a, b, c, d = totals
        last, most = self.last, self.most
        self.looks += 1
        self.rises += a + b > last[0] + last[1]
        self.last = totals
        if a >= most[0] and b >= most[1] and c >= most[2] and d >= most[3]:
            self.most = totals
            return
        falls = _is_below(totals, last)
        self.falls += falls
        self.crossings += falls and _is_below(last, totals)
        self.behind += _is_below(totals, most)
        self.most = max(a, most[0]), max(b, most[1]), max(c, most[2]), max(d, most[3])

    def sign(self, counted: bool) -> str | None:
        moments, steps = self.moments, self.looks - 1
        # Successes that only grow, in both arms, may be one test's outcomes coming in late.
        contradicts = not counted or self.falls or self.shared_controls > 1
        if contradicts and (distinct := len(set(moments))) < len(moments) - 1:
            tied = sum(count > 1 for count in Counter(moments).values())
            if tied > 1 and 3 * tied >= 2 * distinct:
                return SHARED_ID
        if self.behind < 2:
            return None
        if not self.rises and len({size for size, _ in moments}) > 2:
            return REVERSED
        mostly_behind = self.falls >= 3 and self.behind >= 4 and 3 * self.behind >= 2 * steps
        return FALLING if mostly_behind or self.crossings >= max(3, steps / 3) else None


def _is_below(totals: Totals, other: Totals) -> bool:
    return any(x + 1 < _FALL * y for x, y in zip(totals, other, strict=True))


def _totals(arms: Arms) -> Totals:
    if arms.counted:
        return arms.n0, arms.n1, round(arms.m0 * arms.n0), round(arms.m1 * arms.n1)
    return arms.n0, arms.n1, 0.0, 0.0


class LookOrder:
    """Watches up to `room` tests at a time. Once it has been full for long, it begins again."""

    def __init__(self, room: int, dated: bool) -> None:
        """`dated` says that events have times of their own."""
        self._room, self._dated = room, dated
        self._tests: dict[tuple[str, str], _Test | None] = {}  # None once it has been judged
        self._unwatched = 0
        self.tests = 0
        self.steps = self.rises = self.falls = 0  # over all tests, as in `_Test`
        self.first_fall: Fault | None = None

    def add(self, events: Events) -> list[Fault]:
        """Take the next events, and return a fault for each test that now shows a sign."""
        faults, tests = [], self._tests
        for row in rows_of("look", events.type):
            name = events.family[row], str(events.id[row])
            if (test := tests.get(name, False)) is None:
                continue
            arms = events.arms[row]
            mark = hash((arms.n0, arms.m0, arms.n1, arms.m1))
            time = events.time[row] if self._dated else -1
            if isinstance(test, bool):
                totals = _totals(arms)
                self._watch(name, test := _Test(totals, totals, [], []))
                test.note(arms, mark, time)
            elif mark not in test.seen:
                test.note(arms, mark, time)
                rises, falls = test.rises, test.falls
                test.add(_totals(arms))
                self.steps += 1
                self.rises += test.rises - rises
                self.falls += test.falls - falls
                if self.falls and not self.first_fall:
                    self.first_fall = Fault(FALLING, events.id[row], events.offset[row])
                if sign := test.sign(arms.counted):
                    faults.append(Fault(sign, events.id[row], events.offset[row]))
                if sign or test.looks == JUDGED:
                    tests[name] = None
        return faults

    def _watch(self, name: tuple[str, str], test: _Test) -> None:
        if len(self._tests) >= self._room:
            self._unwatched += 1
            if self._unwatched < JUDGED * self._room:
                return
            self._tests.clear()
            self._unwatched = 0
        self._tests[name] = test
        self.tests += 1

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
        f"p-values. {remedy}. If it does hold the {field.rpartition('.')[2]}, rename it."
    )


class LookWarnings:
    """The checks on one partition's looks."""

    ROOM = 2000  # tests, of about 4 kB each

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
