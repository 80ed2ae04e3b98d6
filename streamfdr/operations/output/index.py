"""What a policy has written to its output and dead-letter topics, indexed in a temporary file.

Answers are spread over the output's partitions, among other policies', and not in the order of
their offsets. So the topics are read once into SQLite, which keeps our memory bounded.
"""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import msgspec
from confluent_kafka import murmur2

from streamfdr.codec.records import Records
from streamfdr.codec.registry.schemas import Schemas
from streamfdr.config.settings import Policy
from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import StreamfdrError
from streamfdr.events import Answer
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.stored_answers import (
    LARGEST,
    decode_answer,
    is_possible,
    stored_answers,
)

DEAD_LETTER = "dead letter"
NO_PLACE = -1
_SAMPLE_SIZE = 200


class TopicPartition(NamedTuple):
    """One partition of the output or the dead-letter topic."""

    topic: str
    partition: int


class OutputRecord(NamedTuple):
    """An answer or dead letter that was read from a topic, with its location there."""

    row: int  # in the index
    offset: int  # of its input record
    place: int  # of its test in a bundle, or else NO_PLACE
    kind: str  # an answer's type, or DEAD_LETTER
    value: bytes  # the encoded answer, or what `letter_content` gives
    topic: str
    partition: int
    position: int  # its own offset in `topic`

    @property
    def content(self) -> Answer | str:
        """The answer, or what `letter_content` gives."""
        if self.kind == DEAD_LETTER:
            return self.value.decode(errors="replace")
        return decode_answer(self.value)

    @property
    def topic_partition(self) -> TopicPartition:
        return TopicPartition(self.topic, self.partition)

    @property
    def location(self) -> str:
        return f"{self.topic!r} partition {self.partition} offset {self.position}"


def place(index: int | None) -> int:
    return NO_PLACE if index is None else index


def letter_content(reason: str, tests: str) -> str:
    """What is compared of a dead letter: its reason and, for a bundle, which tests it holds."""
    return f"{reason} {tests}" if tests else reason


_SELECT = "SELECT rowid, offset, place, kind, value, topic, partition, position FROM records"
_IN_EPOCH = "source = :source AND epoch = :epoch"


class OutputIndex:
    """A policy's answers and dead letters, searchable by input partition, epoch and offset.

    It reads both topics once, up to their current ends. `source` always means an input partition.
    """

    def __init__(
        self,
        deployment: Deployment,
        keep: Callable[[TopicPartition, Records], Records] = lambda _, records: records,
    ) -> None:
        self.deployment, self._keep = deployment, keep
        self._policy = policy = deployment.policy
        self._partition_counts: dict[str, int] = {}
        self.trimmed: set[TopicPartition] = set()  # where retention has deleted records
        self._db = sqlite3.connect("")
        self._db.execute("PRAGMA journal_mode = OFF")
        # `source` is the input partition, and NULL for a record that names the policy but is
        # not a valid answer or dead letter.
        self._db.execute(
            "CREATE TABLE records "
            "(source, epoch, offset, place, kind, value, key, topic, partition, position)"
        )
        try:
            self._load(policy.output)
            self._load(policy.dead_letter)
            # With the epoch, or a search for the next record would pass every earlier epoch's.
            self._db.execute("CREATE INDEX by_offset ON records (source, epoch, offset)")
        except sqlite3.OperationalError as error:
            raise StreamfdrError(
                f"Could not index the output in a temporary file: {error}. Point TMPDIR at a "
                "folder with room for this policy's answers."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def epochs(self) -> dict[int, dict[int, int]]:
        """For each input partition, how many records each epoch wrote."""
        counts: dict[int, dict[int, int]] = {}
        query = "SELECT source, epoch, count(*) FROM records WHERE source >= 0 GROUP BY 1, 2"
        for source, epoch, count in self._db.execute(query):
            counts.setdefault(source, {})[epoch] = count
        return counts

    def offsets(self, source: int, epoch: int) -> range:
        """The range of input offsets that this epoch's remaining records refer to."""
        query = f"SELECT min(offset), max(offset) FROM records WHERE {_IN_EPOCH}"
        low, high = self._db.execute(query, {"source": source, "epoch": epoch}).fetchone()
        return range(0) if low is None else range(low, high + 1)

    def records(
        self, source: int, epoch: int, offsets: range = range(LARGEST)
    ) -> Iterator[OutputRecord]:
        """An epoch's records for a range of input offsets, in the order of those offsets."""
        query = (
            f"{_SELECT} WHERE {_IN_EPOCH} AND offset >= :start AND offset < :stop ORDER BY offset"
        )
        params = {"source": source, "epoch": epoch, "start": offsets.start, "stop": offsets.stop}
        return map(OutputRecord._make, self._db.execute(query, params))

    def at(self, source: int, epoch: int, offsets: Sequence[int]) -> Iterator[OutputRecord]:
        """An epoch's records for the given input offsets."""
        query = f"{_SELECT} WHERE {_IN_EPOCH} AND offset IN (SELECT value FROM json_each(:offsets))"
        params = {
            "source": source,
            "epoch": epoch,
            "offsets": msgspec.json.encode(offsets).decode(),
        }
        return map(OutputRecord._make, self._db.execute(query, params))

    def remove(self, rows: Sequence[int]) -> None:
        query = "DELETE FROM records WHERE rowid IN (SELECT value FROM json_each(?))"
        self._db.execute(query, [msgspec.json.encode(rows).decode()])

    def remove_before(
        self, source: int, epoch: int, offset: int, still_open: set[tuple[int, int]]
    ) -> set[TopicPartition]:
        """Remove the records that were written before the state reached `offset`.

        `still_open` has the offset and place of each test that was then waiting for its answer.
        Returns the partitions that held them, or that hold records of an earlier epoch.
        """
        earlier = (
            f"FROM records WHERE {_IN_EPOCH} AND offset < :offset AND (kind = 'threshold' "
            "OR offset || ' ' || place NOT IN (SELECT value FROM json_each(:open)))"
        )
        opened = msgspec.json.encode([f"{at} {place}" for at, place in still_open]).decode()
        params = {"source": source, "epoch": epoch, "offset": offset, "open": opened}
        query = (
            f"SELECT topic, partition {earlier} UNION SELECT topic, partition FROM records "
            "WHERE source = :source AND epoch < :epoch"
        )
        partitions = set(map(TopicPartition._make, self._db.execute(query, params)))
        self._db.execute(f"DELETE {earlier}", params)
        return partitions

    def join_epochs(self, source: int, seal: Seal, oldest: int, still_open: set[int]) -> None:
        """File under `seal`'s epoch the records of those from `oldest` on, which it carried from.

        Their offsets run on from one to the next, and a test may be answered in several of them.
        `still_open` has the offsets of the tests that are open where the comparison begins.
        """
        for later, last in pairwise(lineage(seal)):
            # What the old epoch wrote for records that the new one read again is superseded.
            self._db.execute(
                "DELETE FROM records WHERE source = ? AND epoch BETWEEN ? AND ? AND offset >= ? "
                "AND offset < ? AND (kind IN ('threshold', ?) OR kind = 'expired' AND offset NOT "
                "IN (SELECT value FROM json_each(?)))",
                (
                    *(source, oldest, last.epoch, later.first, last.offset, DEAD_LETTER),
                    msgspec.json.encode(still_open).decode(),
                ),
            )
        query = "UPDATE records SET epoch = ? WHERE source = ? AND epoch >= ? AND epoch < ?"
        self._db.execute(query, (seal.epoch, source, oldest, seal.epoch))

    def unreadable(self) -> Iterator[OutputRecord]:
        """Records that name the policy, but that a worker could not have written."""
        return map(OutputRecord._make, self._db.execute(f"{_SELECT} WHERE source IS NULL"))

    def partitions(self, topic: str) -> list[TopicPartition]:
        return [
            TopicPartition(topic, partition) for partition in range(self._partition_counts[topic])
        ]

    def default_partition(self, source: int, key: bytes | None) -> TopicPartition:
        """The output partition to which a worker would write an answer with this key today."""
        count = self._partition_counts[self._policy.output]
        partition = source % count if key is None else murmur2(key, count)
        return TopicPartition(self._policy.output, partition)

    def has_default_partitioning(self, source: int) -> bool:
        """Whether the oldest and newest answers are where `default_partition` says.

        They are not if the output has gained partitions, or if another partitioner is configured.
        """
        if any(name.endswith("partitioner") for name in self.deployment.servers.settings.kafka):
            return False
        query = "SELECT key, partition FROM records WHERE source = ? AND topic = ? ORDER BY offset"
        return all(
            self.default_partition(source, key).partition == partition
            for order in ("ASC", "DESC")
            for key, partition in self._db.execute(
                f"{query} {order} LIMIT {_SAMPLE_SIZE}", [source, self._policy.output]
            )
        )

    def _load(self, topic: str) -> None:
        admin = self.deployment.servers.admin
        self._partition_counts[topic] = count = admin.topic(topic).partitions
        ranges = {partition: range(*admin.bounds(topic, partition)) for partition in range(count)}
        self.trimmed |= {
            TopicPartition(topic, i) for i, offsets in ranges.items() if offsets.start > 0
        }
        answers = partial(_answers, schemas=self.deployment.servers.schemas)
        rows = answers if topic == self._policy.output else dead_letters
        for partition, read in self.deployment.read(topic, ranges):
            records = self._keep(TopicPartition(topic, partition), read)
            self._db.executemany(
                "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                ((*row, topic, partition, at) for at, row in rows(self._policy, records)),
            )


_Rows = Iterator[tuple[int, tuple[Any, ...]]]


def _answers(policy: Policy, records: Records, schemas: Schemas) -> _Rows:
    for row, answer, json in stored_answers(policy, records, schemas):
        at, key = records.offsets[row], records.keys[row]
        if answer is None:
            yield at, (None, None, -1, NO_PLACE, "record", json, key)
        else:
            origin = answer.partition, answer.epoch, answer.offset, place(answer.index)
            yield at, (*origin, answer.type, json, key)


def dead_letters(policy: Policy, records: Records) -> _Rows:
    origin = policy.name.encode(), policy.input.encode()
    for at, headers in zip(records.offsets, records.headers, strict=True):
        # A dead letter that was resent and rejected again has two sets. The later one counts.
        fields: dict[str, bytes] = {}
        for name, value in headers or ():
            if name == "streamfdr.policy":
                fields.pop("tests", None)  # which only the earlier set may have
            if name.startswith("streamfdr."):
                fields[name.removeprefix("streamfdr.")] = value or b""
        if (fields.get("policy"), fields.get("topic")) != origin:
            continue
        try:
            numbers = [int(fields[name]) for name in ("partition", "epoch", "offset")]
            if is_possible(*numbers):
                texts = (
                    x.decode(errors="replace") for x in (fields["reason"], fields.get("tests", b""))
                )
                yield at, (*numbers, NO_PLACE, DEAD_LETTER, letter_content(*texts).encode(), None)
                continue
        except (KeyError, ValueError):
            pass
        yield at, (None, None, -1, NO_PLACE, DEAD_LETTER, b"", None)
