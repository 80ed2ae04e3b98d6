"""Avro and Protobuf records as producers write them, and a pipeline to decide them with."""

import io
import json
from functools import cache

import fastavro
from google.protobuf import descriptor_pool, message_factory

from streamfdr.adapters.schema_registry.descriptors import descriptors
from streamfdr.codec.registry.schemas import Schema, SchemaMissing
from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Switches
from streamfdr.pipeline.pipeline import Pipeline
from tests.engine.driving import answers, records


def record(name="Test", /, **fields):
    """An Avro record's schema."""
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


TEST = record(id="string", p_value="double")


def prefix(id):
    return b"\0" + id.to_bytes(4, "big")


def avro(schema, document, id=1):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema, document)
    return prefix(id) + stream.getvalue()


@cache
def compiled(text):
    return descriptors(text, {})


@cache
def message_class(text, name):
    pool = descriptor_pool.DescriptorPool()
    for file in compiled(text):
        pool.AddSerializedFile(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


class Schemas:
    """A registry in memory. Each schema is Avro as Python data, or .proto text."""

    def __init__(self, *schemas):
        self.known = dict(enumerate(schemas, 1))
        self.down = False

    def by_id(self, schema_id, subject):
        self._require_up()
        schema = self.known.get(int(schema_id) if schema_id.isdecimal() else schema_id)
        if schema is None:
            raise SchemaMissing("unknown_schema", f"The registry has no schema {schema_id}.")
        if isinstance(schema, str):
            return Schema("protobuf", compiled(schema))
        return Schema("avro", (json.dumps(schema).encode(),))

    def register(self, subject, avro):
        self._require_up()
        self.known[1000] = json.loads(avro)
        return 1000

    def _require_up(self):
        if self.down:
            raise SchemaMissing("no_registry", "The schema registry cannot be reached.")


def policy(**settings):
    topics = {"input": "input", "output": "output", "dead_letter": "dead"}
    policies = {"checkout": topics | {"procedure": "saffron"} | settings}
    config = {"schema_registry": {"url": "http://127.0.0.1:1"}, "policies": policies}
    return from_mapping(config).policies["checkout"]


def pipeline(schemas=None, **settings):
    return Pipeline(Partition(policy(**settings), 0, 1), schemas=schemas or Schemas())


def upgraded_at(offset, schemas=None, **settings):
    """A pipeline for a partition whose records before this offset had version 2 of the rules."""
    subject = pipeline(schemas, **settings)
    subject.partition.version.switches = Switches(0, offset)
    return subject


def decide(values, schemas=None, headers=None, **settings):
    return pipeline(schemas, **settings).process(records(values, headers=headers))


def outcome(value, schema, **settings):
    """The answer to one record of the schema 1, or its dead letter."""
    format = "protobuf" if isinstance(schema, str) else "avro"
    result = decide([value], Schemas(schema), format=format, **settings)
    [only] = answers(result) + result.dead_letters
    return only
