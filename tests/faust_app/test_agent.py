"""Real Faust apps with our agent in them, on real Kafka and Redis."""

import json
import re
import sys
import uuid
from pathlib import Path

import faust
import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, Producer

from streamfdr.adapters.redis import RedisStore
from streamfdr.engine.state.snapshot import decode_header
from streamfdr.errors import ConfigError
from streamfdr.faust_app import add_agents
from tests.engine.driving import unbundled
from tests.evidence.events import look
from tests.serve.running import command
from tests.serve.test_live import families_of, wait_for
from tests.servers import Redis, free_port
from tests.system import streams
from tests.system.deployment import Deployment, Worker, get

MANUAL = Path(__file__).parents[2] / "docs" / "how-to/faust.md"
QUICK = "broker_session_timeout=4, broker_heartbeat_interval=0.3, broker_commit_interval=0.3"


class Agent(Worker):
    def get(self, path):
        try:
            return get(self.url + path)
        except OSError:  # it is still starting
            return 503, ""


class App:
    """The manual's example, on the test's servers."""

    def __init__(self, deployment):
        self.deployment, self.id = deployment, f"app-{uuid.uuid4().hex[:8]}"

    def start(self):
        deployment = self.deployment
        deployment.settings["http"] = http = f"127.0.0.1:{free_port()}"
        folder = deployment.folder / f"agent-{len(deployment.workers)}"
        folder.mkdir()
        deployment.write_config().rename(folder / "streamfdr.yaml")
        [source] = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S)
        ours = f'"{self.id}", broker="kafka://{deployment.kafka.brokers}", {QUICK}'
        source, count = re.subn(r'"shop", broker="kafka://localhost:9092"', ours, source)
        assert count == 1
        (folder / "shop.py").write_text(source)
        command = [sys.executable, "-m", "faust", "-A", "shop", "worker", "--without-web"]
        deployment.workers.append(agent := Agent(command, folder / "log", cwd=folder))
        agent.url = f"http://{http}"
        return agent

    def wait_for(self, policy, count):
        self.deployment.wait_until(lambda: len(set(policy.answers())) >= count, f"{count} answers")

    def saved(self):
        """How far the state in Redis has come, by policy and partition."""
        store = RedisStore(self.deployment.redis.url)
        return {
            (key.policy, key.partition): decode_header(store.header(key)).seal.offset
            for key in store.keys()  # noqa: SIM118
        }


@pytest.fixture
def app(kafka, tmp_path):
    with Redis() as redis, Deployment(kafka, redis, tmp_path, properties={}) as deployment:
        yield App(deployment)


def first_copies(answers):
    return list(dict.fromkeys(answers))


@pytest.mark.parametrize("source", streams.SOURCES)
def test_decisions_match_replay_across_a_kill_and_a_second_agent(app, source, tmp_path):
    public = source == "public"
    file = (
        streams.table("airway", source, tmp_path) if public else streams.every_kind(9000, tmp_path)
    )
    policy, key = app.deployment.policy(partitions=2, procedure=None), "id" if public else "key"
    records = policy.stage(file, "--key", key)
    expected = policy.replay(file, "--partitions", 2, "--key", key)
    third = len(records) // 3

    def answers_to(some):
        return sum(json.loads(x.value()).get("type") != "close_batch" for x in some)

    app.deployment.settings["save_interval"] = "1h"  # so that the kill loses state
    first = app.start()
    policy.feed(records[:third])
    app.wait_for(policy, answers_to(records[:third]))
    first.kill()

    app.deployment.settings["save_interval"] = "200ms"
    second = app.start()
    policy.feed(records[third : 2 * third])
    app.wait_for(policy, answers_to(records[: 2 * third]))
    joiner, rest = app.start(), records[2 * third :]

    def shared():
        """Records flow through the rebalance, but half are kept for the second agent to decide."""
        if len(rest) > third // 2:
            policy.feed(rest[:20])
            del rest[:20]
        return len(joiner.metric("streamfdr_wealth")) == 1

    joiner.wait_until(lambda: joiner.get("/readyz")[0] == 200, "it had joined")
    app.deployment.wait_until(shared, "the second agent to have a partition")
    policy.feed(rest)
    joiner.wait_until(lambda: len(joiner.deciding()) == 1, "it had decided")
    app.wait_for(policy, len(expected))

    answers = policy.answers()
    assert len(answers) >= len(expected) + answers_to(records[:third])
    assert first_copies(answers) == expected  # so every repeat is identical
    wealth = {a["partition"]: a["wealth"] for a in unbundled(map(json.loads, expected))}
    app.deployment.wait_until(
        lambda: second.metric("streamfdr_wealth") | joiner.metric("streamfdr_wealth") == wealth,
        "the wealth",
    )
    if not public:  # `serve` shows each answer once, and finds the state though there is no seal
        words = "-c", app.deployment.write_config(), "--group", app.id, "--db", tmp_path / "db"
        with command(tmp_path / "log", "serve", *words) as (process, client):
            decided = list(unbundled(map(json.loads, expected)))
            shown = wait_for(process, client, len(decided))
            assert shown["answers"] == len(decided)
            assert shown["counts"]["discovery"] == sum(bool(x.get("discovery")) for x in decided)
            [family] = process.wait_until(lambda: families_of(client, policy.name), "it").values()
            assert family["wealth"] == pytest.approx(sum(wealth.values()))


def test_every_kind_of_rule_with_aborted_records_and_a_change_of_epoch(app, kafka, tmp_path):
    events = [{"id": f"s{i}", "type": "start"} for i in range(3)]
    events += [{"id": "s0", "type": "result", "p_value": 0.0001}, {"id": "bad", "p_value": 7}]
    events += [
        {"id": i, "p_value": 0.3**i, "batch": "a", "lag": 0, "features": [i], "e_value": 3.0**i}
        for i in range(12)
    ]
    bundled = {"id": ["x", "y", "z"], "p_value": [1e-6, 7, 0.5], "e_value": [9, -1, 0.5]}
    events += [{"type": "tests", "batch": "a", "features": [[1], [2], [3]]} | bundled]
    events += [{"type": "close_batch", "batch": "a"}]
    events += [look(n, n // 20, n // 16) for n in (1000, 2000, 90_000)]
    (file := tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    topic = kafka.create_topic()
    rules = ["addis-async", "batch-bh", "saffron-minibatch", "lord-lag", "contextual", "e-lond"]
    policies = [app.deployment.policy(name, input=topic, procedure=name) for name in rules]
    policies += [
        app.deployment.policy("arms", input=topic, procedure="lord-async", evidence="arms")
    ]
    rules += ["arms"]
    agent = app.start()
    agent.wait_until(lambda: agent.get("/readyz")[0] == 200, "it had joined")

    compressing = Producer(kafka.config() | {"compression.type": "lz4", "linger.ms": 200})
    for event in events:
        compressing.produce(topic, json.dumps(event))
    compressing.flush(30)
    producer = Producer(kafka.config() | {"transactional.id": app.id})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(topic, b'{"id": "aborted", "p_value": 0, "e_value": 1e9}')
    producer.flush(30)
    producer.abort_transaction(30)
    kafka.produce(topic, [None])
    # A lag of 0 may be from before these records, so it does not show that they are decided.
    end = len(events) + 3  # with the aborted record, its marker and the tombstone
    agent.wait_until(lambda: app.saved() == {(name, 0): end for name in rules}, "it had saved all")
    agent.wait_until(
        lambda: (
            (lags := agent.metric("streamfdr_consumer_lag", by="policy"))
            and lags == dict.fromkeys(rules, 0)
            and agent.total("streamfdr_dead_letters_total")
        ),
        "it had caught up",
    )
    assert agent.stop() == 0
    for policy in policies:
        assert policy.answers() == policy.replay(file, status=1)
        assert len(kafka.read(policy.dead_letter)) >= 1
    assert all(any(b'"index":[0,2]' in x for x in policy.answers()) for policy in policies[:-1])

    kinds = [json.loads(answer)["type"] for answer in policies[-1].answers()]
    assert kinds[-3:] == ["threshold", "progress", "decision"]

    overlapping, before = policies[0], policies[0].answers()
    overlapping.settings["alpha"] = 0.1
    agent = app.start()
    agent.wait_until(lambda: agent.held(reason="settings_changed", policy="addis-async"), "a hold")
    agent.wait_until(lambda: "alpha was 0.05" in agent.output, "it had logged the cause")
    agent.stop()
    overlapping.settings |= {"epoch": 2, "carry_from": "none"}
    app.start()
    kafka.produce(topic, [b'{"id": "new", "p_value": 0.5}'])
    app.wait_for(overlapping, len(before) + 3)
    after = [json.loads(answer) for answer in overlapping.answers()[len(before) :]]
    assert [(a["type"], a["id"], a["epoch"]) for a in after] == [
        ("cancelled", "s1", 1),
        ("cancelled", "s2", 1),
        ("decision", "new", 2),
    ]


def test_lost_state_holds_the_partition_until_it_is_imported(app, kafka, tmp_path):
    policy = app.deployment.policy()
    agent = app.start()
    streams.send(policy, 50)
    app.wait_for(policy, 50)
    agent.wait_until(lambda: kafka_offsets(kafka, app.id), "an offset was committed")
    agent.stop()
    policy.command("state", "export", tmp_path / "export", "--group", app.id)
    app.deployment.redis.client().flushall()

    agent = app.start()
    streams.send(policy, 50)
    agent.wait_until(lambda: agent.held(reason="no_seal"), "a hold")
    agent.wait_until(lambda: "state import" in agent.output, "it had logged the remedy")
    assert len(policy.answers()) == 50
    policy.command("state", "import", tmp_path / "export", "--group", app.id)
    app.wait_for(policy, 100)
    assert [json.loads(answer)["offset"] for answer in policy.answers()] == list(range(100))


def kafka_offsets(kafka, group):
    asked = kafka.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
    return asked[group].result().topic_partitions


@pytest.mark.parametrize(
    ("options", "procedure", "words"),
    [
        ({"processing_guarantee": "exactly_once"}, "saffron", "processing_guarantee"),
        ({"producer_acks": 1}, "saffron", "producer_acks"),
        ({}, "bh", "cannot run it"),
    ],
)
def test_what_would_lose_answers_is_refused(tmp_path, options, procedure, words):
    policy = {"input": "in", "output": "out", "procedure": procedure}
    config = {"redis": f"redis://127.0.0.1:{free_port()}", "policies": {"p": policy}}
    (tmp_path / "c.yaml").write_text(json.dumps(config))
    with pytest.raises(ConfigError, match=words):
        add_agents(faust.App("never-started", **options), tmp_path / "c.yaml")
