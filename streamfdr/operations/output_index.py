"""What a policy has written to its output and dead-letter topics, indexed in a temporary file.

Answers are spread over the output's partitions, among other policies', and not in the order of
their offsets. So the topics are read once into SQLite, which keeps our memory bounded.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import msgspec
from confluent_kafka import murmur2

from streamfdr.codec.records import Records
from streamfdr.config.settings import Policy
from streamfdr.errors import StreamfdrError
from streamfdr.events import Answer
from streamfdr.operations.deployment import Deployment

DEAD_LETTER = "dead letter"
_LARGEST = 2**63 - 1
_SAMPLE = 200

decode_answer = msgspec.json.Decoder(Answer).decode


class Place(NamedTuple):
    """One partition of the output or the dead-letter topic."""

    topic: str
    partition: int


class Found(NamedTuple):
    """An answer or a dead letter, and where it stands."""

    row: int
    offset: int  # of its input record
    kind: str  # an answer's type, or DEAD_LETTER
    content: bytes  # the answer, or the dead letter's reason
    topic: str
    partition: int
    position: int

    @property
    def place(self) -> Place:
        return Place(self.topic, self.partition)

    @property
    def where(self) -> str:
        return f"{self.topic!r} partition {self.partition} offset {self.position}"


class _Claim(msgspec.Struct):
    policy: Any = None


_FOUND = "SELECT rowid, offset, kind, content, topic, partition, position FROM written"
_OURS = "source = :source AND epoch = :epoch"


class OutputIndex:
    """Reads both topics up to where they end now."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._policy = policy = deployment.policy
        self._sizes: dict[str, int] = {}
        self.trimmed: set[Place] = set()  # retention has deleted records there
        self._db = sqlite3.connect("")
        self._db.execute("PRAGMA journal_mode = OFF")
        # `source` is the input partition, and NULL for a record that names the policy but is
        # no answer.
        self._db.execute(
            "CREATE TABLE written "
            "(source, epoch, offset, kind, content, key, topic, partition, position)"
        )
        try:
            self._load(policy.output)
            self._load(policy.dead_letter)
            self._db.execute("CREATE INDEX by_offset ON written (source, offset)")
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
        query = "SELECT source, epoch, count(*) FROM written WHERE source >= 0 GROUP BY 1, 2"
        for source, epoch, count in self._db.execute(query):
            counts.setdefault(source, {})[epoch] = count
        return counts

    def offsets(self, source: int, epoch: int) -> range:
        """From the least input offset among what is left of this epoch, to the greatest."""
        query = f"SELECT min(offset), max(offset) FROM written WHERE {_OURS}"
        low, high = self._db.execute(query, {"source": source, "epoch": epoch}).fetchone()
        return range(0) if low is None else range(low, high + 1)

    def of(self, source: int, epoch: int, offsets: range = range(_LARGEST)) -> Iterator[Found]:
        query = f"{_FOUND} WHERE {_OURS} AND offset >= :start AND offset < :stop ORDER BY offset"
        given = {"source": source, "epoch": epoch, "start": offsets.start, "stop": offsets.stop}
        return map(Found._make, self._db.execute(query, given))

    def at(self, source: int, epoch: int, offsets: Sequence[int]) -> Iterator[Found]:
        query = f"{_FOUND} WHERE {_OURS} AND offset IN (SELECT value FROM json_each(:offsets))"
        given = {"source": source, "epoch": epoch, "offsets": msgspec.json.encode(offsets).decode()}
        return map(Found._make, self._db.execute(query, given))

    def forget(self, rows: Sequence[int]) -> None:
        query = "DELETE FROM written WHERE rowid IN (SELECT value FROM json_each(?))"
        self._db.execute(query, [msgspec.json.encode(rows).decode()])

    def forget_before(
        self, source: int, epoch: int, offset: int, still_open: set[int]
    ) -> set[Place]:
        """Drop what was written before a state at `offset`; say where it stood."""
        earlier = (
            f"FROM written WHERE {_OURS} AND offset < :offset AND (kind = 'threshold' "
            "OR offset NOT IN (SELECT value FROM json_each(:open)))"
        )
        opened = msgspec.json.encode(still_open).decode()
        given = {"source": source, "epoch": epoch, "offset": offset, "open": opened}
        query = (
            f"SELECT topic, partition {earlier} UNION SELECT topic, partition FROM written "
            "WHERE source = :source AND epoch < :epoch"
        )
        places = set(map(Place._make, self._db.execute(query, given)))
        self._db.execute(f"DELETE {earlier}", given)
        return places

    def unreadable(self) -> Iterator[Found]:
        """Records that name the policy, but are none that it could have written."""
        return map(Found._make, self._db.execute(f"{_FOUND} WHERE source IS NULL"))

    def places(self, topic: str) -> list[Place]:
        return [Place(topic, partition) for partition in range(self._sizes[topic])]

    def home(self, source: int, key: bytes | None) -> Place:
        """Where a worker would put an answer today."""
        count = self._sizes[self._policy.output]
        partition = source % count if key is None else murmur2(key, count)
        return Place(self._policy.output, partition)

    def answers_are_at_home(self, source: int) -> bool:
        """Not so after the output was given more partitions, or under another partitioner."""
        if any(name.endswith("partitioner") for name in self._deployment.servers.settings.kafka):
            return False
        query = "SELECT key, partition FROM written WHERE source = ? AND topic = ? ORDER BY offset"
        return all(
            self.home(source, key).partition == partition
            for order in ("ASC", "DESC")
            for key, partition in self._db.execute(
                f"{query} {order} LIMIT {_SAMPLE}", [source, self._policy.output]
            )
        )

    def _load(self, topic: str) -> None:
        admin = self._deployment.servers.admin
        self._sizes[topic] = count = admin.topic(topic).partitions
        ranges = {partition: range(*admin.bounds(topic, partition)) for partition in range(count)}
        self.trimmed |= {Place(topic, i) for i, offsets in ranges.items() if offsets.start > 0}
        rows = _answers if topic == self._policy.output else _dead_letters
        for partition, records in self._deployment.read(topic, ranges):
            self._db.executemany(
                "INSERT INTO written VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                ((*row, topic, partition, at) for at, row in rows(self._policy, records)),
            )


_Rows = Iterator[tuple[int, tuple[Any, ...]]]


def _answers(policy: Policy, records: Records) -> _Rows:
    for at, value, key in zip(records.offsets, records.values, records.keys, strict=True):
        try:
            answer = decode_answer(value or b"")
            numbers = answer.partition, answer.epoch, answer.offset
            if answer.policy != policy.name:
                continue
            if _fit(*numbers):
                yield at, (*numbers, answer.type, value, key)
                continue
        except (ValueError, RecursionError):
            if not _names(policy, value or b""):
                continue
        yield at, (None, None, -1, "record", value, key)


def _names(policy: Policy, value: bytes) -> bool:
    try:
        return bool(msgspec.json.decode(value, type=_Claim).policy == policy.name)
    except (ValueError, RecursionError):
        return False


def _dead_letters(policy: Policy, records: Records) -> _Rows:
    ours = policy.name.encode(), policy.input.encode()
    for at, headers in zip(records.offsets, records.headers, strict=True):
        # Ours come last, so they win over those of a dead letter that was sent round again.
        facts = {
            name.removeprefix("streamfdr."): value or b""
            for name, value in headers or ()
            if name.startswith("streamfdr.")
        }
        if (facts.get("policy"), facts.get("topic")) != ours:
            continue
        try:
            numbers = [int(facts[name]) for name in ("partition", "epoch", "offset")]
            if _fit(*numbers):
                yield at, (*numbers, DEAD_LETTER, facts["reason"], None)
                continue
        except (KeyError, ValueError):
            pass
        yield at, (None, None, -1, DEAD_LETTER, b"", None)


def _fit(partition: int, epoch: int, offset: int) -> bool:
    return min(partition, epoch - 1, offset) >= 0 and max(partition, epoch, offset) < _LARGEST
