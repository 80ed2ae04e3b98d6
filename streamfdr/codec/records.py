"""Kafka records as bytes: those that a partition reads, and those that it writes."""

import fnmatch
import re
from collections.abc import Sequence
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import msgspec
from msgspec import Struct, field

from streamfdr.config.settings import Policy
from streamfdr.engine.inputs import Events, Rejections
from streamfdr.engine.results import Answers, StepResult
from streamfdr.engine.runs import part_of
from streamfdr.events import SCHEMA_ID_HEADER, TICK_HEADER, Headers

_KEY_SCHEMA_HEADERS = ("__key_schema_id", "apicurio.key.*")  # a key cannot be read without these


class Records(Struct):
    """Consecutive records of one input partition, as columns."""

    offsets: Sequence[int]
    values: Sequence[bytes | None]
    keys: Sequence[bytes | None]
    headers: Sequence[Headers | None]
    timestamps: Sequence[int]  # milliseconds; -1 where there is none

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, part: slice) -> "Records":
        return Records(
            self.offsets[part],
            self.values[part],
            part_of(self.keys, part),
            part_of(self.headers, part),
            part_of(self.timestamps, part),
        )


class Decoded(NamedTuple):
    """A record has one event, unless it is a bundle."""

    events: Events  # a rejected record has one too, of the type `NO_EVENT` or `REFUSED_TEST`
    rejections: Rejections
    warnings: list[str]
    records: int  # how many were decoded
    load: int  # about how many plain tests would take as much memory and output


class TestName(NamedTuple):
    """The id and family that a record gives for a test."""

    id: str
    family: str
    index_in_bundle: int | None = None


class Outputs(Struct):
    """Records for the output topic, in order, as columns."""

    values: list[bytes] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    headers: list[Headers | None] = field(default_factory=list)

    def extend(self, later: "Outputs") -> None:
        self.values += later.values
        self.keys += later.keys
        self.headers += later.headers


class Encoder(Protocol):
    """Turns answers into records for the output topic."""

    def prepare(self) -> None:
        """Get whatever `encode` needs, or raise `SchemaMissing`."""

    def encode(self, answers: Answers) -> Outputs: ...


class DeadLetter(Struct):
    """A record for the dead-letter topic: a copy of the input record that was rejected."""

    offset: int
    reason: str
    message: str
    value: bytes
    key: bytes | None
    headers: Headers  # the record's own, then ours


class EncodedResult(StepResult):
    """A step's result, with the records that its caller must write."""

    outputs: Outputs = field(default_factory=Outputs)  # the answers that `emit` selects
    dead_letters: list[DeadLetter] = field(default_factory=list)
    load: int = 0  # as in `Decoded`
    postponed: int = 0  # how many records at the end were left, because `load` had no more room


class HeaderFilter:
    """Applies `copy_headers`. An answer has its record's key, but a value of another schema."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = list(map(_compile, (*patterns, *_KEY_SCHEMA_HEADERS)))

    def apply(self, column: list[Headers | None]) -> list[Headers | None]:
        if not any(column):
            return column
        names = set(map(itemgetter(0), chain.from_iterable(filter(None, column))))
        copied = set(filter(self._copies, names))
        if copied == names:
            return column
        return [[pair for pair in own or () if pair[0] in copied] or None for own in column]

    def _copies(self, name: str) -> bool:
        return name != SCHEMA_ID_HEADER and any(x.match(name) for x in self._patterns)


def _compile(pattern: str) -> re.Pattern[str]:
    """Only `*` is special."""
    return re.compile(fnmatch.translate(re.sub(r"[?\[]", r"[\g<0>]", pattern)))


def tick(policy: Policy) -> tuple[Any, Headers | None]:
    """The value and headers of the record that a worker writes to its input, so that time passes.

    JSON would break the other readers of an Avro or Protobuf topic. They all take a null value.
    """
    if policy.rules.format != "json":
        return None, [TICK_HEADER]
    return msgspec.json.encode({policy.rules.fields.type: "tick"}), None
