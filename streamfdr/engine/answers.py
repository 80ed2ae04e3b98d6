"""Decided tests to the records of the output topic, and to the digest of what was answered."""

import io
import struct
import zlib
from collections.abc import Iterable, Sequence
from itertools import compress, repeat
from typing import Any, Self

import msgspec
import numpy as np
from msgspec import UNSET, Raw, Struct

from streamfdr.config.settings import Policy
from streamfdr.engine.events import Event, Events
from streamfdr.engine.records import Checkpoint, Headers, Outputs
from streamfdr.engine.state.formats import PendingTest
from streamfdr.events import AnswerType
from streamfdr.procedures.interface import Outcomes, Procedure

_CODES = {"decision": 0.0, "threshold": 1.0, "cancelled": 2.0, "expired": 3.0}  # in the digest


class Answers(Struct):
    """A step's answers, by column."""

    types: Sequence[AnswerType] | None  # None if all are decisions
    ids: list[Any]
    families: list[str]
    values: list[float]  # 0 unless it is a decision
    batches: list[Any]
    data: list[Any]
    offsets: Sequence[int]
    keys: Sequence[bytes | None]
    headers: Sequence[Headers | None]
    outcomes: Outcomes
    levels: list[float] | None = None  # of their batches

    @classmethod
    def of_columns(cls, tests: Events, outcomes: Outcomes) -> Self:
        return cls(
            None,
            tests.id,
            tests.family,
            tests.value,
            tests.batch,
            tests.data,
            tests.offset,
            tests.key,
            tests.headers,
            outcomes,
        )

    @classmethod
    def of_rows(cls, tests: list[Event | PendingTest], outcomes: Outcomes) -> Self:
        return cls(
            None,
            [test.id for test in tests],
            [test.family for test in tests],
            [test.value for test in tests],
            [test.batch for test in tests],
            [test.data for test in tests],
            [test.offset for test in tests],
            [test.key for test in tests],
            [test.headers for test in tests],
            outcomes,
        )


class _Line(Struct, gc=False):
    """`events.Answer`, laid out to be written quickly. A NaN is written as null."""

    type: Any
    id: Any
    family: Any
    p_value: Any
    threshold: Any
    discovery: Any
    wealth: Any
    offset: Any
    policy: Any  # with all the other fields that never change after it, encoded once
    data: Any = UNSET
    weight: Any = UNSET
    batch: Any = UNSET
    batch_level: Any = UNSET


class _ELine(_Line, gc=False):
    p_value: Any = msgspec.field(name="e_value")


class Digest:
    """Of numbers alone, so that neither wording nor layout is in it. Two CRCs are run, since
    the order of answers among dead letters depends on how the records were chunked."""

    def __init__(self, answers: int = 0, dead_letters: int = 0) -> None:
        self.answers = answers
        self.dead_letters = dead_letters

    def add_dead_letter(self, offset: int, reason: str) -> None:
        self.dead_letters = zlib.crc32(b"%d %s\n" % (offset, reason.encode()), self.dead_letters)

    def __int__(self) -> int:
        return zlib.crc32(struct.pack("<II", self.answers, self.dead_letters))


class Writer:
    def __init__(self, policy: Policy, procedure: Procedure, partition: int) -> None:
        self._policy = policy
        self._line = _Line if procedure.value_field == "p_value" else _ELine
        self._has_batches = "batch" in procedure.reads
        self._encoder = msgspec.json.Encoder()
        constants = {
            "policy": policy.name,
            "epoch": policy.epoch,
            "procedure": procedure.name,
            "guarantee": procedure.guarantee,
            "partition": partition,
        }
        self._constants = Raw(self._encoder.encode(constants)[len('{"policy":') : -1])

    def write(self, answers: Answers, checkpoint: Checkpoint, digest: Digest) -> None:
        outcomes = answers.outcomes
        numbers = np.empty((len(answers.ids), 4), "<f8")
        numbers[:, 0] = answers.offsets
        numbers[:, 1] = [_CODES[kind] for kind in answers.types] if answers.types else 0.0
        numbers[:, 2] = answers.values
        numbers[:, 3] = outcomes.thresholds
        digest.answers = zlib.crc32(numbers.data, digest.answers)

        checkpoint.values = numbers[numbers[:, 1] == 0, 2] if answers.types else numbers[:, 2]
        checkpoint.discoveries = int(np.count_nonzero(outcomes.discoveries))

        found = outcomes.discoveries.tolist()
        lines: Iterable[_Line] = map(self._line, *self._columns(answers, found))
        keys: Iterable[bytes | None] = answers.keys
        headers: Iterable[Headers | None] = answers.headers
        if self._policy.emit == "discoveries":
            lines, keys = compress(lines, found), compress(keys, found)
            headers = compress(headers, found)
        # In one buffer and then cut up, which takes half as long as a buffer for each.
        text = io.BytesIO(self._encoder.encode_lines(lines))
        checkpoint.answers = Outputs(list(map(bytes.rstrip, text)), list(keys), list(headers))

    def _columns(self, answers: Answers, found: list[bool]) -> list[Iterable[Any]]:
        """In the order of `_Line`'s fields."""
        outcomes, types, unset = answers.outcomes, answers.types, repeat(UNSET)
        values: list[Any] = answers.values
        discoveries: list[Any] = found
        if types:
            values = [x if t == "decision" else UNSET for t, x in zip(types, values, strict=True)]
            discoveries = [
                UNSET if t == "threshold" else x for t, x in zip(types, found, strict=True)
            ]
        columns: list[Iterable[Any]] = [
            types or repeat("decision"),
            answers.ids,
            answers.families,
            values,
            outcomes.thresholds.tolist(),
            discoveries,
            outcomes.wealth.tolist(),
            answers.offsets,
            repeat(self._constants),
            # A test held from before `passthrough` was set has no data.
            [Raw(data or b"{}") for data in answers.data] if self._policy.passthrough else unset,
            unset if outcomes.weights is None else outcomes.weights.tolist(),
            [UNSET if x is None else x for x in answers.batches] if self._has_batches else unset,
            answers.levels or unset,
        ]
        while columns[-1] is unset:
            columns.pop()
        return columns
