"""A real Prometheus on real workers."""

import json
import math
import random
import re
import time
from contextlib import ExitStack
from importlib.metadata import version

import pytest
from confluent_kafka import Producer

from streamfdr.worker.metrics import Stats
from tests.deploy.tools import DASHBOARD, RULES, run
from tests.deploy.workers import Worker, decisions, events, new_policy, unique
from tests.servers import Redis, free_port, wait_until
from tests.servers.prometheus import Prometheus


@pytest.fixture
def stack():
    with ExitStack() as entered:
        yield entered


def write_config(folder, kafka, redis, policies):
    quick = {"heartbeat.interval.ms": 200}
    config = {"kafka": kafka.config() | quick, "redis": redis.url, "group": unique("group")}
    path = folder / "streamfdr.yaml"
    path.write_text(json.dumps(config | {"policies": policies}))
    return path


def eventually(read, expected):
    """Wait for `read()` to equal `expected`, since scrapes lag behind the workers."""
    try:
        wait_until(lambda: read() == expected, "a scrape", interval=0.2)
    except TimeoutError:
        assert read() == expected


def test_series_follow_their_partitions_through_rebalances(kafka, redis_server, stack, tmp_path):
    policy, rng = new_policy(kafka, 4), random.Random(7)
    config = write_config(tmp_path, kafka, redis_server, {unique("policy"): policy})
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    prometheus = stack.enter_context(Prometheus(addresses))
    sent = 0

    def send():
        """Returns the wealth of each partition's last decision."""
        nonlocal sent
        for partition in range(4):
            p_values = [rng.random() ** rng.choice([1, 12]) for _ in range(200)]
            kafka.produce(policy["input"], events(p_values), partition=partition)
        sent += 800
        answers = decisions(kafka, policy["output"], sent)
        return sorted({str(answer["partition"]): answer["wealth"] for answer in answers}.items())

    def wealth():
        return sorted(
            (labels["partition"], x) for labels, x in prometheus.query("streamfdr_wealth")
        )

    def shares():
        """How many partitions each worker has any series for."""
        pairs = 'group by (instance, partition) ({__name__=~"streamfdr_.*", partition!=""})'
        counts = prometheus.query(f"count by (instance) ({pairs})")
        return {labels["instance"]: count for labels, count in counts}

    first = stack.enter_context(Worker(config, address=addresses[0]))
    last_wealth = send()
    eventually(wealth, last_wealth)
    eventually(shares, {first.address: 4})

    second = stack.enter_context(Worker(config, address=addresses[1]))
    eventually(shares, {first.address: 2, second.address: 2})
    eventually(wealth, last_wealth)  # recovered, with no new decision to take it from
    last_wealth = send()
    eventually(wealth, last_wealth)
    for worker in first, second:
        run("promtool", "check", "metrics", text=worker.get("/metrics")[1])

    assert first.stop() == 0
    eventually(shares, {second.address: 4})
    eventually(wealth, last_wealth)
    eventually(wealth, send())


# A test cannot wait for minutes, so these durations are shortened. The rules are otherwise as is.
SHORTER = {"offset 10m": "offset 2s", "[10m]": "[2s]", "> 60": "> 2"}
GRAFANA = {"$namespace": "stats", "$job": ".*", "$policy": ".*", "$__rate_interval": "10s"}
GRAFANA |= {"$__range": "5m", "[6h:1m]": "[5m:1s]"}
PANELS = {panel["title"]: panel.get("targets", []) for panel in DASHBOARD["panels"]}


def replaced(text, replacements):
    return re.sub("|".join(map(re.escape, replacements)), lambda m: replacements[m[0]], text)


def test_real_faults_raise_every_alert_and_fill_every_panel(kafka, stack, tmp_path):
    policies = {
        "all-null": new_policy(kafka),
        "noisy": new_policy(kafka, epoch=3),
        "held": new_policy(kafka, 2, shards=1),
        "stalled": new_policy(kafka),
        "waiting": new_policy(kafka, procedure="saffron-async"),
    }
    policies["missing"] = new_policy(kafka) | {"input": unique("missing")}
    topic = {name: policy["input"] for name, policy in policies.items()}
    redis, address = stack.enter_context(Redis()), f"127.0.0.1:{free_port()}"
    at_once = [RULES["StreamfdrPartitionHeld"] | {"for": "0s"}]
    labels = {"namespace": "stats", "pod": "worker-1"}
    prometheus = stack.enter_context(Prometheus([address], labels=labels, rules=at_once))
    config = write_config(tmp_path, kafka, redis, policies)
    worker = stack.enter_context(Worker(config, address=address))

    producer = Producer(kafka.config())
    long_ago = int(1000 * (time.time() - 32 * 86400))
    producer.produce(topic["waiting"], b'{"id": "x", "type": "start"}', timestamp=long_ago)
    lasting = {"transactional.id": unique("upstream"), "transaction.timeout.ms": 600_000}
    upstream = Producer(kafka.config() | lasting)
    upstream.init_transactions(60)
    upstream.begin_transaction()
    upstream.produce(topic["stalled"], b'{"p_value": 0.5}')
    upstream.flush(60)

    def feed():
        for value in events([0.9] * 1000):
            producer.produce(topic["all-null"], value)
            producer.produce(topic["held"], value, partition=1)
        for value in [*events([1e-9] * 90), *[b"not JSON"] * 10]:
            producer.produce(topic["noisy"], value)
        producer.flush(60)

    def alerting(alert):
        found = prometheus.query(replaced(RULES[alert]["expr"], SHORTER))
        return {labels["policy"] for labels, _ in found}

    def fed_until(condition, what):
        return wait_until(lambda: feed() or condition(), what, interval=0.3)

    def shown(query):
        """Return the finite series. A rate needs recent records, and a slow scrape leaves a gap."""

        def finite():
            found = prometheus.query(replaced(query, GRAFANA))
            return [labels for labels, value in found if math.isfinite(value)]

        return finite() or fed_until(finite, f"a value of {query}")

    for alert, culprit in {
        "StreamfdrPartitionHeld": "held",
        "StreamfdrTopicMissing": "missing",
        "StreamfdrLagGrowing": "held",
        "StreamfdrPartitionStalled": "stalled",
        "StreamfdrStreamDeaf": "all-null",
        "StreamfdrDeadLetters": "noisy",
        "StreamfdrTooManyDiscoveries": "noisy",
        "StreamfdrSuspectPValues": "noisy",
        "StreamfdrTestOpenTooLong": "waiting",
    }.items():
        fed_until(lambda a=alert, c=culprit: alerting(a) == {c}, f"{alert} on {culprit} alone")

    def rows(title, *columns):
        found = prometheus.query(replaced(PANELS[title][0]["expr"], GRAFANA))
        return {tuple(labels[name] for name in columns) for labels, _ in found}

    for title in PANELS.keys() - {"Unowned partitions"}:
        for target in PANELS[title]:
            assert shown(target["expr"])
            assert not prometheus.query(replaced(target["expr"], GRAFANA | {"$namespace": "other"}))
    assert rows("Firing alerts", "alertname", "policy") == {("StreamfdrPartitionHeld", "held")}
    assert rows("Held partitions", "partition", "reason", "pod") == {
        ("1", "beyond_shards", "worker-1")
    }
    assert rows("Workers by version", "version") == {(version("streamfdr"),)}
    assert rows("Partitions by epoch", "policy", "epoch") >= {("noisy", "3"), ("all-null", "1")}
    eventually(lambda: rows("Unowned partitions"), set())
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert label in shown(series)[0]
    run("promtool", "check", "metrics", text=worker.get("/metrics")[1])

    del policies["missing"]  # it has never had a partition
    eventually(lambda: alerting("StreamfdrStateNotSaved"), set())
    redis.kill()
    eventually(lambda: alerting("StreamfdrStateNotSaved"), set(policies))

    eventually(lambda: alerting("StreamfdrPartitionUnowned"), set())
    worker.kill()
    eventually(lambda: alerting("StreamfdrPartitionUnowned"), set(policies))
    eventually(
        lambda: rows("Unowned partitions", "policy", "pod"), {(p, "worker-1") for p in policies}
    )
    upstream.abort_transaction(60)


def test_the_p_value_panel_shows_a_density(tmp_path):
    """Four fifths of the values are uniform, and the rest are below every bound."""
    series = [
        {
            "series": f'streamfdr_p_values_bucket{{namespace="stats", le="{bound}"}}',
            "values": f"0+{200 + 800 * bound}x10",
        }
        for bound in Stats(0).p_values.bounds
    ]
    bars = [
        {
            "expr": f"round(100 * ({replaced(target['expr'], GRAFANA)}))",
            "eval_time": "10m",
            "exp_samples": [{"labels": "{}", "value": percent}],
        }
        for target, percent in zip(PANELS["p-values"], [280] + [80] * 9, strict=True)
    ]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": bars}
    (tmp_path / "test.yaml").write_text(json.dumps({"tests": [test]}))
    assert "SUCCESS" in run("promtool", "test", "rules", tmp_path / "test.yaml")
