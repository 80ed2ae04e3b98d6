"""Logging in to Kafka with tokens that expire: MSK's IAM, and OAUTHBEARER with OIDC."""

import base64
import json
import os
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
from confluent_kafka import Producer

from streamfdr.adapters.kafka import msk
from streamfdr.adapters.kafka.clients import Clients
from streamfdr.errors import ConfigError, Unavailable
from tests.servers import free_port
from tests.system import short_tokens
from tests.system.deployment import CALM, Deployment
from tests.system.flow import Flow
from tests.system.verifier import Verdict, verify

IAM = {"sasl.mechanism": "AWS_MSK_IAM"}
SECRET = "not-for-the-log"


def decoded(token):
    return unquote(base64.urlsafe_b64decode(token + "==").decode())


def wait_for_more_answers(worker):
    before = worker.total("streamfdr_tests_total")
    worker.wait_until(lambda: worker.total("streamfdr_tests_total") > before, "it had decided more")


def test_a_worker_decides_through_iam_refreshes_and_a_time_without_credentials(
    kafka, redis, tmp_path
):
    properties = kafka.oauth_config() | CALM | IAM | {"aws.region": "eu-west-1"}
    program = [sys.executable, "-P", short_tokens.__file__, tmp_path]
    with Deployment(kafka, redis, tmp_path, properties=properties, program=program) as deployment:
        policy, worker = deployment.policy(), deployment.start()

        def tokens():
            """Those that were signed in the same second are equal."""
            return set((tmp_path / "tokens").read_text().split())

        with Flow(policy, tmp_path / "events.jsonl", rate=100) as flow:
            wait_for_more_answers(worker)
            first = len(tokens())
            worker.wait_until(lambda: len(tokens()) >= first + 3, "three refreshes")
            wait_for_more_answers(worker)
            assert worker.logged("A transaction failed") == []

            (tmp_path / "no-credentials").touch()
            worker.wait_logged("Could not get a token")
            (tmp_path / "no-credentials").unlink()
            worker.wait_logged("Tokens for MSK are being made again.")
        policy.wait_decided()
        assert worker.stop() == 0

    assert verify(policy) == Verdict(right=flow.sent - flow.duplicates)
    assert all("Action=kafka-cluster:Connect" in decoded(token) for token in tokens())
    assert "made-up" not in worker.output
    assert not any(token in worker.output for token in tokens())


class TokenEndpoint(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.logins.append(base64.b64decode(self.headers["Authorization"].split()[1]))
        body = json.dumps({"access_token": short_tokens.unsigned_jwt()}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def token_endpoint(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), TokenEndpoint) as server:
        server.logins = []
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield server
        server.shutdown()


def test_a_worker_decides_through_oidc_refreshes(kafka, redis, token_endpoint, tmp_path):
    properties = kafka.oauth_config() | CALM
    properties |= {
        "sasl.oauthbearer.method": "oidc",
        "sasl.oauthbearer.client.id": "worker",
        "sasl.oauthbearer.client.secret": SECRET,
        "sasl.oauthbearer.token.endpoint.url": f"http://127.0.0.1:{token_endpoint.server_port}",
    }
    logins = token_endpoint.logins
    with Deployment(kafka, redis, tmp_path, properties=properties) as deployment:
        policy, worker = deployment.policy(), deployment.start()
        with Flow(policy, tmp_path / "events.jsonl", rate=100) as flow:
            wait_for_more_answers(worker)
            first = len(logins)  # one for each client
            worker.wait_until(lambda: len(logins) >= 2 * first, "every first token had expired")
            wait_for_more_answers(worker)
        policy.wait_decided()
        assert worker.stop() == 0

    assert verify(policy) == Verdict(right=flow.sent - flow.duplicates)
    assert set(logins) == {f"worker:{SECRET}".encode()}
    assert SECRET not in worker.output


@pytest.fixture
def made_up_aws(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in short_tokens.ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(msk, "_tokens", msk.Tokens)  # without the cache


@pytest.mark.parametrize(
    ("brokers", "given", "region"),
    [
        ("b-1.main.abc.c2.kafka.eu-west-1.amazonaws.com:9098", {}, "eu-west-1"),
        ("boot-abc.c1.kafka-serverless.us-east-2.amazonaws.com:9098", {}, "us-east-2"),
        ("b-1.main.abc.c2.kafka.eu-west-1.amazonaws.com:9098", {"aws.region": "x-1"}, "x-1"),
        ("kafka:9098", {}, "from-the-environment"),
    ],
)
def test_a_token_is_signed_for_the_brokers_region(made_up_aws, monkeypatch, brokers, given, region):
    """No client is created, so nothing connects to these names."""
    monkeypatch.setenv("AWS_REGION", "from-the-environment")
    properties = msk.client_properties(IAM | given, brokers)
    token, _ = properties.pop("oauth_cb")(None)
    assert f"/{region}/kafka-cluster/" in decoded(token)
    assert properties == {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}


def test_a_client_can_be_created_while_no_token_can(made_up_aws, monkeypatch, caplog):
    """A worker creates clients as it runs, and would end if one could not be."""
    brokers = {"bootstrap.servers": f"127.0.0.1:{free_port()}"}
    clients = Clients(IAM | brokers | {"aws.region": "eu-west-1"})
    monkeypatch.setattr("botocore.session.Session.get_credentials", lambda _: 1 / 0)
    clients.make(Producer, {}, {})
    assert "(ZeroDivisionError)" in caplog.text


def test_a_start_without_a_region_credentials_or_the_extra_is_refused(made_up_aws, monkeypatch):
    properties = IAM | {"bootstrap.servers": f"127.0.0.1:{free_port()}"}
    with pytest.raises(ConfigError, match=r"Set `aws\.region`"):
        Clients(properties)
    properties["aws.region"] = "eu-west-1"
    monkeypatch.setattr("botocore.session.Session.get_credentials", lambda _: None)
    with pytest.raises(Unavailable, match="found no AWS credentials"):
        Clients(properties)
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(ConfigError, match="the extra `aws`"):
        Clients(properties)
