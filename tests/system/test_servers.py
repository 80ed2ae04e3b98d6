"""Servers that are secured, clustered, or not there."""

import pytest

from tests.servers import Redis, RedisCluster, RedisSentinel, free_port
from tests.system import streams
from tests.system.deployment import CALM, Deployment
from tests.system.flow import Flow
from tests.system.verifier import Verdict, verify

PASSWORD = "not-for-the-log"
STORES = {
    "tls": lambda: Redis(tls=True, password=PASSWORD),
    "cluster": lambda: RedisCluster(3, password=PASSWORD),
    "valkey": lambda: Redis(valkey=True, password=PASSWORD),
}


@pytest.mark.parametrize("store", STORES)
def test_a_restart_over_sasl_and_tls_finds_its_state(kafka, store, tmp_path):
    properties = kafka.secure_config() | CALM
    with (
        STORES[store]() as redis,
        Deployment(kafka, redis, tmp_path, properties=properties) as deployment,
    ):
        policy = deployment.policy(partitions=4)
        for _ in range(2):
            worker = deployment.start()
            streams.send(policy)
            policy.wait_decided()
            assert worker.stop() == 0
            assert PASSWORD not in worker.output
            assert kafka.password not in worker.output

    found = {(e["offset"], e["replayed"]) for e in worker.logged("Partition recovered.")}
    assert (200, 0) in found
    assert verify(policy) == Verdict(right=1600)


def test_a_worker_decides_through_a_sentinel_failover(kafka, tmp_path):
    with (
        RedisSentinel(password=PASSWORD, sentinel_password=f"also-{PASSWORD}") as redis,
        Deployment(kafka, redis, tmp_path) as deployment,
    ):
        policy, worker = deployment.policy(), deployment.start()
        with Flow(policy, tmp_path / "events.jsonl", rate=100) as flow:
            worker.wait_until(worker.deciding, "it was deciding")
            redis.primary.kill()
            worker.wait_logged("State is not being saved.")
            worker.wait_logged("State is being saved again.")
        policy.wait_decided()
        assert worker.stop() == 0
        [recovered] = deployment.start().wait_logged("Partition recovered.")

    assert recovered["offset"] == flow.sent
    assert recovered["replayed"] == 0  # so the promoted replica had the last save
    assert verify(policy) == Verdict(right=flow.sent - flow.duplicates)
    assert PASSWORD not in worker.output


def test_a_redis_that_became_a_replica_is_reconnected_to(deployment, redis):
    deployment.policy()
    worker = deployment.start()
    worker.wait_logged("Partition recovered.")
    with redis.client() as client:
        before = {c["id"] for c in client.client_list("normal")} - {str(client.client_id())}
        assert before
        client.replicaof("127.0.0.1", free_port())
        assert "read only" in worker.wait_logged("State is not being saved.")[0]["message"]
        worker.wait_until(
            lambda: before.isdisjoint(c["id"] for c in client.client_list()), "it had hung up"
        )
        client.replicaof("NO", "ONE")
    worker.wait_logged("State is being saved again.")


def refusal(worker):
    assert worker.wait(120) == 2
    assert len(worker.output.splitlines()) == 1, worker.output
    return worker.output


def test_a_start_that_cannot_work_is_refused_with_its_cause(deployment, kafka):
    """The workers run side by side, since two of them wait for an answer that never comes."""
    policy = deployment.policy()
    nowhere = f"127.0.0.1:{free_port()}"
    wrong = kafka.secure_config() | {"sasl.password": PASSWORD}
    no_broker = deployment.start("--brokers", nowhere)
    wrong_password = deployment.start(properties=wrong)
    no_redis = deployment.start("--redis", f"redis://:{PASSWORD}@{nowhere}")
    port_taken = deployment.start("--http", kafka.brokers)
    misspelt = deployment.start(properties={"linger.millis": 5})
    policy.settings["output"] = kafka.create_topic(config={"cleanup.policy": "compact"})
    compacted = deployment.start()

    assert f"Redis at {nowhere}" in refusal(no_redis)
    assert f"Cannot listen on {kafka.brokers}" in refusal(port_taken)
    assert "linger.millis" in refusal(misspelt)
    assert "is compacted" in refusal(compacted)
    assert f"Kafka at {nowhere}" in refusal(no_broker)
    assert "Authentication failed" in refusal(wrong_password)
    assert not any(PASSWORD in worker.output for worker in deployment.workers)
