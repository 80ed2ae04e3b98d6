"""The bare loop with Confluent's deserializer in place of msgspec.

python -m benchmarks.rivals.confluent BROKERS GROUP INPUT OUTPUT avro|protobuf REGISTRY
"""

import json
import sys

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from benchmarks.rivals import bare
from tests.formats.producing import TEST, message_class

PROTO = 'syntax = "proto3"; message Test { string id = 1; optional double p_value = 2; }'
BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}


def serializer(format, url):
    """A function of an event and its context."""
    registry = SchemaRegistryClient({"url": url})
    if format == "avro":
        return AvroSerializer(registry, json.dumps(TEST), conf=BY_TOPIC)
    message = message_class(PROTO, "Test")
    write = ProtobufSerializer(message, registry, BY_TOPIC)
    return lambda event, context: write(message(**event), context)


def main(brokers, group, source, sink, format, url):
    registry = SchemaRegistryClient({"url": url})
    if format == "avro":
        read = AvroDeserializer(registry, from_dict=lambda x, _: bare.Event(**x), conf=BY_TOPIC)
    else:
        read = ProtobufDeserializer(message_class(PROTO, "Test"), BY_TOPIC, registry)
    context = SerializationContext(source, MessageField.VALUE)
    bare.main(brokers, group, source, sink, decode=lambda value: read(value, context))


if __name__ == "__main__":
    main(*sys.argv[1:])
