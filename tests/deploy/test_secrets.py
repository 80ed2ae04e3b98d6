"""No password reaches a log, an error, a metric, an export, Redis or a topic."""

import base64
import json
import os
import re
import subprocess
from urllib.parse import quote

import pytest

from tests.deploy.tools import ROOT
from tests.deploy.workers import STREAMFDR, Worker, decisions, events, new_policy, unique
from tests.servers import Redis, RedisCluster, free_port

REDIS_PASSWORD = "r3d/is@pass#word"
WRONG = "wr0ng-pass-word"


def assert_hidden(passwords, seen):
    """`seen` maps a description to text or bytes."""
    for where, content in seen.items():
        assert content, f"{where} is empty, so it shows nothing."
        data = content.encode() if isinstance(content, str) else content
        for word in passwords:
            for form in (
                word.encode(),
                quote(word, safe="").encode(),
                base64.b64encode(word.encode()),
            ):
                assert form not in data, f"A password is in {where}."


def add_documented_user(node):
    """Add a user with only the rights that the manual lists, to show that they are enough."""
    manual = (ROOT / "docs" / "how-to/operate.md").read_text()
    (rule,) = re.findall(r"(?m)^ACL SETUSER .*", manual)
    assert "+select" in rule.split()  # Redis 6.2 does not have it in @connection
    node.client().execute_command(*rule.replace("PASSWORD", REDIS_PASSWORD).split())


def as_user(url, password=REDIS_PASSWORD):
    return re.sub(r"://(.*@)?", f"://streamfdr:{quote(password, safe='')}@", url)


def write_config(folder, kafka, policy):
    """Write a config that turns on all of librdkafka's debug logging."""
    properties = kafka.secure_config() | {"sasl.password": "${KAFKA_PASSWORD}", "debug": "all"}
    config = {"kafka": properties, "redis": "${REDIS_URL}", "group": unique("group")}
    path = folder / "streamfdr.yaml"
    path.write_text(json.dumps(config | {"policies": {"secretive": policy}}))
    return path


def streamfdr(*arguments, environment, status):
    done = subprocess.run(
        [*STREAMFDR, *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == status, done.stdout + done.stderr[-3000:]
    return done.stdout + done.stderr


@pytest.fixture
def redis():
    with Redis(tls=True, password=unique("admin")) as server:
        add_documented_user(server)
        yield server


def test_a_working_deployment_shows_no_password(kafka, redis, tmp_path):
    policy, export = new_policy(kafka), tmp_path / "export"
    config = write_config(tmp_path, kafka, policy)
    kafka.produce(policy["input"], [*events([0.001, 0.7]), b"not JSON"])
    secrets = {"KAFKA_PASSWORD": kafka.password, "REDIS_URL": as_user(redis.url)}
    environment, seen = os.environ | secrets, {}

    with Worker(config, "--log-level", "debug", env=environment) as worker:
        decisions(kafka, policy["output"], 2)
        for words in [["check"], ["audit"], ["state", "show"], ["state", "export", export]]:
            seen[str(words)] = streamfdr(*words, "-c", config, environment=environment, status=0)
        client = redis.client()
        for key in client.scan_iter(_type="hash"):
            seen[f"the key {key}"] = key + b"".join(map(b"".join, client.hgetall(key).items()))
        assert "State is not being saved" not in worker.output

        redis.kill()
        worker.wait_until(lambda: "State is not being saved" in worker.output, "a complaint")
        seen["the metrics"] = worker.get("/metrics")[1]
        assert worker.stop() == 0
        seen["the log"] = worker.output

    seen["the export"] = export.read_bytes()
    for topic in policy["output"], policy["dead_letter"]:
        seen[topic] = repr([(m.value(), m.headers()) for m in kafka.read(topic)])
    assert_hidden([kafka.password, REDIS_PASSWORD], seen)


@pytest.mark.parametrize("fault", ["kafka refuses", "redis refuses", "redis is down", "bad url"])
def test_a_failure_to_start_shows_no_password(fault, kafka, redis, tmp_path):
    right = {"KAFKA_PASSWORD": kafka.password, "REDIS_URL": as_user(redis.url)}
    wrong = {
        "kafka refuses": {"KAFKA_PASSWORD": WRONG},
        "redis refuses": {"REDIS_URL": as_user(redis.url, WRONG)},
        "redis is down": {"REDIS_URL": as_user(f"redis://127.0.0.1:{free_port()}")},
        "bad url": {"REDIS_URL": f"redis://:{REDIS_PASSWORD}@127.0.0.1:{redis.port}"},
    }[fault]
    arguments = ["-c", write_config(tmp_path, kafka, new_policy(kafka)), "--log-level", "debug"]
    environment = os.environ | right | wrong
    said = streamfdr("run", *arguments, "--http", "127.0.0.1:0", environment=environment, status=2)
    assert "Traceback" not in said
    assert_hidden([kafka.password, REDIS_PASSWORD, WRONG, "is@pass"], {"the error": said})


def test_the_documented_redis_rights_are_enough_on_a_cluster(kafka, tmp_path):
    policy = new_policy(kafka)
    config = write_config(tmp_path, kafka, policy)
    kafka.produce(policy["input"], events([0.001]))
    with RedisCluster(password=unique("admin")) as cluster:
        add_documented_user(cluster.nodes[0])
        secrets = {"KAFKA_PASSWORD": kafka.password, "REDIS_URL": as_user(cluster.url)}
        with Worker(config, env=os.environ | secrets) as worker:
            decisions(kafka, policy["output"], 1)
            assert worker.stop() == 0
        assert cluster.nodes[0].client().acl_log() == []
