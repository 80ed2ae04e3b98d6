"""Each registry's way of answering, on stubs: contexts, formats, rights and rules."""

import base64

import pytest

from streamfdr.adapters.schema_registry import cache, descriptors
from streamfdr.codec.registry.schemas import SchemaMissing
from streamfdr.config.settings import SchemaRegistry
from streamfdr.operations.output.stored_answers import stored_answers
from streamfdr.worker.schema_wait import SchemaWait
from tests.engine.driving import answers, records
from tests.formats.producing import (
    TEST,
    avro,
    compiled,
    decide,
    message_class,
    pipeline,
    policy,
    prefix,
    record,
    upgraded_at,
)
from tests.formats.test_client import client, failure
from tests.servers.registry_stub import DIALECTS, NOT_FOUND, Confluent, Redpanda

MAP = """syntax = "proto3";
    message Test { optional double p_value = 1; map<string, int32> counts = 2; }"""
AS_JAVA_PRINTS = """syntax = "proto3";
import "confluent/meta.proto";
import "confluent/type/variant.proto";
import "confluent/types/decimal.proto";

message Test {
  optional double p_value = 1 [(confluent.field_meta) = {rules: [{name: "a", expr: "this < 2"}]}];
  repeated .Test.CountsEntry counts = 2;
  confluent.type.Variant extra = 3;
  confluent.type.Decimal amount = 4;

  message CountsEntry {
    option map_entry = true;

    string key = 1;
    int32 value = 2;
  }
}
"""


def proto(id, text=MAP, index=b"\0", name="Test", **values):
    return prefix(id) + index + message_class(text, name)(**values).SerializeToString()


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_registry_serves_both_formats_and_knows_a_junk_id(dialect):
    with dialect() as registry:
        registry.add(TEST, subject="input-value")
        registry.add(MAP, "PROTOBUF", subject="named.by.its.record")
        schemas = client(registry)
        schemas.ping()
        event = {"id": "a", "p_value": 0.25}
        result = decide([avro(TEST, event)], schemas, format="avro", output_format="avro")
        assert result.outputs.values[0].startswith(prefix(3))
        result = decide([proto(2, p_value=0.0, counts={"a": 1})], schemas, format="protobuf")
        assert answers(result)[0]["p_value"] == 0
        assert failure(schemas, "99").reason == "unknown_schema"


def test_protobuf_text_is_read_as_java_prints_it(registry):
    registry.add(AS_JAVA_PRINTS, "PROTOBUF")
    value = proto(1, p_value=0.5, counts={"a": 1, "b": 0})
    result = decide([value], client(registry), format="protobuf", passthrough="counts")
    assert answers(result)[0]["data"] == {"counts": {"a": 1, "b": 0}}


def test_the_compiled_form_is_the_last_resort(monkeypatch):
    with Confluent() as registry:
        registry.add("text that only the registry compiles", "PROTOBUF")
        registry.add(MAP, "PROTOBUF")
        registry.serialized = dict.fromkeys("12", base64.b64encode(compiled(MAP)[-1]).decode())
        assert client(registry).by_id("1", None).parts == compiled(MAP)
        monkeypatch.setattr(descriptors.tempfile, "tempdir", "/absent")
        assert client(registry).by_id("2", None).parts == compiled(MAP)


def test_redpandas_403_is_about_the_id_only_if_the_login_is_good():
    with Redpanda() as registry:
        assert "has no schema 1, or hides it" in str(failure(client(registry)))
        for status in (401, 403):
            registry.reply = status, {"error_code": status}
            with pytest.raises(SchemaMissing, match="Check the login"):
                client(registry).ping()


def test_a_read_only_registry_is_named(registry):
    registry.reply = 422, {"error_code": 42205, "message": "Subject is in read-only mode"}
    with pytest.raises(SchemaMissing, match="is read-only"):
        client(registry).register("output-value", '"string"')


@pytest.mark.parametrize("dialect", [Confluent, Redpanda])
def test_an_id_is_looked_up_in_its_topics_context_from_version_3(dialect):
    ours = record(effect="double", p_value="double")
    value = avro(ours, {"effect": 0.0001, "p_value": 0.93})
    with dialect() as registry:
        registry.add(record(p_value="double", effect="double"), subject="other-value")
        registry.add(ours, subject=":.linked:input-value", id=1)
        schemas = cache.for_commands(SchemaRegistry(url=registry.url))
        result = upgraded_at(1, schemas, format="avro").process(records([value] * 2))
        assert [answer["p_value"] for answer in answers(result)] == [0.0001, 0.93]
        other = decide([value], schemas, format="avro", input="other")
        assert answers(other)[0]["p_value"] == 0.0001


def test_an_id_of_another_subject_is_found_where_the_subject_narrows_the_search(registry):
    registry.add(TEST, subject="named.by.its.record")
    by_id = registry.by_id
    registry.by_id = lambda id, query: NOT_FOUND if "subject" in query else by_id(id, query)
    assert client(registry).by_id("1", "input-value").format == "avro"


def test_references_and_answers_are_looked_up_in_their_context():
    with Confluent() as registry:
        result = decide([{"p_value": 0.5}], client(registry), output_format="avro")
        registry.add(registry.schemas["1"]["schema"], subject=":.linked:output-value", id=1)
        del registry.subjects["output-value"]
        registry.add(TEST, subject="other-value", id=1)
        [stored] = stored_answers(policy(), records(result.outputs.values), client(registry))
        assert stored.answer.p_value == 0.5

        registry.add(record("Stats", p="double", effect="double"), subject="stats")
        registry.add(record("Stats", effect="double", p="double"), subject=":.linked:stats")
        where = {"subject": ":.linked:input-value", "references": {"Stats": "stats"}}
        id = registry.add(record(stats="Stats"), **where)
        value = avro("double", 0.0001, id) + avro("double", 0.93)[5:]
        result = decide([value], client(registry), format="avro", fields={"p_value": "stats.p"})
        assert answers(result)[0]["p_value"] == 0.93


ENCRYPT = {"name": "hide", "kind": "TRANSFORM", "mode": "WRITEREAD", "type": "ENCRYPT"}
PII = {"ruleSet": {"domainRules": [ENCRYPT | {"tags": ["PII"]}]}}
TAGGED = record("shop.Test", p_value="double", user="string", team="string")
TAGGED["fields"][1]["confluent:tags"] = ["PII"]
TAGGED_PROTO = """syntax = "proto3"; package shop; import "confluent/meta.proto";
    message Test {
      double p_value = 1; string user = 2 [(confluent.field_meta).tags = "PII"]; string team = 3;
    }
    message Other { double p_value = 1; string user = 2; }"""
EVENT = {"p_value": 0.5, "user": "c2VjcmV0", "team": "web"}


def add_tagged(registry, format, rules):
    registry.add(*((TAGGED,) if format == "avro" else (TAGGED_PROTO, "PROTOBUF")))
    registry.schemas["1"] |= rules
    if format == "avro":
        return avro(TAGGED, EVENT)
    return proto(1, TAGGED_PROTO, name="shop.Test", **EVENT)


@pytest.mark.parametrize("format", ["avro", "protobuf"])
@pytest.mark.parametrize(
    ("rules", "family", "words"),
    [
        (PII, "user", "encrypt `user`"),
        (PII, "team", None),
        (PII | {"metadata": {"tags": {"**.team": ["PII"]}}}, "team", "encrypt `team`"),
        (PII | {"metadata": {"tags": {"*.team": ["PII"]}}}, "team", None),
        ({"ruleSet": {"domainRules": [ENCRYPT | {"disabled": True}]}}, "user", None),
        ({"ruleSet": {"encodingRules": [{"type": "ENCRYPT_PAYLOAD"}]}}, "team", "whole record"),
    ],
)
def test_a_field_that_is_read_must_not_be_encrypted(registry, format, rules, family, words):
    sent = records([add_tagged(registry, format, rules)] * 2)
    settings = {"format": format, "family": {"field": family}, "passthrough": "user"}
    subject = upgraded_at(1, client(registry), **settings)
    blocked = subject.blocked(sent, writing=False)
    if words:
        assert (blocked.row, blocked.error.reason) == (1, "unknown_schema")
        hold = str(SchemaWait(sent[1:], recomputing=False).hold(blocked, 0))
        assert words in hold
        assert "in the clear" in hold
        assert "`{partition: 0, offset: 1, schema_id: 1}`" in hold
        assert "Restore" not in hold
        with pytest.raises(SchemaMissing):
            subject.process(sent[1:])
    assert len(answers(subject.process(sent[: blocked and blocked.row]))) == (1 if words else 2)


def test_only_the_records_own_message_counts_for_encryption(registry):
    hidden = add_tagged(registry, "protobuf", PII)
    plain = proto(1, TAGGED_PROTO, b"\2\2", "shop.Other", p_value=0.5, user="a")
    subject = pipeline(client(registry), format="protobuf", family={"field": "user"})
    assert subject.blocked(records([plain, prefix(1), hidden]), writing=False).row == 2
