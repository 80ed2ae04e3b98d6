"""Files of p-values through real workers, against `replay` and the verifier."""

import json

import pytest

from tests.system import streams
from tests.system.deployment import STREAMFDR, Worker, streamfdr
from tests.system.verifier import Epoch, Verdict, saffron, verify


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
