"""Keeps each test's row, and each family's counts and wealth, up to date as answers come.

A test's answers can be in several partitions of the output, so the order in which they come must
not matter. Their own order is that of their epochs and input offsets.

A retraction also withdraws the latest test of its family and id, up to its own epoch, in each other
partition of the input. Which one that is can change as answers come, so it is worked out afresh
whenever the id has a new answer.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import msgspec

from streamfdr.events import OLD_LOOK, SAMPLE_RATIO, Answer
from streamfdr.operations.results.database import ALL_FAMILIES, Tables

Place = tuple[int, int]  # an epoch and an input offset
Name = tuple[str, str | None]  # a family and an id

_ENDINGS = ("decision", "cancelled", "expired")
_KNOWN = (*_ENDINGS, "threshold", "progress", "update", "retracted")
# A decision with one of these ids may end a known test, or have been retracted before it is read.
_UNSETTLED = """
    SELECT id FROM tests# INDEXED BY unsettled# WHERE (ending IS NULL OR retraction NOT NULL)
"""
_PLAIN_TESTS = """
    INSERT OR FAIL INTO tests# SELECT number, source, family, id,
        iif(found = '', 'no_discovery', 'discovery'), iif(found IN ('', 'discovery'), NULL, found),
        time, number, number, NULL
    FROM answers# WHERE number >= ? AND number NOT IN (SELECT value FROM json_each(?))
"""
_TESTS_WITH_IDS = """
    SELECT t.*, f.epoch, f.offset, coalesce(l.epoch, 0), l.offset, coalesce(r.epoch, 0), r.offset,
        r.source
    FROM tests# t INDEXED BY by_id# JOIN answers# f ON f.number = t.number
    LEFT JOIN answers# l ON l.number = t.latest LEFT JOIN answers# r ON r.number = t.retraction
    WHERE t.id IN ({})
"""
_WEALTH = """
    INSERT INTO wealth# VALUES (?, ?, ?, ?, ?) ON CONFLICT (family, source) DO UPDATE
    SET epoch = excluded.epoch, offset = excluded.offset, wealth = excluded.wealth
    WHERE (excluded.epoch, excluded.offset) >= (epoch, offset)
"""
_COUNT = """
    INSERT INTO counts# VALUES (?, ?, ?)
    ON CONFLICT (family, kind) DO UPDATE SET tests = tests + excluded.tests
"""


class Added(NamedTuple):
    """Answers that have just been stored, as columns."""

    numbers: Sequence[int]
    answers: list[Answer]
    ids: list[str | None]
    found: list[str]  # a discovery's verdict, or `discovery` if it has none; otherwise empty
    times: list[int]

    def take(self, rows: list[int]) -> "Added":
        return Added._make([column[row] for row in rows] for column in self)


class Test(msgspec.Struct, gc=False):
    """A row of the table of tests, and then the places of the answers that it refers to."""

    number: int  # that of the first of its answers to be stored
    source: int
    family: str
    id: str | None
    status: str | None = None  # None hides it: only updates are known, or only a retraction
    verdict: str | None = None
    time: int = -1
    ending: int | None = None
    latest: int | None = None  # the newest answer that can have an estimate
    retraction: int | None = None
    first_at: Place = (0, 0)
    latest_at: Place = (0, 0)
    retracted_at: Place = (0, 0)

    @property
    def kind(self) -> str | None:
        """What it is counted as."""
        return self.verdict or self.status

    @property
    def is_only_retracted(self) -> bool:
        """Whether its partition has answered nothing but a retraction."""
        return (
            self.latest is None and self.retraction is not None and self.ending == self.retraction
        )

    def is_over_before(self, answer: Answer, place: Place) -> bool:
        """Whether the answer is of a later test with the same id, as in a new epoch."""
        if answer.type == "threshold":
            return self.first_at < place
        if answer.type not in _ENDINGS or self.ending is None:
            return False
        return self.ending != self.retraction or self.retracted_at < place

    def take(self, number: int, answer: Answer, place: Place, found: str) -> None:
        kind = answer.type
        if kind == "retracted":
            self.retraction, self.retracted_at = number, place
            self.status, self.verdict, self.ending = kind, None, self.ending or number
            return
        if kind in _ENDINGS:
            self.ending = number
            if self.retraction is None:
                self.end(kind, found)
        elif kind != "update":
            self.status = self.status or "open"
        is_sound = answer.reason not in (OLD_LOOK, SAMPLE_RATIO)
        is_news = is_sound and kind not in ("cancelled", "expired")
        if is_news and place >= self.latest_at:
            self.latest, self.latest_at = number, place

    def end(self, kind: str, found: str) -> None:
        decided = "discovery" if found else "no_discovery"
        self.status = decided if kind == "decision" else kind
        self.verdict = None if found in ("", "discovery") else found


def fold(tables: Tables, added: Added) -> None:
    """A test whose only answer is its decision is copied by SQLite, and never is an object here."""
    answers, ids = added.answers, added.ids
    followed = set(compress(ids, [x.type != "decision" for x in answers]))
    if tables.run(_UNSETTLED).fetchone() and (others := set(ids) - followed):
        query = f"{_UNSETTLED} AND id IN ({_marks(others)})"
        followed.update(id for [id] in tables.run(query, *others))
    counts = Counter[tuple[str, str | None]]()
    plain, rest = added, added.take([])
    if followed:
        plain = added.take([row for row, id in enumerate(ids) if id not in followed])
        rest = added.take([row for row, id in enumerate(ids) if id in followed])
        _fold_each(tables, rest, counts)
    if plain.answers:
        tables.run(_PLAIN_TESTS, added.numbers[0], msgspec.json.encode(rest.numbers).decode())
        families = [x.family for x in plain.answers]
        counts.update({(family, "no_discovery"): n for family, n in Counter(families).items()})
        for family, found in compress(zip(families, plain.found, strict=True), plain.found):
            counts[family, "no_discovery"] -= 1
            counts[family, found] += 1
    for (_, kind), change in list(counts.items()):
        counts[ALL_FAMILIES, kind] += change
    tables.run_many(_COUNT, [(*key, change) for key, change in counts.items() if key[1] and change])
    last = {(x.family, x.partition): x for x in answers if x.wealth is not None}
    tables.run_many(_WEALTH, [(*key, x.epoch, x.offset, x.wealth) for key, x in last.items()])


def _fold_each(tables: Tables, added: Added, counts: Counter[tuple[str, str | None]]) -> None:
    known: defaultdict[Name, list[Test]] = defaultdict(list)
    before: dict[int, str | None] = {}
    changed: dict[int, Test] = {}
    retracted: set[Name] = set()
    ids = set(added.ids)
    for row in tables.run(_TESTS_WITH_IDS.format(_marks(ids)), *ids):
        known[row[2:4]].append(test := Test(*(*row[:10], row[10:12], row[12:14], row[14:16])))
        before[test.number] = test.kind
        if test.retraction is not None:
            retracted.add(row[2:4])
            test.status, changed[test.number] = "retracted", test
            if row[16] != test.source:
                _reinstate(tables, test)
    later = []
    for number, answer, id, found, time in zip(*added, strict=True):
        if answer.type not in _KNOWN:
            continue
        name, place = (answer.family, id), (answer.epoch, answer.offset)
        tests = [] if id is None else known[name]
        if answer.type == "retracted":
            retracted.add(name)
        near = _nearest(tests, answer.partition, place) if tests else None
        if near is None or near.is_over_before(answer, place):
            if near and near.status == "open":  # an epoch was begun that left it no answer
                near.status, changed[near.number] = "cancelled", near
            tests.append(test := Test(number, answer.partition, *name, first_at=place))
        else:
            later.append(((test := near).number, number))
        test.take(number, answer, place, found)
        if time > test.time:
            test.time = time
        changed[test.number] = test
    for name in retracted:
        _retract_elsewhere(known[name])
        changed |= {test.number: test for test in known[name]}
    for test in changed.values():
        counts[test.family, before.get(test.number)] -= 1
        counts[test.family, test.kind] += 1
    rows = [msgspec.structs.astuple(test)[:10] for test in changed.values()]
    tables.run_many(f"REPLACE INTO tests# VALUES ({_marks(range(10))})", rows)
    if later:
        tables.insert_columns("later_answers#", list(zip(*sorted(later), strict=True)))


def _reinstate(tables: Tables, test: Test) -> None:
    """Make it stand as its own partition's answers say."""
    query = "SELECT type, found FROM answers# WHERE number = ?"
    kind, found = tables.run(query, test.ending or test.latest or test.number).fetchone()
    test.retraction, test.status = None, None if kind == "update" else "open"
    if test.ending:
        test.end(kind, found)


def _retract_elsewhere(tests: list[Test]) -> None:
    """They have one family and id. A retraction has a row of its own only if it finds no test."""
    tests.sort(key=lambda test: test.first_at)
    real = [test for test in tests if not test.is_only_retracted]
    has_row: set[int] = set()  # epochs
    for one in [test for test in tests if test.retraction is not None]:
        epoch = one.retracted_at[0]
        latest = {x.source: x for x in real if x.source != one.source and x.first_at[0] <= epoch}
        for test in latest.values():
            if test.retraction is None:
                test.retraction, test.time = one.retraction, max(test.time, one.time)
                test.status, test.verdict = "retracted", None
        if one.is_only_retracted:
            one.status = None if latest or epoch in has_row else "retracted"
            has_row.add(epoch)


def _nearest(tests: list[Test], source: int, place: Place) -> Test | None:
    """The partition's last to begin by then, or else its first."""
    if len(tests) == 1:
        return tests[0] if tests[0].source == source else None
    tests = sorted((x for x in tests if x.source == source), key=lambda test: test.first_at)
    return next((x for x in reversed(tests) if x.first_at <= place), tests[0] if tests else None)


def _marks(values: set[str | None] | range) -> str:
    return ",".join("?" * len(values))
