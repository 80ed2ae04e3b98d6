"""Answers to JSON records."""

import io
from functools import lru_cache
from itertools import repeat
from typing import Any

import msgspec
import numpy as np
import orjson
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
        for name, values in single_columns(answers, self._listed, UNSET).items():
            columns[name] = values
            if name == "offset":
                columns["policy"] = repeat(self._constants_of(answers))
        lines = map(line_type(tuple(columns)), *columns.values())
        return self._encoder.encode_lines(emitted(answers, lines))

    def _listed(self, column: Any) -> Any:
        """A number that all the answers share is spelt only once."""
        if isinstance(column, np.ndarray) and column.strides == (0,):
            return [Raw(self._encoder.encode(column.item(0)))] * len(column)
        return as_list(column)

    def _constants_of(self, answers: Answers) -> Raw:
        """They are encoded only once, and pass for the value of the first of them."""
        if (epoch := answers.epoch.policy.epoch) not in self._constants:
            text = self._encoder.encode(constant_fields(answers, self._partition))
            self._constants[epoch] = Raw(text[len('{"policy":') : -1])
        return self._constants[epoch]

    def _decisions(self, answers: Answers, shared: dict[str, Any], columns: Columns) -> bytes:
        parts = [self._encoder.encode(shared)[:-1]]
        for name, column in columns.items():
            if name == "index" and column[-1] == len(column) - 1 and not answers.causes:
                text = _counting(len(column))
            else:
                text = self._column(column)
            parts += b',"%s":' % name.encode(), text
        return b"".join([*parts, b"}"])

    def _column(self, column: Any) -> bytes:
        is_array = isinstance(column, np.ndarray)
        if len(column) > 1 and (column.strides == (0,) if is_array else _all_alike(column)):
            item = self._column(column[:1])[1:-1]
            return b"[%s%s]" % (item, (b"," + item) * (len(column) - 1))
        if not is_array:
            return self._encoder.encode(column)
        # It spells numbers as msgspec does, but for the sign in 1e+27, and is twice as quick.
        text = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY)
        return text.replace(b"+", b"") if b"+" in text else text


@lru_cache(maxsize=4)
def _counting(count: int) -> bytes:
    return msgspec.json.encode(list(range(count)))


def _all_alike(column: list[Any]) -> bool:
    first = column[0]
    return isinstance(first, str) and first == column[-1] and column.count(first) == len(column)
