"""Confluent's own serializers, a real registry and real workers. The other tests use stand-ins."""

import json
import random

import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
)
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.formats.producing import TEST, message_class, record
from tests.servers import Redis
from tests.servers.kafka import QUIET
from tests.servers.registry import Registry
from tests.system.deployment import QUICK, Deployment
from tests.system.verifier import Verdict, verify

BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}
PROTO = 'syntax = "proto3"; message Test { string id = 1; optional double p_value = 2; }'
LATER_PROTO = """syntax = "proto3"; import "google/protobuf/timestamp.proto";
    message Note { google.protobuf.Timestamp at = 1; }
    message Test { string id = 1; optional double p_value = 2; Note note = 3; }"""


def id_in_header(value, context, schema_id):
    """Confluent's own function for this needs a GUID, which this registry does not give."""
    context.headers.append(("__value_schema_id", schema_id.id_to_bytes()))
    return value


IN_HEADER = BY_TOPIC | {"schema.id.serializer": id_in_header}


def protobuf_serializer(client, text, conf):
    message = message_class(text, "Test")
    write = ProtobufSerializer(message, client, conf)
    return lambda event, context: write(message(**event), context)


def later_avro_serializer(client):
    client.register_schema("note", Schema(json.dumps(record("Note", text="string")), "AVRO"))
    note = {"name": "note", "type": ["null", "Note"], "default": None}
    text = json.dumps(TEST | {"fields": [note, *TEST["fields"]]})
    schema = Schema(text, "AVRO", [SchemaReference("Note", "note", 1)])
    return AvroSerializer(client, schema, conf=IN_HEADER)


@pytest.fixture
def real_registry():
    with Registry() as server:
        yield server


def test_every_format_is_decided_alike_through_a_change_an_outage_and_a_kill(
    kafka, real_registry, tmp_path
):
    client = SchemaRegistryClient({"url": real_registry.url})
    serializers = {
        "json": [lambda event, _: json.dumps(event)] * 2,
        "avro": [
            AvroSerializer(client, json.dumps(TEST), conf=BY_TOPIC),
            later_avro_serializer(client),
        ],
        "protobuf": [
            protobuf_serializer(client, PROTO, BY_TOPIC),
            protobuf_serializer(client, LATER_PROTO, IN_HEADER),
        ],
    }
    draw = random.Random(0)
    events = [{"id": f"t{i}", "p_value": draw.random() ** (9 - i % 3 * 4)} for i in range(600)]
    settings = {"schema_registry": {"url": real_registry.url}}
    with (
        Redis() as redis,
        Deployment(kafka, redis, tmp_path, properties=QUICK, **settings) as deployment,
    ):
        policies = {
            "json": deployment.policy("json"),
            "avro": deployment.policy("avro", format="avro", output_format="avro"),
            "protobuf": deployment.policy("protobuf", format="protobuf"),
        }
        written = {name: [] for name in policies}  # all now, while the registry answers
        for name, policy in policies.items():
            for i, event in enumerate(events):
                context = SerializationContext(policy.input, MessageField.VALUE, [])
                value = serializers[name][i >= 300](event, context)
                written[name].append((value, context.headers))

        def feed(first, end):
            producer = Producer(kafka.config() | {"enable.idempotence": True}, logger=QUIET)
            for name, policy in policies.items():
                for value, headers in written[name][first:end]:
                    producer.produce(policy.input, value, headers=headers)
            assert producer.flush(60) == 0

        worker = deployment.start()
        feed(0, 200)
        for policy in policies.values():
            policy.wait_decided()

        real_registry.pause()
        feed(200, 400)
        policies["json"].wait_decided()
        for name in ("avro", "protobuf"):
            worker.wait_until(lambda n=name: worker.held(reason="no_registry", policy=n), "a hold")
            deployment.wait_until(lambda n=name: policies[n].committed() == {0: 300}, "the rest")
        real_registry.resume()
        for policy in policies.values():
            policy.wait_decided()

        feed(400, 500)
        worker.kill()
        redis.client().flushall()  # so that the next worker must read both schemas' records again
        feed(500, 600)
        successor = deployment.start()
        for policy in policies.values():
            policy.wait_decided()
        assert all(entry["replayed"] >= 400 for entry in successor.logged("Partition recovered."))
        assert deployment.tracebacks() == []

        def decisions(answers):
            names = ("id", "offset", "p_value", "threshold", "discovery", "wealth")
            return [[answer[name] for name in names] for answer in answers]

        assert verify(policies["json"]) == Verdict(right=len(events))
        expected = decisions(map(json.loads, policies["json"].answers()))
        assert decisions(map(json.loads, policies["protobuf"].answers())) == expected
        read = AvroDeserializer(SchemaRegistryClient({"url": real_registry.url}), conf=BY_TOPIC)
        answers = [
            read(x.value(), SerializationContext(x.topic(), MessageField.VALUE, x.headers()))
            for x in kafka.read(policies["avro"].output)
        ]
        assert decisions(answers) == expected
        assert "600 answers and dead letters match" in policies["avro"].command("audit").stdout
