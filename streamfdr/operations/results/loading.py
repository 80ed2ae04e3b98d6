"""Takes the output topic's records into the database, together with the offsets they lead to."""

from bisect import bisect_left
from collections.abc import Callable, Generator
from contextlib import closing
from itertools import compress
from typing import NamedTuple
from zlib import crc32

from streamfdr.adapters.kafka.ranges import RangeReader
from streamfdr.codec.records import Records
from streamfdr.codec.registry.schemas import NO_REGISTRY, Schemas
from streamfdr.config.settings import Policy
from streamfdr.events import Answer
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.stored_answers import AnswerColumns, answer_columns
from streamfdr.operations.results.database import Tables
from streamfdr.operations.results.folding import Added, fold
from streamfdr.report.standing import verdict

_CACHE_KIB = 32_768


class Position(NamedTuple):
    """How far a partition of the output has been read."""

    topic: str
    topic_id: str
    partition: int
    next: int = 0
    # The greatest time and input offset so far. Answers are stored with it, and sorting by it
    # merges the partitions and keeps the order of each, even if the workers' clocks differ.
    turn_time: int = -1
    turn_offset: int = 0


class Loader:
    """Several may write one file: each step starts from the offset that the last one stored.

    For a temporary file, `keeps` can leave answers out, and `folds` the rows for tests.
    """

    def __init__(
        self,
        tables: Tables,
        policy: Policy,
        schemas: Schemas = NO_REGISTRY,
        keeps: Callable[[Answer], bool] | None = None,
        folds: bool = True,
    ) -> None:
        self._tables, self._policy, self._schemas = tables, policy, schemas
        self._keeps, self._folds = keeps, folds
        tables.run(f"PRAGMA cache_size = -{_CACHE_KIB}")

    def position(self, topic_id: str, partition: int) -> Position:
        """A topic that was deleted and made again is read from its start."""
        start = Position(self._policy.output, topic_id, partition)
        query = "SELECT * FROM positions# WHERE topic = ? AND partition = ?"
        if (row := self._tables.run(query, start.topic, partition).fetchone()) is None:
            return start
        return Position(*row) if row[1] == topic_id else self.skip(start, 0)

    def skip(self, position: Position, offset: int) -> Position:
        """Go on from `offset`, and remember that records were lost before they could be read."""
        self._tables.run("UPDATE policies SET missed = 1 WHERE number = ?", self._tables.number)
        self._store(position := position._replace(next=offset))
        return position

    def add(self, topic_id: str, partition: int, records: Records, end: int = 0) -> None:
        """Store the records that are new. `end` is an offset before which there are no more."""
        with self._tables.writing():
            position = self.position(topic_id, partition)
            records = records[bisect_left(records.offsets, position.next) :]
            turn = position.turn_time, position.turn_offset
            for columns in answer_columns(self._policy, records, self._schemas):
                turn = self._insert(columns, turn)
            end = max(position.next, end, records.offsets[-1] + 1 if records else 0)
            self._store(Position(position.topic, topic_id, partition, end, *turn))

    def _store(self, position: Position) -> None:
        self._tables.run("REPLACE INTO positions# VALUES (?, ?, ?, ?, ?, ?)", *position)

    def _insert(self, columns: AnswerColumns, turn: tuple[int, int]) -> tuple[int, int]:
        tables, (answers, jsons, written, unreadable) = self._tables, columns
        offsets, total = [x.offset for x in answers], len(answers)
        turns = _turns(turn, written, offsets)
        turn = (turns[0][-1], turns[1][-1]) if answers else turn
        if self._keeps:
            kept = list(map(self._keeps, answers))
            answers, jsons = list(compress(answers, kept)), list(compress(jsons, kept))
            written, offsets, *turns = (list(compress(x, kept)) for x in (written, offsets, *turns))
        if answers:
            [first] = tables.run("SELECT coalesce(max(number), 0) + 1 FROM answers#").fetchone()
            added = Added(
                range(first, first + len(answers)),
                answers,
                [x.id if x.id is None else str(x.id) for x in answers],
                [verdict(x) or "discovery" if x.discovery else "" for x in answers],
                [at if x.time is None else x.time for x, at in zip(answers, written, strict=True)],
            )
            # The driver binds text and numbers several times faster than None, bytes or bool.
            row = [
                added.numbers,
                [x.epoch for x in answers],
                [x.partition for x in answers],
                offsets,
                [x.index or 0 for x in answers],
                list(map(crc32, jsons)),
                *turns,
                written,
                added.times,
                [x.type for x in answers],
                [x.family for x in answers],
                added.ids,
                added.found,
                [json.decode("utf-8", "replace") for json in jsons],
            ]
            if repeats := len(answers) - tables.insert_columns("answers#", row):  # a Faust agent's
                new = tables.run("SELECT number - ?1 FROM answers# WHERE number >= ?1", first)
                added, total = added.take([row for [row] in new]), total - repeats
            if self._folds and added.answers:
                fold(tables, added)
        tables.run(
            "UPDATE policies SET answers = answers + ?, unreadable = unreadable + ? "
            "WHERE number = ?",
            *(total, unreadable, tables.number),
        )
        return turn


def _turns(turn: tuple[int, int], times: list[int], offsets: list[int]) -> list[list[int]]:
    """For each answer, the greatest pair of a time and an offset so far, as two columns."""
    if not times or (
        (times[0], offsets[0]) >= turn and all(x == sorted(x) for x in (times, offsets))
    ):
        return [times, offsets]
    turns = [turn := x if x > turn else turn for x in zip(times, offsets, strict=True)]
    return [[time for time, _ in turns], [offset for _, offset in turns]]


def follow(deployment: Deployment, loader: Loader, *, waits: bool) -> Generator[bool, None, None]:
    """Load the topic for ever, a step for each item. An item says whether it has caught up.

    If it `waits`, catching up includes the transactions that were open when it last had.
    """
    admin, topic = deployment.servers.admin, deployment.policy.output
    with closing(RangeReader(admin.clients, deployment.group.name, topic)) as reader:
        while True:
            found, ranges = admin.topic(topic), {}
            for index in range(found.partitions):
                position = loader.position(found.id, index)
                if not waits and (stable := admin.stable_end(topic, index)) == position.next:
                    continue
                low, high = admin.bounds(topic, index)
                if not low <= position.next <= high:
                    position = loader.skip(position, low)
                ranges[index] = range(position.next, high if waits else stable)
            for index, records in reader.read(ranges):
                loader.add(found.id, index, records)
                yield False
            for index, offsets in ranges.items():  # past any markers and aborted records
                loader.add(found.id, index, Records([], [], [], [], []), offsets.stop)
            yield True
