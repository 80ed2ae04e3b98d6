"""Kafka records as bytes: those that a partition reads, and those that it writes."""

from collections.abc import Sequence

from msgspec import Struct, field

from streamfdr.engine.results import StepResult
from streamfdr.events import Headers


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
            self.keys[part],
            self.headers[part],
            self.timestamps[part],
        )


class Outputs(Struct):
    """Records for the output topic, in order, as columns."""

    values: list[bytes] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    headers: list[Headers | None] = field(default_factory=list)

    def extend(self, later: "Outputs") -> None:
        self.values += later.values
        self.keys += later.keys
        self.headers += later.headers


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
