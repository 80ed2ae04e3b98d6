"""SIGTERM ends a worker cleanly, and within the 30 s that Kubernetes allows by default."""

import contextlib
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.servers import Kafka, free_port, wait_until
from tests.system import streams
from tests.system.deployment import Deployment, get
from tests.system.flow import Flow
from tests.system.freezable import AFTER_OFFSETS
from tests.system.verifier import Verdict, verify

GRACE = 30


def stop_cleanly(worker):
    assert worker.stop(GRACE) == 0
    assert worker.logged("Stopped.")


def test_sigterm_under_load_saves_and_leaves_the_group(deployment, tmp_path):
    deployment.settings["save_interval"] = "1h"
    policy = deployment.policy(partitions=2)
    # Had it not left the group, its successor would wait for longer than this test does.
    worker = deployment.start(properties={"session.timeout.ms": 280_000})
    worker.wait_logged("Started.")
    with Flow(policy, tmp_path / "events.jsonl", rate=2_000) as flow:
        worker.wait_until(lambda: worker.deciding() == {0, 1}, "it was deciding")
        stop_cleanly(worker)
    successor = deployment.start()
    policy.wait_decided()

    recovered = successor.wait_logged("Partition recovered.")[0]
    assert recovered["offset"] > 0
    assert recovered["replayed"] == 0
    assert verify(policy) == Verdict(right=flow.sent - flow.duplicates)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a process's threads")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_another_thread_stops_the_worker(deployment, number):
    """The kernel may pick any thread. Sent to a thread's id, a signal prefers that thread."""
    policy = deployment.policy()
    worker = deployment.start()
    policy.wait_decided()

    def takes_signals(thread):
        with contextlib.suppress(OSError):  # it has ended
            return f"SigBlk:\t{0:016}" in Path(f"/proc/{thread}/status").read_text()

    threads = sorted(map(int, os.listdir(f"/proc/{worker.pid}/task")))
    os.kill(next(t for t in threads if t != worker.pid and takes_signals(t)), number)
    assert worker.wait(GRACE) == 0
    assert worker.logged("Partition given up.")


def test_two_signals_at_once_are_one_request(deployment):
    policy = deployment.policy()
    worker = deployment.start()
    policy.wait_decided()
    worker.pause()
    os.kill(worker.pid, signal.SIGINT)
    stop_cleanly(worker)


def test_a_later_signal_ends_it_at_once(deployment, redis):
    deployment.settings |= {"save_interval": "1h", "redis": f"{redis.url}?socket_timeout=60"}
    policy = deployment.policy()
    worker = deployment.start()
    streams.send(policy, 10)
    policy.wait_decided()
    redis.pause()  # so that its last save keeps it waiting
    wait_until(lambda: not worker.running or os.kill(worker.pid, signal.SIGINT), "its end", GRACE)
    assert worker.wait() == 128 + signal.SIGINT


def test_sigterm_stops_a_worker_that_is_starting(deployment):
    deployment.policy()
    address = f"127.0.0.1:{free_port()}"
    worker = deployment.start("--brokers", f"127.0.0.1:{free_port()}", "--http", address)

    def probes():
        with contextlib.suppress(OSError):
            return [get(f"http://{address}/{name}")[0] for name in ("healthz", "readyz")]

    assert worker.wait_until(probes, "it was listening") == [200, 503]
    stop_cleanly(worker)


def test_sigterm_stops_a_worker_while_redis_does_not_answer(deployment, redis):
    policy = deployment.policy(partitions=8)
    worker = deployment.start()
    streams.send(policy, 10)
    policy.wait_decided()
    redis.pause()
    streams.send(policy, 10)
    policy.wait_decided()
    stop_cleanly(worker)
    assert verify(policy) == Verdict(right=160)


@pytest.mark.servers
def test_sigterm_stops_a_worker_while_the_broker_is_down(redis, tmp_path):
    """With the default time-outs. One worker is in mid-transaction, and one is idle."""
    with (
        Kafka() as kafka,
        Deployment(kafka, redis, tmp_path, properties={}, can_freeze=True) as deployment,
    ):
        idle_policy = deployment.policy("idle")
        idle = deployment.start()
        del deployment.settings["policies"]["idle"]
        policy = deployment.policy()
        busy = deployment.start()
        idle_policy.wait_decided()
        policy.wait_decided()
        with Flow(policy, tmp_path / "events.jsonl", rate=2_000):
            busy.wait_until(busy.deciding, "it was deciding")
            deployment.freeze(busy, AFTER_OFFSETS, lambda: policy.open_transactions(policy.output))
        kafka.kill()
        busy.resume()

        idle.wait_logged("Could not")
        for worker in (busy, idle):
            assert [worker.get(probe)[0] for probe in ("/healthz", "/readyz")] == [200, 200]
        with ThreadPoolExecutor() as threads:
            list(threads.map(stop_cleanly, (busy, idle)))
        assert deployment.tracebacks() == []
