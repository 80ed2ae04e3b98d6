"""Files of p-values through real workers, against `replay` and the verifier."""

import json

import pytest

from tests.data import DATA
from tests.system import streams
from tests.system.deployment import QUICK, STREAMFDR, Worker, streamfdr
from tests.system.verifier import Epoch, Verdict, saffron, verify


def test_with_no_rule_named_the_output_equals_replays_through_a_kill(deployment, tmp_path):
    """Where upworthy.csv is absent, its generated twin stands in."""
    is_public = (DATA / "upworthy.csv").exists()
    headlines = streams.table("upworthy", "public" if is_public else "generated", tmp_path)
    mixed, jobs = streams.every_kind(3_000, tmp_path), []
    for file, key in ((headlines, "id"), (mixed, "key")):
        for count in (1, 3):
            policy = deployment.policy(f"{key}-{count}", partitions=count, procedure=None)
            expected = policy.replay(file, "--partitions", count, "--key", key)
            jobs.append((policy, policy.stage(file, "--key", key), expected))

    def feed(quarter):
        for policy, records, _ in jobs:
            policy.feed(records[len(records) * quarter // 4 : len(records) * (quarter + 1) // 4])

    def decide(quarter):
        feed(quarter)
        for policy, _, _ in jobs:
            policy.wait_decided()

    first = deployment.start(properties=QUICK)
    decide(0)
    first.wait_saved()
    first.kill()
    deployment.settings["save_interval"] = "1h"  # so that this kill loses state
    second = deployment.start(properties=QUICK)
    decide(1)
    feed(2)
    second.kill()
    last = deployment.start()
    decide(3)

    recovered = last.logged("Partition recovered.")
    assert len(recovered) == 8
    assert all(0 < x["replayed"] < x["offset"] for x in recovered), "from Redis, and then Kafka"
    for policy, _, expected in jobs:
        assert policy.answers() == expected
    of_headlines, _, of_mixed, _ = ([json.loads(x) for x in expected] for *_, expected in jobs)
    assert {x["procedure"] for x in of_headlines + of_mixed} == {"relay"}
    assert {x["type"] for x in of_mixed} == {"decision", "decisions", "threshold", "cancelled"}
    assert any(x.get("reason") == "lag" for x in of_mixed)
    assert len(of_headlines) == len(streams.rows(headlines))
    if is_public:
        assert sum(x["discovery"] for x in of_headlines) == 1910


@pytest.mark.parametrize("source", streams.SOURCES)
def test_one_partition_with_a_restart_in_the_middle(deployment, source, tmp_path):
    file = streams.table("airway", source, tmp_path)
    policy = deployment.policy()
    first = deployment.start()
    records = policy.stage(file)
    half = len(records) // 2
    policy.feed(records[:half])
    policy.wait_decided()
    assert first.stop() == 0
    second = deployment.start()
    policy.feed(records[half:])
    policy.wait_decided()

    recovered = second.logged("Partition recovered.")[0]
    assert recovered["offset"] == half
    assert recovered["replayed"] == 0
    answers = policy.answers()
    assert answers == policy.replay(file)
    assert verify(policy) == Verdict(right=len(streams.rows(file)))
    if source == "public":  # the count of R's onlineFDR
        assert sum(json.loads(answer)["discovery"] for answer in answers) == 3883


@pytest.mark.parametrize("source", streams.SOURCES)
def test_four_partitions_on_two_workers(deployment, source, tmp_path):
    file = streams.table("airway", source, tmp_path)
    policy = deployment.policy(partitions=4)
    workers = [deployment.start(), deployment.start()]
    deployment.wait_until(
        lambda: [len(w.metric("streamfdr_wealth")) for w in workers] == [2, 2], "an even split"
    )
    policy.command("send", file, "--key", "id")
    policy.wait_decided()

    answers = policy.answers()
    assert answers == policy.replay(file, "--partitions", 4, "--key", "id")
    assert verify(policy) == Verdict(right=len(streams.rows(file)))

    wealth = {answer["partition"]: answer["wealth"] for answer in map(json.loads, answers)}
    one, other = workers
    deployment.wait_until(
        lambda: one.metric("streamfdr_wealth") | other.metric("streamfdr_wealth") == wealth,
        "scrapes to show each partition's last wealth",
    )
    assert one.deciding()
    assert other.deciding()


def test_flags_alone_are_enough_and_a_scrape_counts_the_work(deployment, kafka, redis, tmp_path):
    topic, output = kafka.create_topic(), kafka.create_topic()
    kafka.create_topic(name=f"{topic}.dead")
    file = streams.table("airway", "generated", tmp_path)
    streamfdr("send", file, "--topic", topic, "--brokers", kafka.brokers, "--procedure", "saffron")
    p_values = [float(row["p_value"]) for row in streams.rows(file)]
    *thresholds, next_threshold = saffron([*p_values, 1.0], alpha=0.1)

    flags = f"""--input {topic} --output {output} --procedure saffron --alpha 0.1 --group {topic}
        --brokers {kafka.brokers} --redis {redis.url} --http 127.0.0.1:0"""
    with Worker([*STREAMFDR, "run", *flags.split()], tmp_path / "worker.log") as worker:
        expected = {
            "streamfdr_next_threshold": pytest.approx(next_threshold, rel=1e-9),
            "streamfdr_tests_total": len(p_values),
            "streamfdr_p_values_count": len(p_values),
            "streamfdr_discoveries_total": sum(map(float.__le__, p_values, thresholds)),
            "streamfdr_consumer_lag": 0,
            "streamfdr_state_lag": 0,
            "streamfdr_families": 1,
        }
        worker.wait_until(
            lambda: all(worker.metric(n, policy=topic) == {0: v} for n, v in expected.items()),
            f"a scrape showed {expected}",
        )
        assert worker.stop() == 0
    assert len(worker.logged()) == len(worker.output.splitlines()), "every line is JSON"
    assert {entry["level"] for entry in worker.logged()} == {"info"}


def test_many_policies_in_one_worker_two_of_them_on_one_topic(deployment, tmp_path):
    strict = deployment.policy("strict", partitions=2, alpha=0.01)
    loose = deployment.policy("loose", partitions=2, alpha=0.2, input=strict.input)
    other = deployment.policy("other", procedure="addis", emit="discoveries")
    worker = deployment.start()
    file = streams.table("airway", "generated", tmp_path)
    strict.command("send", file)
    other.command("send", file)
    for policy in (strict, loose, other):
        policy.wait_decided()

    count = len(streams.rows(file))
    assert verify(strict, {1: Epoch(0.01, shards=2)}) == Verdict(right=count)
    assert verify(loose, {1: Epoch(0.2, shards=2)}) == Verdict(right=count)
    answers = other.answers()
    assert answers == other.replay(file)
    assert {json.loads(answer)["discovery"] for answer in answers} == {True}
    assert worker.metric("streamfdr_tests_total", by="policy").keys() == {
        "strict",
        "loose",
        "other",
    }
    assert worker.stop() == 0
