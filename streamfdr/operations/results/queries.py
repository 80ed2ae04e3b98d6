"""What can be asked of the database."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from streamfdr.config.convert import milliseconds
from streamfdr.config.settings import Policy
from streamfdr.events import Answer
from streamfdr.operations.output.stored_answers import decode_answer
from streamfdr.operations.results.database import ALL_FAMILIES, Tables
from streamfdr.report.listing import Chunk
from streamfdr.report.standing import Standing

Conditions = list[tuple[Any, ...]]  # each is some SQL, and then the values for its marks

_CHUNK_ANSWERS = 2000
_CHUNK_BYTES = 1 << 21
_AS_WRITTEN = "ORDER BY a.epoch, a.turn_time, a.turn_offset, a.number"
_OF_TEST = "(SELECT {0} UNION ALL SELECT answer FROM later_answers# WHERE test = {0})"
_TESTS = """
    SELECT t.number, t.status, t.verdict, t.time, t.id, a.json, a.time,
        iif(l.number = a.number, NULL, l.json), r.json
    FROM tests# t {} JOIN answers# a ON a.number = coalesce(t.ending, t.latest, t.number)
    LEFT JOIN answers# l ON l.number = t.latest LEFT JOIN answers# r ON r.number = t.retraction
    WHERE t.status NOT NULL AND {} ORDER BY {} LIMIT ?
"""


class Totals(NamedTuple):
    answers: int
    unreadable: int  # records that name the policy, but are no answers
    missed: bool  # whether records were deleted before they were read


def totals(tables: Tables) -> Totals:
    query = "SELECT answers, unreadable, missed FROM policies WHERE number = ?"
    answers, unreadable, missed = tables.run(query, tables.number).fetchone()
    return Totals(answers, unreadable, bool(missed))


def gaps(policy: Policy, found: Totals) -> list[str]:
    """Warnings about what the database lacks."""
    missed = (
        f"Retention has deleted records of {policy.output!r} before they were read, or the topic "
        "was made anew, so some answers may be missing."
    )
    unreadable = (
        f"Records that name the policy but are not answers were left out: {found.unreadable:,}. "
        "`streamfdr audit` says where they are."
    )
    return [missed] * found.missed + [unreadable] * bool(found.unreadable)


def parse_time(text: str) -> int:
    """In milliseconds. Raises `ValueError`."""
    if (ago := milliseconds(text)) is not None:
        return max(round(datetime.now(UTC).timestamp() * 1000) - ago, -1)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            "give a date such as 2026-03-01, a time such as 2026-03-01T09:30+01:00, or how long "
            "ago, such as 7d."
        ) from None
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Times are in milliseconds, and `until` is left out."""

    id: str | None = None
    prefix: str | None = None
    id_part: str | None = None
    family: str | None = None
    since: int | None = None
    until: int | None = None
    epoch: int | None = None  # only for answers
    search: str | None = None  # this and the rest only for tests
    status: str | None = None
    verdict: str | None = None

    @property
    def names_tests(self) -> bool:
        return bool(self._names("a"))

    def has_name_of(self, answer: Answer) -> bool:
        """As `_names`, for an answer that is not stored yet."""
        id = "" if answer.id is None else str(answer.id)
        return (
            self.family in (None, answer.family)
            and self.id in (None, id)
            and id.startswith(self.prefix or "")
            and (self.id_part or "") in id
        )

    def has_time_of(self, answer: Answer, written: int) -> bool:
        """As the rest of `of_answers`."""
        return (
            self.epoch in (None, answer.epoch)
            and (self.since is None or written >= self.since)
            and (self.until is None or written < self.until)
        )

    def of_answers(self) -> Conditions:
        """Their times are those at which they were written."""
        return self._names("a") + _given(
            ("a.epoch = ?", self.epoch),
            ("a.written >= ?", self.since),
            ("a.written < ?", self.until),
        )

    def of_tests(self) -> Conditions:
        return self._names("t") + _given(
            ("instr(lower(t.id), lower(?))", self.search or None),
            ("t.status = ?", self.status),
            ("t.verdict = ?", self.verdict),
            ("t.time >= ?", self.since),
            ("t.time < ?", self.until),
        )

    def _names(self, table: str) -> Conditions:
        start = self.prefix or None
        return _given(
            (f"{table}.id = ?", self.id),
            (f"{table}.id >= ?", start),
            (f"{table}.id < CAST(? AS TEXT)", start and start.encode() + b"\xff"),  # not in UTF-8
            (f"instr({table}.id, ?)", self.id_part or None),
            (f"{table}.family = ?", self.family),
        )


def _given(*conditions: tuple[str, Any]) -> Conditions:
    return [condition for condition in conditions if condition[1] is not None]


def _where(conditions: Conditions) -> tuple[str, list[Any]]:
    text = " AND ".join(condition[0] for condition in conditions) or "1"
    return text, [value for condition in conditions for value in condition[1:]]


# Answers, epoch by epoch, in the order in which they were written


def answers(tables: Tables, selection: Selection, *, with_sequels: bool = False) -> Iterator[Chunk]:
    """The sequels are the tests' updates and retractions, whenever those were written."""
    where, given = _where(selection.of_answers())
    if with_sequels:
        names, more = _where(replace(selection, epoch=None, since=None, until=None).of_answers())
        where, given = f"{where} OR a.type IN ('update', 'retracted') AND {names}", given + more
    [partitions] = tables.run("SELECT count(*) FROM positions# WHERE turn_time >= 0").fetchone()
    needs_no_sort = partitions == 1 and len(epochs(tables)) == 1
    order = "ORDER BY a.number" if needs_no_sort else _AS_WRITTEN
    query = f"SELECT CAST(json AS BLOB), written FROM answers# a WHERE {where} {order}"
    return _chunks(tables.run(query, *given))


def with_data(tables: Tables, selection: Selection) -> Iterator[Chunk]:
    """In any order, and at least those that have `passthrough` fields."""
    where, given = _where([*selection.of_answers(), ("json GLOB ?", '*"data"*')])
    query = f"SELECT CAST(json AS BLOB), written FROM answers# a WHERE {where}"
    return _chunks(tables.run(query, *given))


def has_sequels(tables: Tables) -> bool:
    query = "SELECT 1 FROM answers# WHERE type IN ('update', 'retracted')"
    return bool(tables.run(query).fetchone())


def discoveries(tables: Tables, selection: Selection) -> Iterator[Chunk]:
    """Those that stand. One that has had an update gains `latest_effect` and `sign_turned`."""
    where, given = _where(selection.of_answers())
    query = f"""
        SELECT CAST(iif(t.latest = t.ending, a.json, json_set(
            a.json, '$.latest_effect', json(effect_text(l.json)), '$.sign_turned',
            json(iif(json_extract(a.json, '$.effect') * json_extract(l.json, '$.effect') < 0,
                'true', 'false'))
        )) AS BLOB), a.written
        FROM tests# t JOIN answers# a ON a.number = t.ending JOIN answers# l ON l.number = t.latest
        WHERE t.status = 'discovery' AND {where} {_AS_WRITTEN}
    """
    # SQLite would write the effect with too few digits to read it back.
    tables.db.create_function("effect_text", 1, _effect_text)
    return _chunks(tables.run(query, *given))


def _effect_text(answer: str) -> str:
    effect = decode_answer(answer).effect
    return "null" if effect is None else repr(effect)


def open_tests(tables: Tables, selection: Selection) -> Iterator[Chunk]:
    """The latest answer of each test that is open, or that was at the time `until`."""
    where, given = _where(selection.of_answers())
    tests, latest = "t.status = 'open'", "coalesce(t.latest, t.number)"
    if selection.until is not None:
        ended = "coalesce(t.ending, t.retraction)"
        tests += f" OR (SELECT written FROM answers# WHERE number = {ended}) >= ?1"
        latest = f"""(
            SELECT number FROM answers# WHERE number IN {_OF_TEST.format("t.number")}
            AND type IN ('threshold', 'progress') AND written < ?1
            AND json_extract(json, '$.reason') IS NOT 'old_look'
            ORDER BY epoch DESC, offset DESC LIMIT 1
        )"""
        given.insert(0, selection.until)
    query = f"""
        SELECT CAST(a.json AS BLOB), a.written FROM tests# t CROSS JOIN answers# a
        ON a.number = {latest} WHERE ({tests}) AND {where} {_AS_WRITTEN}
    """
    return _chunks(tables.run(query, *given))


def _chunks(rows: sqlite3.Cursor) -> Iterator[Chunk]:
    lines: list[bytes] = []
    times: list[int] = []
    size = 0
    for line, time in rows:
        lines.append(line)
        times.append(time)
        size += len(line)
        if len(lines) == _CHUNK_ANSWERS or size > _CHUNK_BYTES:
            yield lines, times
            lines, times, size = [], [], 0
    if lines:
        yield lines, times


# Tests


def tests(
    tables: Tables, selection: Selection, limit: int, after: int | None = None, time: int = 0
) -> list[Standing]:
    """A page that follows the test with the number `after`, which then had that `time`.

    The order is that of an index, so a page costs the same however many tests there are. It is by
    id if there is a prefix, else by time if one is given, and otherwise newest first.
    """
    conditions = selection.of_tests()
    if selection.prefix and selection.id is None:
        index, order = "by_id#", "t.id, t.number"
        if last := tables.run("SELECT id FROM tests# WHERE number = ?", after).fetchone():
            conditions = replace(selection, prefix=None).of_tests()
            conditions += Selection(prefix=selection.prefix).of_tests()[1:]
            conditions.append(("t.id >= ?", max(last[0] or "", selection.prefix)))
            conditions.append(("(t.id, t.number) > (?, ?)", last[0], after))
    elif selection.id is None and (selection.since is not None or selection.until is not None):
        index, order = "by_time#", "t.time, t.number"
        if after is not None:
            conditions = replace(selection, since=max(time, selection.since or -1)).of_tests()
            conditions.append(("(t.time, t.number) > (?, ?)", time, after))
    else:
        index, order = _narrowest(tables, selection), "t.number DESC"
        conditions += _given(("t.number < ?", after))
    where, given = _where(conditions)
    query = _TESTS.format(f"INDEXED BY {index}" if index else "NOT INDEXED", where, order)
    return list(map(_standing, tables.run(query, *given, limit)))


def _narrowest(tables: Tables, selection: Selection) -> str:
    """The index in which the fewest tests have the value that was asked for."""
    if selection.id is not None:
        return "by_id#"
    given = {name: getattr(selection, name) for name in ("verdict", "status", "family")}
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1 and selection.family is not None:
        in_all = counts(tables)
        sizes = {name: in_all[given[name]] for name in names}
        sizes["family"] = counts(tables, selection.family)["all"]
        names.sort(key=sizes.__getitem__)
    return f"by_{names[0]}#" if names else ""


def test(tables: Tables, number: int) -> Standing | None:
    row = tables.run(_TESTS.format("", "t.number = ?", "1"), number, 1).fetchone()
    return None if row is None else _standing(row)


def _standing(row: tuple[Any, ...]) -> Standing:
    number, status, verdict, time, _, json, answered, latest, retraction = row
    answer = decode_answer(json)
    return Standing(
        number=number,
        status=status,
        verdict=verdict,
        time=time,
        answer=answer,
        answered=answered,
        latest=decode_answer(latest) if latest else answer,
        note=decode_answer(retraction).note if retraction else None,
    )


def history(tables: Tables, number: int) -> list[tuple[str, int]]:
    """Each of a test's answers in order, as JSON, with the time at which it was written."""
    query = f"""
        SELECT json, written FROM answers# WHERE number IN {_OF_TEST.format("?1")}
        OR number = (SELECT retraction FROM tests# WHERE number = ?1)
        ORDER BY type = 'retracted', type IN ('cancelled', 'expired'), epoch, offset, number
    """
    return tables.run(query, number).fetchall()


# Families


def counts(tables: Tables, family: str | None = None) -> Counter[str]:
    """How many tests have each status and each verdict, and how many there are in `all`."""
    query = "SELECT kind, tests FROM counts# WHERE family = ?"
    found = Counter(dict(tables.run(query, ALL_FAMILIES if family is None else family)))
    found["all"] = found.total()
    found["discovery"] += found["win"] + found["harm"]
    return found


def retracted_discoveries(tables: Tables) -> int:
    query = """
        SELECT count(*) FROM tests# t JOIN answers# a ON a.number = t.ending
        WHERE t.status = 'retracted' AND a.found != ''
    """
    return int(tables.run(query).fetchone()[0])


def families(tables: Tables, limit: int, after: str | None = None) -> list[str]:
    where, given = _where(_given(("family > ?", after), ("family != ?", ALL_FAMILIES)))
    query = f"SELECT DISTINCT family FROM counts# WHERE {where} ORDER BY family LIMIT ?"
    return [name for [name] in tables.run(query, *given, limit)]


def last_wealth(tables: Tables, family: str) -> float | None:
    """What the last answers said, added up over the input's partitions in the newest epoch."""
    query = "SELECT sum(wealth) FROM wealth# WHERE family = ? GROUP BY epoch ORDER BY epoch DESC"
    return next((wealth for [wealth] in tables.run(query, family).fetchall()), None)


def epochs(tables: Tables) -> range:
    query = "SELECT (SELECT min(epoch) FROM answers#), (SELECT max(epoch) FROM answers#)"
    first, last = tables.run(query).fetchone()
    return range(first, last + 1) if first else range(0)
