"""Answers to Avro records."""

from io import BytesIO
from typing import Any

import msgspec
from fastavro import parse_schema, schemaless_writer

from streamfdr.codec.avro import answer_schema
from streamfdr.codec.bundled_answers import BundledAnswers
from streamfdr.codec.json.encode import JsonEncoder
from streamfdr.codec.records import Outputs
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Schemas
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import Answers

_SCHEMA = parse_schema(answer_schema.ANSWER)


class AvroEncoder:
    """Writes the fields that `JsonEncoder` writes, so that the formats cannot drift apart."""

    def __init__(self, partition: Partition, schemas: Schemas) -> None:
        self._json = JsonEncoder(partition)
        self._bundled = BundledAnswers(partition)
        self._subject = answer_schema.subject(partition.policy.output)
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
        return self._bundled.encode(answers, self._encode_singly, self._encode_columns)

    def _encode_singly(self, answers: Answers) -> Outputs:
        outputs = self._json.encode(answers)
        outputs.values = [self._write(_flat(msgspec.json.decode(x))) for x in outputs.values]
        return outputs

    def _encode_columns(self, fields: dict[str, Any]) -> bytes:
        record = msgspec.json.decode(msgspec.json.encode(fields))  # each NaN becomes null
        columns = {name: record.pop(name) for name in fields if isinstance(record[name], list)}
        for name, convert in _AS_TEXT.items():
            if name in columns:
                columns[name] = [None if x is None else convert(x) for x in columns[name]]
        return self._write(record | {"columns": ("streamfdr.Columns", columns)})

    def _write(self, record: dict[str, Any]) -> bytes:
        stream = BytesIO()
        stream.write(self._prefix)
        schemaless_writer(stream, _SCHEMA, record)
        return stream.getvalue()


def _json_text(data: Any) -> str:
    return msgspec.json.encode(data).decode()


_AS_TEXT: dict[str, Any] = {**dict.fromkeys(answer_schema.NAMES, str), "data": _json_text}


def _flat(answer: dict[str, Any]) -> dict[str, Any]:
    for name, convert in _AS_TEXT.items():
        if answer.get(name) is not None:
            answer[name] = convert(answer[name])
    return answer
