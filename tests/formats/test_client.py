"""The registry's client, against a stub."""

import base64
import json
import socket

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from streamfdr.adapters.schema_registry import cache, http
from streamfdr.adapters.schema_registry.client import RegistryClient
from streamfdr.codec.registry.schemas import SchemaMissing
from streamfdr.config.load import from_mapping
from streamfdr.config.settings import SchemaRegistry
from streamfdr.errors import ConfigError
from tests.engine.driving import answers
from tests.formats.producing import TEST, avro, compiled, decide, prefix, record
from tests.servers import wait_until
from tests.servers.registry_stub import RegistryStub
from tests.servers.tls import make_certificate


def client(stub, **settings):
    return RegistryClient(SchemaRegistry(**{"url": stub.url} | settings))


def failure(schemas, id="1"):
    with pytest.raises(SchemaMissing) as raised:
        schemas.by_id(id, None)
    return raised.value


def test_avro_references_are_followed(registry):
    value, stats = record("a.Value", p="double"), record("a.Stats", value="a.Value")
    registry.add(value, subject="value/1")
    registry.add(stats, subject="stats", references={"a.Value": "value/1"})
    both = {"a.Stats": "stats", "a.Value": "value/1"}
    id = registry.add(record(stats="a.Stats", other="a.Value"), references=both)
    written = prefix(id) + avro("double", 0.25)[5:] * 2
    fields = {"p_value": "stats.value.p"}
    result = decide([written], client(registry), format="avro", fields=fields)
    assert answers(result)[0]["p_value"] == 0.25

    del registry.subjects["value/1"]
    assert "refers to version 1 of 'value/1'" in str(failure(client(registry), str(id)))


STATS = """syntax = "proto3"; import "google/protobuf/wrappers.proto";
    message Stats { google.protobuf.DoubleValue p = 1; }"""
ROOT = """syntax = "proto3"; import "shared/stats.proto"; import "confluent/meta.proto";
    message Test { Stats stats = 1 [(confluent.field_meta) = {doc: "d"}]; }"""


@pytest.mark.parametrize("form", ["text", "serialized"])
def test_protobuf_references_are_followed(registry, form):
    stats = STATS if form == "text" else base64.b64encode(compiled(STATS)[-1]).decode()
    registry.add(stats, "PROTOBUF", subject="stats")
    id = registry.add(ROOT, "PROTOBUF", references={"shared/stats.proto": "stats"})
    written = prefix(id) + b"\0\x0a\x0b\x0a\x09\x09" + avro("double", 0.25)[5:]
    result = decide([written], client(registry), format="protobuf", fields={"p_value": "stats.p"})
    assert answers(result)[0]["p_value"] == 0.25


def test_a_protobuf_schema_that_cannot_be_compiled_says_why(registry):
    unnamed = FileDescriptorProto(dependency=["gone.proto"]).SerializeToString()
    registry.add('syntax = "proto3"; message Test { Gone g = 1; }', "PROTOBUF", subject="s")
    registry.add(base64.b64encode(unnamed).decode(), "PROTOBUF")
    registry.add(STATS, "PROTOBUF", references={"../up.proto": "s"})
    for id, words in enumerate(['"Gone" is not defined', "gone.proto", "not a plain relative"], 1):
        error = failure(client(registry), str(id))
        assert error.reason == "unknown_schema"
        assert words in str(error)


@pytest.mark.parametrize(
    ("reply", "reason", "words"),
    [
        (None, "unknown_schema", "has no schema 1"),
        ((404, b"<html>Not found</html>"), "no_registry", "does not answer as a registry does"),
        ((404, {"error_code": 404}), "no_registry", "the path of its `url`"),
        ((200, b"<html>Log in</html>"), "no_registry", "does not answer as a registry does"),
        ((302, b""), "no_registry", "status 302"),
        ((429, b""), "no_registry", "is failing"),
        ((503, b""), "no_registry", "is failing"),
    ],
)
def test_only_the_registrys_own_word_makes_an_id_unknown(registry, reply, reason, words):
    registry.reply = reply
    error = failure(client(registry))
    assert (error.reason, len(registry.requests)) == (reason, 1)
    assert words in str(error)


def test_the_next_url_is_tried(registry):
    registry.add(TEST)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{closed.getsockname()[1]}"
        assert client(registry, url=f"{down}, {registry.url}/").by_id("1", None).format == "avro"
        assert "cannot be reached" in str(failure(client(registry, url=down)))


@pytest.mark.parametrize(
    ("login", "header"),
    [
        ({"username": "u", "password": "sécret"}, "Basic dTpzw6ljcmV0"),
        ({"token": "secret"}, "Bearer secret"),
    ],
)
def test_the_login_is_sent_and_never_shown(registry, login, header):
    registry.add(TEST)
    registry.authorization = header
    assert json.loads(client(registry, **login).by_id("1", None).parts[0]) == TEST
    registry.authorization = "another"
    shown = f"{failure(client(registry, **login))} {SchemaRegistry(url='u', **login)!r}"
    assert "denies access" in shown
    assert "cret" not in shown
    assert header.split()[1] not in shown


OAUTH = {"client_id": "me", "client_secret": "secret", "scope": "read"}


def test_an_oauth_token_is_kept_and_renewed(registry):
    registry.add(TEST)
    with RegistryStub() as issuer:

        def issue(token, **more):
            issuer.reply = 200, {"access_token": token, **more}
            registry.authorization = f"Bearer {token}"

        issuer.authorization = "Basic bWU6c2VjcmV0"
        cloud = {"logical_cluster": "lsrc-1", "identity_pool": "pool-1"}
        schemas = client(registry, oauth_url=f"{issuer.url}/token", **OAUTH, **cloud)
        issue("one", expires_in="3600")
        assert schemas.by_id("1", None) == schemas.by_id("1", None)
        assert issuer.requests == [("POST", "/token")]
        assert issuer.last[1] == b"grant_type=client_credentials&scope=read"
        sent = registry.last[0]
        assert (sent["target-sr-cluster"], sent["Confluent-Identity-Pool-Id"]) == (*cloud.values(),)

        issue("two", expires_in=0)  # and the first is revoked
        assert "denies access" in str(failure(schemas))
        assert schemas.by_id("1", None).format == "avro"
        issue("three")
        assert schemas.by_id("1", None).format == "avro"


@pytest.mark.parametrize(
    "reply",
    [(400, {"error": "secret"}), (302, b""), (200, b"secret"), (200, {"access_token": "secret\n"})],
)
def test_an_issuer_that_fails_is_named_and_no_secret_is(registry, reply):
    with RegistryStub() as issuer:
        issuer.reply = reply
        error = failure(client(registry, oauth_url=issuer.url, **OAUTH))
        assert (error.reason, len(issuer.requests), registry.requests) == ("no_registry", 1, [])
        assert "gives no token" in str(error)
        assert "secret" not in str(error).replace("`client_secret`", "")


def test_an_issuer_that_hangs_is_given_up(registry, monkeypatch):
    monkeypatch.setattr(http, "TIMEOUT", 0.05)
    registry.running.clear()
    assert "timed out" in str(failure(client(registry, oauth_url=registry.url, **OAUTH)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"oauth_url": "https://issuer"}, "needs `client_id`"),
        (OAUTH, "needs `oauth_url`"),
        (OAUTH | {"oauth_url": "https://issuer", "token": "t"}, "either `oauth_url` or `token`"),
        (OAUTH | {"oauth_url": "file:///token"}, "a URL such as"),
        ({"identity_pool": "a b"}, "an id in ASCII"),
    ],
)
def test_oauths_settings_are_checked(settings, words):
    policies = {"a": {"input": "in", "output": "out"}}
    with pytest.raises(ConfigError, match=words):
        from_mapping({"schema_registry": {"url": "https://r"} | settings, "policies": policies})


def test_tls_is_verified_both_ways(tmp_path):
    certificate, key = map(str, make_certificate(tmp_path))
    own = {"cert_file": certificate, "key_file": key}
    with RegistryStub(tls=(certificate, key)) as stub:
        stub.add(TEST)
        assert client(stub, ca_file=certificate, **own).by_id("1", None).format == "avro"
        assert "CERTIFICATE_VERIFY_FAILED" in str(failure(client(stub, **own)))
        assert failure(client(stub, ca_file=certificate)).reason == "no_registry"
        with pytest.raises(ConfigError, match=r"Cannot load .*absent\.pem"):
            client(stub, ca_file=str(tmp_path / "absent.pem"))


def test_a_schema_that_is_registered_needs_no_right_to_write(registry):
    registry.read_only = True
    with pytest.raises(SchemaMissing, match="denies access"):
        client(registry).register("out-value", '"string"')
    id = registry.add('"string"', subject="out-value")
    assert client(registry).register("out-value", '"string"') == id


def test_a_worker_is_not_kept_waiting_and_asks_once(registry, monkeypatch):
    schemas = cache.for_workers(SchemaRegistry(url=registry.url))

    def answer():
        try:
            return schemas.by_id("1", None).format
        except SchemaMissing as error:
            return error.reason

    registry.running.clear()
    assert [answer() for _ in range(50)] == [None] * 50
    monkeypatch.setattr(cache, "RETRY", 3600)
    registry.running.set()
    assert wait_until(answer, "the registry's answer") == "unknown_schema"
    registry.add(TEST)
    assert (answer(), len(registry.requests)) == ("unknown_schema", 1)

    monkeypatch.setattr(cache, "RETRY", 0)
    wait_until(lambda: answer() == "avro", "another attempt")
    registry.schemas.clear()
    assert (answer(), len(registry.requests)) == ("avro", 2)
