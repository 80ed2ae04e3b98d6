"""Answers to Avro records."""

from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_writer

from streamfdr.codec.answers import (
    Columns,
    constant_fields,
    emitted,
    single_columns,
    with_nulls,
)
from streamfdr.codec.avro import answer_schema
from streamfdr.codec.bundled_answers import encode_bundled
from streamfdr.codec.records import Outputs
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Schemas, subject_of
from streamfdr.engine.results import Answers

_SCHEMA = parse_schema(answer_schema.ANSWER)


class AvroEncoder:
    """Writes those of a partition's answers that `emit` selects, in the schema of answers."""

    def __init__(self, topic: str, partition: int, schemas: Schemas) -> None:
        self._partition = partition
        self._subject = subject_of(topic)
        self._schemas = schemas
        self._prefix = b""

    def prepare(self) -> None:
        """Get the schema's id, or raise `SchemaMissing`."""
        if not self._prefix:
            schema_id = self._schemas.register(self._subject, answer_schema.TEXT)
            self._prefix = framing.prefix_of(schema_id)

    def encode(self, answers: Answers) -> Outputs:
        self.prepare()
        if not answers.has_bundled:
            return self._encode_singly(answers)
        return encode_bundled(answers, self._partition, self._encode_singly, self._decisions)

    def _encode_singly(self, answers: Answers) -> Outputs:
        constants = constant_fields(answers, self._partition)
        single = _with_text(single_columns(answers, with_nulls, None))
        rows = emitted(answers, zip(*single.values(), strict=True))
        values = [self._write(dict(zip(single, row, strict=True), **constants)) for row in rows]
        keys, headers = emitted(answers, answers.keys), emitted(answers, answers.headers)
        return Outputs(values, list(keys), list(headers))

    def _decisions(self, answers: Answers, shared: dict[str, Any], columns: Columns) -> bytes:
        lists = _with_text({name: list(with_nulls(column)) for name, column in columns.items()})
        return self._write(shared | {"columns": ("streamfdr.Columns", lists)})

    def _write(self, record: dict[str, Any]) -> bytes:
        stream = BytesIO()
        stream.write(self._prefix)
        schemaless_writer(stream, _SCHEMA, record)
        return stream.getvalue()


def _with_text(columns: Columns) -> Columns:
    """Avro has text where JSON has a name or an object."""
    for name in columns.keys() & answer_schema.NAMES:
        columns[name] = [str(x) if isinstance(x, int) else x for x in columns[name]]
    if "data" in columns:
        columns["data"] = [bytes(data).decode() for data in columns["data"]]
    return columns
