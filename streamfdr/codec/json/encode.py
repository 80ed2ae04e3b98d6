"""Answers to JSON records."""

import io
from functools import lru_cache
from itertools import repeat
from typing import Any

import msgspec
from msgspec import UNSET, Raw

from streamfdr.codec.answers import (
    Columns,
    as_list,
    constant_fields,
    emitted,
    line_type,
    single_columns,
)
from streamfdr.codec.bundled_answers import encode_bundled
from streamfdr.codec.records import Outputs
from streamfdr.config.settings import FamilyField
from streamfdr.engine.results import Answers


class JsonEncoder:
    """Writes those of a partition's answers that `emit` selects, as JSON objects."""

    def __init__(self, partition: int) -> None:
        self._partition = partition
        self._encoder = msgspec.json.Encoder()
        self._constants: dict[int, Raw] = {}  # by epoch

    def prepare(self) -> None:
        """JSON needs no schema."""

    def encode(self, answers: Answers) -> Outputs:
        if answers.has_bundled:
            return encode_bundled(answers, self._partition, self._encode_singly, self._decisions)
        return self._encode_singly(answers)

    def encode_lines(self, answers: Answers) -> bytes:
        """The same records in one buffer, each with a line end."""
        if answers.has_bundled:
            return b"".join([value + b"\n" for value in self.encode(answers).values])
        return self._lines(answers)

    def _encode_singly(self, answers: Answers) -> Outputs:
        # Encoding into one buffer and splitting it takes half as long as a buffer for each.
        values = list(map(bytes.rstrip, io.BytesIO(self._lines(answers))))
        keys, headers = emitted(answers, answers.keys), emitted(answers, answers.headers)
        return Outputs(values, list(keys), list(headers))

    def _lines(self, answers: Answers) -> bytes:
        columns: Columns = {}
        for name, values in single_columns(answers, as_list, UNSET).items():
            columns[name] = values
            if name == "offset":
                columns["policy"] = repeat(self._constants_of(answers))
        lines = map(line_type(tuple(columns)), *columns.values())
        return self._encoder.encode_lines(emitted(answers, lines))

    def _constants_of(self, answers: Answers) -> Raw:
        """They are encoded only once, and pass for the value of the first of them."""
        if (epoch := answers.epoch.policy.epoch) not in self._constants:
            text = self._encoder.encode(constant_fields(answers, self._partition))
            self._constants[epoch] = Raw(text[len('{"policy":') : -1])
        return self._constants[epoch]

    def _decisions(self, answers: Answers, shared: dict[str, Any], columns: Columns) -> bytes:
        record = shared | {name: as_list(column) for name, column in columns.items()}
        count = len(record["index"])
        if record["index"][-1] == count - 1 and not answers.causes:
            record["index"] = _counting(count)
        if not isinstance(answers.epoch.policy.rules.family, FamilyField):
            record["family"] = _alike(record["family"][0], count)
        return self._encoder.encode(record)


@lru_cache(maxsize=4)
def _counting(count: int) -> Raw:
    return Raw(msgspec.json.encode(list(range(count))))


def _alike(name: str, count: int) -> Raw:
    text = msgspec.json.encode(name)
    return Raw(b"[%s%s]" % (text, (b"," + text) * (count - 1)))
