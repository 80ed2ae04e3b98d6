"""Answers to JSON records."""

import io
from collections.abc import Iterable, Sequence
from itertools import compress, repeat
from typing import Any

import msgspec
from msgspec import UNSET, Raw, Struct

from streamfdr.codec.answers import STILL_OPEN, WITH_VALUE, constant_fields
from streamfdr.codec.bundled_answers import BundledAnswers
from streamfdr.codec.records import Outputs
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import Answers
from streamfdr.events import Headers


class _Line(Struct, gc=False):
    """`events.Answer`, laid out to be encoded quickly. A NaN is written as null."""

    type: Any
    id: Any
    family: Any
    p_value: Any
    threshold: Any
    discovery: Any
    wealth: Any
    offset: Any
    policy: Any  # followed by the other constant fields, which are encoded only once
    data: Any = UNSET
    weight: Any = UNSET
    batch: Any = UNSET
    batch_level: Any = UNSET
    effect: Any = UNSET
    low: Any = UNSET
    high: Any = UNSET
    reason: Any = UNSET


class _EValueLine(_Line, gc=False):
    p_value: Any = msgspec.field(name="e_value")


class JsonEncoder:
    """Writes the answers that the policy's `emit` selects, as JSON objects."""

    def __init__(self, partition: Partition) -> None:
        self._policy = partition.policy
        self._line = _Line if partition.procedure.value_field == "p_value" else _EValueLine
        self._has_batches = "batch" in partition.procedure.reads
        self._encoder = msgspec.json.Encoder()
        self._bundled = BundledAnswers(partition)
        constants = self._encoder.encode(constant_fields(partition))
        self._constants = Raw(constants[len('{"policy":') : -1])

    def prepare(self) -> None:
        """JSON needs no schema."""

    def encode(self, answers: Answers) -> Outputs:
        if answers.has_bundled:
            return self._bundled.encode(answers, self._encode_singly, self._encoder.encode)
        return self._encode_singly(answers)

    def encode_lines(self, answers: Answers) -> bytes:
        """The same records in one buffer, each with a line end."""
        if answers.has_bundled:
            return b"".join([value + b"\n" for value in self.encode(answers).values])
        return self._lines(answers)

    def _encode_singly(self, answers: Answers) -> Outputs:
        keys: Iterable[bytes | None] = answers.keys
        headers: Iterable[Headers | None] = answers.headers
        if self._policy.emit == "discoveries":
            found = answers.outcomes.discoveries.tolist()
            keys, headers = compress(keys, found), compress(headers, found)
        # Encoding into one buffer and splitting it takes half as long as a buffer for each.
        text = io.BytesIO(self._lines(answers))
        return Outputs(list(map(bytes.rstrip, text)), list(keys), list(headers))

    def _lines(self, answers: Answers) -> bytes:
        found = answers.outcomes.discoveries.tolist()
        lines: Iterable[_Line] = map(self._line, *self._columns(answers, found))
        if self._policy.emit == "discoveries":
            lines = compress(lines, found)
        return self._encoder.encode_lines(lines)

    def _columns(self, answers: Answers, found: list[bool]) -> list[Iterable[Any]]:
        """A column for each of `_Line`'s fields, without the unset ones at the end."""
        outcomes, types, unset = answers.outcomes, answers.types, repeat(UNSET)
        values: list[Any] = answers.values.tolist()
        discoveries: list[Any] = found
        estimates = [] if answers.estimates is None else answers.estimates.T.tolist()
        if types:
            _leave_out([values, *estimates], [t not in WITH_VALUE for t in types])
            discoveries = [
                UNSET if t in STILL_OPEN else x for t, x in zip(types, found, strict=True)
            ]
        batches = answers.batches
        has_batches = self._has_batches and batches.count(None) < len(batches)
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
            # A test that was opened before `passthrough` was set has no data.
            [Raw(data or b"{}") for data in answers.data] if self._policy.passthrough else unset,
            unset if outcomes.weights is None else outcomes.weights.tolist(),
            [UNSET if x is None else x for x in batches] if has_batches else unset,
            answers.batch_levels or unset,
            *(estimates or [unset] * 3),
            [reason or UNSET for reason in answers.reasons] if answers.reasons else unset,
        ]
        while columns[-1] is unset:
            columns.pop()
        return columns


def _leave_out(columns: list[list[Any]], where: Sequence[bool]) -> None:
    rows = list(compress(range(len(where)), where))
    for column in columns:
        for row in rows:
            column[row] = UNSET
