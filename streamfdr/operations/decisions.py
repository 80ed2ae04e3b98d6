"""`decisions`: a policy's committed answers, selected and put in order in a temporary file.

Answers are spread over the output's partitions, and whether a test is open depends on answers
that come later. So they are read once into SQLite, which keeps our memory bounded.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

from streamfdr.codec.answers import STILL_OPEN
from streamfdr.codec.records import Records
from streamfdr.errors import StreamfdrError
from streamfdr.events import Answer
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.stored_answers import stored_answers

Chunk = tuple[list[bytes], list[int]]  # answers as JSON, and when each was written

_CHUNK_ANSWERS = 2000
_CHUNK_BYTES = 1 << 21
_ORDER = "epoch, sort_time, sort_offset, number"
_ALL = f"SELECT json, time FROM answers WHERE json NOT NULL AND discovery >= ? ORDER BY {_ORDER}"
_OPEN = f"""
    SELECT json, time FROM answers WHERE json NOT NULL AND number IN (
        SELECT number FROM (
            SELECT number, type, lead(number) OVER test AS next FROM answers WHERE id NOT NULL
            WINDOW test AS (PARTITION BY source, family, id ORDER BY {_ORDER})
        ) WHERE next IS NULL AND type IN ('threshold', 'progress')
    ) ORDER BY {_ORDER}
"""


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which answers to keep. Times are in milliseconds, and `until` is left out."""

    epoch: int | None = None
    family: str | None = None
    id_part: str | None = None
    since: int | None = None
    until: int | None = None
    only_discoveries: bool = False
    lists_open: bool = False

    def keeps(self, answer: Answer, time: int) -> bool:
        return (
            (answer.discovery or not self.only_discoveries)
            and self.epoch in (None, answer.epoch)
            and self.family in (None, answer.family)
            and (not self.id_part or (answer.id is not None and self.id_part in str(answer.id)))
            and (self.since is None or time >= self.since)
            and (self.until is None or time < self.until)
        )

    def may_end_one(self, answer: Answer, time: int) -> bool:
        """Whether it is a later epoch's answer that shows a kept test to be no longer open."""
        later = self.lists_open and self.epoch is not None and answer.epoch > self.epoch
        ends = later and answer.type not in STILL_OPEN
        return ends and (self.until is None or time < self.until)


class WrittenAnswers:
    """Reads the output topic up to where it ends now, as a `read_committed` consumer sees it."""

    def __init__(self, deployment: Deployment, selection: Selection) -> None:
        self.total = 0  # of the policy's answers, selected or not
        self.unreadable = 0  # records that name the policy, but are no answers
        self.fields: set[str] = set()  # those that have a value in some selected answer
        self.data_fields: dict[str, None] = {}  # likewise, of `passthrough`
        self._policy = deployment.policy
        self._schemas = deployment.servers.schemas
        self._selection = selection
        self._latest: dict[int, tuple[int, int]] = {}  # by partition of the output

        admin, topic = deployment.servers.admin, deployment.policy.output
        ranges = {i: range(*admin.bounds(topic, i)) for i in range(admin.topic(topic).partitions)}
        self.trimmed = any(offsets.start > 0 for offsets in ranges.values())  # by retention
        self._db = sqlite3.connect("")
        self._db.execute("PRAGMA journal_mode = OFF")
        self._db.execute(
            "CREATE TABLE answers (number INTEGER PRIMARY KEY, sort_time, sort_offset, epoch, "
            "source, family, id, type, discovery, time, json)"
        )
        with _needing_room():
            for partition, records in deployment.read(topic, ranges):
                self._db.executemany(
                    "INSERT INTO answers VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    self._rows(partition, records),
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def chunks(self, only_discoveries: bool = False) -> Iterator[Chunk]:
        """Epoch by epoch, in the order in which they were written."""
        return self._chunks(_ALL, only_discoveries)

    def open_tests(self) -> Iterator[Chunk]:
        """The latest answer of each test that has started and not ended."""
        return self._chunks(_OPEN)

    def _rows(self, partition: int, records: Records) -> Iterator[tuple[object, ...]]:
        for row, answer, json in stored_answers(self._policy, records, self._schemas):
            if answer is None:
                self.unreadable += 1
                continue
            self.total += 1
            time = records.timestamps[row]
            # The key never falls within a partition, so sorting by it merges the partitions and
            # keeps the order of each, even if the workers' clocks differ.
            key = max((time, answer.offset), self._latest.get(partition, (-1, 0)))
            self._latest[partition] = key
            if self._selection.keeps(answer, time):
                self._note_fields(answer)
                line = json.replace(b"\n", b" ")
            elif self._selection.may_end_one(answer, time):
                line = None
            else:
                continue
            name = None if answer.id is None else str(answer.id)
            test = answer.epoch, answer.partition, answer.family, name
            yield *key, *test, answer.type, answer.discovery, time, line

    def _note_fields(self, answer: Answer) -> None:
        self.fields.update(x for x in answer.__struct_fields__ if getattr(answer, x) is not None)
        if answer.data:
            self.data_fields.update(dict.fromkeys(answer.data))

    def _chunks(self, query: str, *given: object) -> Iterator[Chunk]:
        lines: list[bytes] = []
        times: list[int] = []
        size = 0
        with _needing_room():
            for line, time in self._db.execute(query, given):
                lines.append(line)
                times.append(time)
                size += len(line)
                if len(lines) == _CHUNK_ANSWERS or size > _CHUNK_BYTES:
                    yield lines, times
                    lines, times, size = [], [], 0
        if lines:
            yield lines, times


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise StreamfdrError(
            f"Could not sort the answers in a temporary file: {error}. Point TMPDIR at a folder "
            "with more room, or select fewer answers."
        ) from None
