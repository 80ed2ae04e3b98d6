"""Answers boiled down to what the page shows."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import compress, groupby
from operator import attrgetter
from typing import NamedTuple

from streamfdr.codec.answers import STILL_OPEN
from streamfdr.events import HARM, OLD_LOOK, SAMPLE_RATIO, WIN, Answer
from streamfdr.report.chart_data import ChartData, as_p
from streamfdr.report.headline import Counts
from streamfdr.report.retractions import Name, Retractions
from streamfdr.report.standing import has_turned, verdict, why_ended

MAX_LISTED = 500  # discoveries; half as many of the wins, and of the harms
MAX_UNDECIDED = 200  # listed tests that were cancelled, expired or retracted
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
    baseline: float | None
    confidence: float | None
    verdict: str | None
    latest: Answer | None = None  # its newest update
    why: str = ""  # it has no result that counts

    @property
    def turned(self) -> bool:
        return self.latest is not None and has_turned(self.effect, self.latest.effect)


class Tally:
    """Its memory grows only with the open tests, unless the answers have `sequels`.

    Those are updates and retractions. Any discovery may get one, so then all are kept. Answers must
    come epoch by epoch. Call `settle` after the last.
    """

    def __init__(self, sequels: bool) -> None:
        self.counts = Counts()
        self.epochs: dict[int, Counts] = defaultdict(Counts)
        self.families: dict[tuple[int, str], Counts] = {}  # by epoch and name
        self.later_families = Counts()  # those past the first `MAX_FAMILIES`, together
        self.chart_data = ChartData()
        self.open: dict[Name, tuple[ListedTest, Counts]] = {}
        self.undecided: list[ListedTest] = []
        self.reasons = Counter[str]()  # why tests were cancelled, expired or retracted
        self.retracted_discoveries = 0
        self.period: tuple[int, int] | None = None  # the first and last time, if there are times
        self.has_e_values = False
        self._sequels = sequels
        self._revisable: dict[Name, tuple[ListedTest, Counts]] = {}  # with its family's counts
        self._final: dict[str | None, list[ListedTest]] = defaultdict(list)  # by verdict
        self._epoch = 0
        self._partitions: set[int] = set()
        self._retractions = Retractions[tuple[Answer, int, bool]](self._revisable, self.open)

    def add(self, answers: Sequence[Answer], times: Sequence[int], counted: bool = True) -> None:
        """A time is in milliseconds, or -1 if it is unknown. An event's own time replaces it.

        Sequels that are not `counted` only revise the tests that are.
        """
        times = [at if x.time is None else x.time for x, at in zip(answers, times, strict=True)]
        end = 0
        for epoch, run in groupby(map(attrgetter("epoch"), answers)):
            if epoch != self._epoch:
                self.settle()
            self._epoch, part = epoch, slice(end, end := end + len(list(run)))
            self._add(answers[part], times[part], counted)
        if counted and (known := [x for x in (*times, *(self.period or ())) if x >= 0]):
            self.period = min(known), max(known)

    def settle(self) -> None:
        """Apply the epoch's retractions to the tests of the partitions that did not answer them."""
        for name, retraction in self._retractions.settle(sorted(self._partitions)):
            for found in self._retract(name, *retraction):
                self.chart_data.remove_discovery(found.number, found.value)

    def _add(self, answers: Sequence[Answer], times: list[int], counted: bool) -> None:
        self._partitions.update(map(attrgetter("partition"), answers))
        decided = [x.type == "decision" for x in answers]
        decisions, withdrawn = list(compress(answers, decided)), list[ListedTest]()
        if all(decided) and not (self.open or self._sequels):
            self._decide_all(decisions, times)
        else:
            for answer, time in zip(answers, times, strict=True):
                withdrawn += self._follow(answer, time, counted)
        if decisions:
            self.has_e_values |= any(x.e_value is not None for x in decisions)
            self.chart_data.add(decisions, list(compress(times, decided)))
        for test in withdrawn:
            self.chart_data.remove_discovery(test.number, test.value)
        for kind, tests in self._final.items():
            self._final[kind] = _strongest(tests, kind)

    def _follow(self, answer: Answer, time: int, counted: bool) -> Sequence[ListedTest]:
        """Returns the discovery that the answer withdraws, if any."""
        name = answer.partition, answer.family, str(answer.id)
        if answer.type == "decision":
            self._decide(name, answer, time)
        elif answer.type == "update":
            if answer.reason != SAMPLE_RATIO and (kept := self._revisable.get(name)):
                self._revisable[name] = kept[0]._replace(latest=answer), kept[1]
        elif answer.type == "retracted":
            if self._retractions.add(name, (answer, time, counted)):
                return self._retract(name, answer, time, counted)
        elif answer.type in STILL_OPEN:
            self._keep_open(name, answer, time)
        elif answer.type in ("cancelled", "expired"):
            self._close(name, answer)
            self._count(answer.type, answer.epoch, self._family(answer))
            self._note_undecided(answer, time)
        return ()

    def strongest(self, kind: str | None) -> list[ListedTest]:
        """The first of the wins, of the harms, or of the discoveries with no effect given."""
        revisable = [test for test, _ in self._revisable.values() if test.verdict == kind]
        return _strongest(self._final[kind] + revisable, kind)

    @property
    def open_tests(self) -> list[ListedTest]:
        """Each with its latest answer."""
        return [test for test, _ in self.open.values()]

    @property
    def turned(self) -> int:
        return sum(test.turned for test, _ in self._revisable.values())

    def _decide(self, name: Name, answer: Answer, time: int) -> None:
        self._close(name, answer)
        family = self._family(answer)
        self.counts.tests += 1
        self.epochs[answer.epoch].tests += 1
        family.tests += 1
        if answer.discovery:
            test = self._test(answer, time)
            self._count_discovery(test, family, 1)
            if self._sequels and answer.id is not None:
                self._revisable[name] = test, family
            else:
                self._final[test.verdict].append(test)

    def _decide_all(self, decisions: list[Answer], times: list[int]) -> None:
        """As `_decide`, for tests that have no other answers."""
        first, names = self.counts.tests + 1, [x.family for x in decisions]
        examples = dict(zip(names, decisions, strict=True))
        for name, tests in Counter(names).items():
            self._count("tests", self._epoch, self._family(examples[name]), tests)
        for row in compress(range(len(names)), map(attrgetter("discovery"), decisions)):
            test = self._test(decisions[row], times[row])._replace(number=first + row)
            self._count_discovery(test, self._family(decisions[row]), 1)
            self._final[test.verdict].append(test)

    def _keep_open(self, name: Name, answer: Answer, time: int) -> None:
        if (was := self.open.get(name)) and answer.reason == OLD_LOOK:
            return
        if was and was[0].epoch == answer.epoch:  # so no count changes
            self.open[name] = self._test(answer, time), self.open.pop(name)[1]
        else:
            self._close(name, answer)
            self.open[name] = self._test(answer, time), (family := self._family(answer))
            self._count("open", answer.epoch, family)

    def _close(self, name: Name, answer: Answer) -> None:
        """The name is no longer an open test's, and later sequels are not an earlier test's."""
        if answer.id is None:
            return
        if was := self.open.pop(name, None):
            self._count("open", was[0].epoch, was[1], -1)
        if was := self._revisable.pop(name, None):
            self._final[was[0].verdict].append(was[0])

    def _retract(self, name: Name, answer: Answer, time: int, counted: bool) -> list[ListedTest]:
        """Returns the test, if it was a discovery."""
        if found := self._revisable.pop(name, None):
            self._count_discovery(*found, -1)
            self.retracted_discoveries += 1
        elif not counted:
            return []
        elif name in self.open:
            self._close(name, answer)
            self._count("retracted_open", answer.epoch, self._family(answer))
        epoch, family = (
            (found[0].epoch, found[1]) if found else (answer.epoch, self._family(answer))
        )
        self._count("retracted", epoch, family)
        self._note_undecided(answer, time)
        return [found[0]] if found else []

    def _note_undecided(self, answer: Answer, time: int) -> None:
        why = why_ended(answer.type, answer.reason)
        self.reasons[why] += 1
        if len(self.undecided) < MAX_UNDECIDED:
            why += f" The note says: {shorten(answer.note, 300)}" if answer.note else ""
            self.undecided.append(self._test(answer, time)._replace(why=why))

    def _count_discovery(self, test: ListedTest, family: Counts, change: int) -> None:
        for counts in (self.counts, self.epochs[test.epoch], family):
            counts.discoveries += change
            counts.wins += change * (test.verdict == WIN)
            counts.harms += change * (test.verdict == HARM)

    def _count(self, name: str, epoch: int, family: Counts, change: int = 1) -> None:
        for counts in (self.counts, self.epochs[epoch], family):
            setattr(counts, name, getattr(counts, name) + change)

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
            answer.baseline,
            answer.confidence,
            verdict(answer),
        )


def shorten(name: str, longest: int = LONGEST_NAME) -> str:
    return name if len(name) <= longest else name[: longest - 1] + "…"


def _strongest(tests: list[ListedTest], kind: str | None) -> list[ListedTest]:
    return heapq.nsmallest(MAX_LISTED // 2 if kind else MAX_LISTED, tests)
