"""Answers boiled down to what the page shows. Only the open tests can make it grow."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from streamfdr.codec.answers import STILL_OPEN
from streamfdr.events import Answer
from streamfdr.report.chart_data import ChartData, as_p
from streamfdr.report.headline import Counts

MAX_LISTED = 500  # discoveries; half as many of the wins, and of the harms
MAX_FAMILIES = 10_000  # that are counted one by one
LONGEST_NAME = 80


class ListedTest(NamedTuple):
    """A row of a table. The strongest evidence sorts first."""

    value: float  # as a p-value; NaN for an open test that has none yet
    number: int  # among the decided tests, from 1
    id: str
    family: str
    epoch: int
    threshold: float
    time: int
    effect: float | None
    low: float | None
    high: float | None


class Tally:
    def __init__(self) -> None:
        self.counts = Counts()
        self.epochs: dict[int, Counts] = defaultdict(Counts)
        self.families: dict[tuple[int, str], Counts] = {}  # by epoch and name
        self.later_families = Counts()  # those past the first `MAX_FAMILIES`, together
        self.chart_data = ChartData()
        # By the sign of the effect: wins, harms, and discoveries with no effect given.
        self.strongest: dict[int, list[ListedTest]] = {1: [], -1: [], 0: []}
        self.open: dict[tuple[int, int, str, str], ListedTest] = {}  # each with its latest answer
        self.period: tuple[int, int] | None = None  # the first and last time, if there are times
        self.has_e_values = False

    def add(self, answers: Sequence[Answer], times: Sequence[int]) -> None:
        """A time is in milliseconds, or -1 if it is unknown."""
        decisions, decided_at = [], []
        for answer, time in zip(answers, times, strict=True):
            opened = self._track_open(answer, time)
            for counts in (self.counts, self.epochs[answer.epoch], self._family(answer)):
                _count(counts, answer, opened)
            if answer.type == "decision":
                decisions.append(answer)
                decided_at.append(time)
                self.has_e_values |= answer.e_value is not None
                if answer.discovery:
                    self.strongest[_sign(answer)].append(self._test(answer, time))
        if decisions:
            self.chart_data.add(decisions, decided_at)
        for sign, tests in self.strongest.items():
            self.strongest[sign] = heapq.nsmallest(MAX_LISTED // 2 if sign else MAX_LISTED, tests)
        if known := [time for time in (*times, *(self.period or ())) if time >= 0]:
            self.period = min(known), max(known)

    def _track_open(self, answer: Answer, time: int) -> int:
        """Return by how much the answer changes the number of open tests."""
        before = len(self.open)
        name = answer.epoch, answer.partition, answer.family, str(answer.id)
        if answer.type in STILL_OPEN:
            self.open[name] = self._test(answer, time)
        elif answer.id is not None and answer.type in ("decision", "cancelled", "expired"):
            self.open.pop(name, None)
        return len(self.open) - before

    def _family(self, answer: Answer) -> Counts:
        name = answer.epoch, answer.family
        if name not in self.families and len(self.families) < MAX_FAMILIES:
            self.families[name] = Counts()
        return self.families.get(name, self.later_families)

    def _test(self, answer: Answer, time: int) -> ListedTest:
        return ListedTest(
            as_p(answer),
            self.counts.tests,
            "" if answer.id is None else shorten(str(answer.id)),
            shorten(answer.family),
            answer.epoch,
            answer.threshold,
            time,
            answer.effect,
            answer.low,
            answer.high,
        )


def shorten(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"


def _count(counts: Counts, answer: Answer, opened: int) -> None:
    counts.open += opened
    if answer.type == "decision":
        counts.tests += 1
        if answer.discovery:
            counts.discoveries += 1
            counts.wins += _sign(answer) > 0
            counts.harms += _sign(answer) < 0
    elif answer.type == "expired":
        counts.expired += 1
    elif answer.type == "cancelled":
        counts.cancelled += 1


def _sign(answer: Answer) -> int:
    effect = answer.effect or 0
    return (effect > 0) - (effect < 0)
