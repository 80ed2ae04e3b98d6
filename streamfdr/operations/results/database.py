"""The database's file and tables. docs/reference/stored-formats.md describes them."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

from streamfdr.errors import StreamfdrError

FORMAT = 1
ALL_FAMILIES = "\0"  # in the table of counts; no family's name has a NUL
_APPLICATION = int.from_bytes(b"sFDR")
_LOCK_TIMEOUT = 60.0  # seconds
_ROWS_IN_A_STATEMENT = 200

_POLICIES = """
    CREATE TABLE policies (
        number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE,
        answers INTEGER NOT NULL DEFAULT 0, unreadable INTEGER NOT NULL DEFAULT 0,
        missed INTEGER NOT NULL DEFAULT 0
    )
"""
# Each policy has tables of its own, and `#` stands for its number. Their rows and indexes then
# need no column for the policy, and a small policy is never searched for among a large one's rows.
_OF_A_POLICY = """
    CREATE TABLE positions# (
        topic TEXT, topic_id TEXT, partition INTEGER, next INTEGER,
        turn_time INTEGER, turn_offset INTEGER, PRIMARY KEY (topic, partition)
    );
    CREATE TABLE answers# (
        number INTEGER PRIMARY KEY, epoch INTEGER, source INTEGER, offset INTEGER, place INTEGER,
        checksum INTEGER, turn_time INTEGER, turn_offset INTEGER, written INTEGER, time INTEGER,
        type TEXT, family TEXT, id TEXT, found TEXT, json TEXT,
        UNIQUE (epoch, source, offset, place, checksum)
    );
    CREATE TABLE tests# (
        number INTEGER PRIMARY KEY, source INTEGER, family TEXT, id TEXT, status TEXT, verdict TEXT,
        time INTEGER, ending INTEGER, latest INTEGER, retraction INTEGER
    );
    CREATE INDEX by_id# ON tests# (id);
    CREATE INDEX by_family# ON tests# (family);
    CREATE INDEX by_status# ON tests# (status);
    CREATE INDEX by_time# ON tests# (time);
    CREATE INDEX by_verdict# ON tests# (verdict) WHERE verdict NOT NULL;
    CREATE INDEX unsettled# ON tests# (id) WHERE ending IS NULL OR retraction NOT NULL;
    CREATE TABLE later_answers# (test INTEGER, answer INTEGER, PRIMARY KEY (test, answer))
        WITHOUT ROWID;
    CREATE TABLE counts# (family TEXT, kind TEXT, tests INTEGER, PRIMARY KEY (family, kind))
        WITHOUT ROWID;
    CREATE TABLE wealth# (
        family TEXT, source INTEGER, epoch INTEGER, offset INTEGER, wealth REAL,
        PRIMARY KEY (family, source)
    ) WITHOUT ROWID
"""


class Tables:
    """One policy's tables, through a connection of their own. As a context manager, it closes it.

    With no path they are in a temporary file. SQLite's errors leave it as `StreamfdrError`.
    """

    def __init__(self, path: Path | None, policy: str) -> None:
        self.path, self.policy = path, policy
        try:
            self.db = sqlite3.connect(
                path.absolute() if path else "", _LOCK_TIMEOUT, isolation_level=None
            )
            self.number = self._find() or self._create()
        except sqlite3.DatabaseError as error:
            raise self._failure(error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: object, _trace: object) -> None:
        self.db.close()
        if isinstance(error, sqlite3.DatabaseError):
            raise self._failure(error) from None

    def run(self, statement: str, *given: Any) -> sqlite3.Cursor:
        return self.db.execute(statement.replace("#", f"_{self.number}"), given)

    def run_many(self, statement: str, rows: Iterable[Sequence[Any]]) -> sqlite3.Cursor:
        return self.db.executemany(statement.replace("#", f"_{self.number}"), rows)

    def insert_columns(self, into: str, columns: Sequence[Sequence[Any]]) -> int:
        """Return how many rows were new.

        A statement for each row would take twice as long. Binding is most of what is left, so a
        column that has one value throughout is bound once for each statement.
        """
        count, new = len(columns[0]), 0
        same = tuple(x[0] == x[-1] and x.count(x[0]) == count for x in columns)
        whole = count - count % _ROWS_IN_A_STATEMENT
        for rows, starts in [
            (_ROWS_IN_A_STATEMENT, range(0, whole, _ROWS_IN_A_STATEMENT)),
            (1, range(whole, count)),
        ]:
            widths = [1 if is_same else rows for is_same in same]
            parts = []
            for at in starts:
                values: list[Any] = []
                for column, width in zip(columns, widths, strict=True):
                    values += column[at : at + width]
                parts.append(values)
            new += self.run_many(_insertion(into, same, rows), parts).rowcount
        return new

    @contextmanager
    def writing(self) -> Iterator[None]:
        """All or nothing, and one writer at a time."""
        self.db.execute("BEGIN IMMEDIATE")
        with self.db:
            yield

    def hold_still(self) -> None:
        """From now on, read the database as it is now, whatever others write to it."""
        self.db.execute("BEGIN")

    def _find(self) -> int | None:
        application, version, tables = self.db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if not tables:
            return None
        if application != _APPLICATION:
            raise StreamfdrError(
                f"{self.path} is another program's database. Give --db a new file."
            )
        if version > FORMAT:
            raise StreamfdrError(
                f"{self.path} has format {version}, and this release reads up to {FORMAT}. "
                "Upgrade streamfdr, or give --db a new file."
            )
        # A power cut may then undo the last commits, offsets and all, and they are read again.
        self.db.execute("PRAGMA synchronous = NORMAL")
        found = self.db.execute("SELECT number FROM policies WHERE name = ?", [self.policy])
        return next((number for [number] in found.fetchall()), None)

    def _create(self) -> int:
        self.db.execute("PRAGMA page_size = 16384")
        self.db.execute(f"PRAGMA journal_mode = {'WAL' if self.path else 'OFF'}")
        self.db.execute("PRAGMA synchronous = NORMAL")
        with self.writing():
            if not self.db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                self.db.execute(f"PRAGMA application_id = {_APPLICATION}")
                self.db.execute(f"PRAGMA user_version = {FORMAT}")
                self.db.execute(_POLICIES)
            added = self.db.execute(
                "INSERT OR IGNORE INTO policies (name) VALUES (?)", [self.policy]
            ).rowcount
            [self.number] = self.db.execute(
                "SELECT number FROM policies WHERE name = ?", [self.policy]
            ).fetchone()
            for statement in _OF_A_POLICY.split(";") if added else ():
                self.run(statement)
        return int(self.number)

    def _failure(self, error: sqlite3.DatabaseError) -> StreamfdrError:
        if self.path is None:
            return StreamfdrError(
                f"Could not sort the answers in a temporary file: {error}. Point TMPDIR at a "
                "folder with more room, or select fewer answers."
            )
        return StreamfdrError(
            f"Could not use the database {self.path}: {error}. It must be a file that streamfdr "
            "made, or a new one, in a writable folder with room, on a local disk."
        )


@lru_cache
def _insertion(into: str, same: tuple[bool, ...], rows: int) -> str:
    """Its values are given column by column, with only one for a column that is the `same`."""
    firsts = list(accumulate((1 if x else rows for x in same), initial=1))
    marks = (
        ",".join(f"?{first + row * (not x)}" for first, x in zip(firsts, same, strict=False))
        for row in range(rows)
    )
    return f"INSERT OR IGNORE INTO {into} VALUES ({'),('.join(marks)})"
