"""What goes into a partition's step, and what comes out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from streamfdr.procedures.interface import Floats

Headers = list[tuple[str, bytes | None]]


class Records(Struct):
    """A run of one partition's records, in order, by column."""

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
    """Records to write, in order, by column."""

    values: list[bytes] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    headers: list[Headers | None] = field(default_factory=list)


class DeadLetter(Struct):
    offset: int
    reason: str
    message: str
    value: bytes
    key: bytes | None
    headers: Headers  # the record's own, then ours


class Stop(NamedTuple):
    """The step reached one of the policy's `limits`, and left the records from `offset` on."""

    offset: int
    message: str


class Checkpoint(Struct):
    """All that a step asks its caller to write, and to count once it is committed."""

    answers: Outputs = field(default_factory=Outputs)  # after `emit`
    dead_letters: list[DeadLetter] = field(default_factory=list)
    duplicates: list[int] = field(default_factory=list)  # offsets
    values: Floats = field(default_factory=lambda: np.empty(0))  # of the tests decided
    discoveries: int = 0
    warnings: list[str] = field(default_factory=list)  # each kind once in a Partition's life
    stop: Stop | None = None

    @classmethod
    def joined(cls, parts: list["Checkpoint"]) -> "Checkpoint":
        """Of successive steps, as if they had been one."""
        if len(parts) == 1:
            return parts[0]
        whole = cls(values=np.concatenate([np.empty(0), *(part.values for part in parts)]))
        for part in parts:
            whole.answers.values += part.answers.values
            whole.answers.keys += part.answers.keys
            whole.answers.headers += part.answers.headers
            whole.dead_letters += part.dead_letters
            whole.duplicates += part.duplicates
            whole.discoveries += part.discoveries
            whole.warnings += part.warnings
            whole.stop = part.stop
        return whole


class Gauges(Struct):
    """How a partition stands. None where the rule has no such figure."""

    wealth: float | None  # the least of any family; with none, a new family's
    next_threshold: float | None  # likewise
    fdp_estimate: float | None  # the largest
    families: int
    open_tests: int  # started, or waiting in an open batch
    oldest_open: int | None  # the partition's time, in milliseconds, when the oldest came
    family_wealth: dict[str, float]  # of a capped number of families
