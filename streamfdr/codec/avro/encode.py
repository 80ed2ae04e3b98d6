"""Answers to Avro records."""

from functools import lru_cache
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
        has_nulls = tuple((name, None in column) for name, column in single.items())
        schema, shared = _narrowed(self._prefix, tuple(constants.items()), has_nulls)
        rows = emitted(answers, zip(*single.values(), strict=True))
        values = [_encoded(schema, dict(zip(single, row, strict=True), **shared)) for row in rows]
        keys, headers = emitted(answers, answers.keys), emitted(answers, answers.headers)
        return Outputs(values, list(keys), list(headers))

    def _decisions(self, answers: Answers, shared: dict[str, Any], columns: Columns) -> bytes:
        lists = _with_text({name: list(with_nulls(column)) for name, column in columns.items()})
        return self._prefix + _encoded(_SCHEMA, shared | {"columns": ("streamfdr.Columns", lists)})


def _encoded(schema: Any, value: Any) -> bytes:
    stream = BytesIO()
    schemaless_writer(stream, schema, value)
    return stream.getvalue()


@lru_cache(maxsize=256)
def _narrowed(
    prefix: bytes, constants: tuple[tuple[str, Any], ...], has_nulls: tuple[tuple[str, bool], ...]
) -> tuple[Any, dict[str, bytes]]:
    """A schema that gives some answers the bytes that `_SCHEMA` would, after `prefix`.

    Choosing a union's branch is most of the cost of an answer. So what all of them share, with the
    branch of each column that has no null, is encoded here, as the values of `fixed` fields.
    """
    known, columns = dict(constants), dict(has_nulls)
    fields: list[dict[str, Any]] = []
    shared: dict[str, bytes] = {}

    def share(data: bytes) -> None:
        if data:
            shared[name := f"shared{len(shared)}"] = data
            fields.append(
                {"name": name, "type": {"type": "fixed", "name": name, "size": len(data)}}
            )

    pending = prefix
    for field in answer_schema.ANSWER["fields"]:
        name, kind = field["name"], field["type"]
        if name not in columns:
            pending += _encoded(kind, known.get(name))
            continue
        if isinstance(kind, list) and not columns[name]:
            pending, kind = pending + _encoded("long", 1), kind[1]
        share(pending)
        fields.append({"name": name, "type": kind})
        pending = b""
    share(pending)
    return parse_schema({"type": "record", "name": "Narrowed", "fields": fields}), shared


def _with_text(columns: Columns) -> Columns:
    """Avro has text where JSON has a name or an object."""
    for name in columns.keys() & answer_schema.NAMES:
        columns[name] = [str(x) if isinstance(x, int) else x for x in columns[name]]
    if "data" in columns:
        columns["data"] = [bytes(data).decode() for data in columns["data"]]
    return columns
