"""The worker at its extremes: a million families, fifty million events, and an idle topic."""

import json
import time
from datetime import datetime

import psutil

from benchmarks.results import Result
from benchmarks.streams import FAMILIES, records
from tests.servers import wait_until

MILLION = 1_000_000
SOAK_MILLIONS = 50
IDLE_SECONDS = 20


def families(bench, repeats):
    by_key = {"family": "key"}
    # Each family has had enough tests to fill its ledger, as a long-lived one would.
    many, one = (bench.load(records(name, 30 * FAMILIES)) for name in ("families-by-key", "plain"))
    extra = []
    for _ in range(repeats):
        extra.append((_memory(bench, many, by_key) - _memory(bench, one, by_key)) / FAMILIES)
    yield Result(f"memory per family, with {FAMILIES:,}", extra, "bytes", at_most=2500)

    redis = bench.redis.client()
    redis.flushall()
    topic = bench.load(
        (b'{"p_value":0.7}', b"family-%d" % (i % MILLION)) for i in range(2 * MILLION)
    )
    redis.config_set("slowlog-log-slower-than", 1000)
    redis.config_set("slowlog-max-len", 100_000)
    redis.slowlog_reset()
    with bench.worker(topic, by_key, "takeover") as worker:
        worker.reach(2 * MILLION)
        worker.process.stop(300)
    takeovers, rebuilds = [], []
    for _ in range(repeats):
        takeovers.append(_takeover(bench, topic, by_key))
    stored = redis.info("memory")["used_memory"]
    redis.flushall(asynchronous=True)
    rebuilds.append(_takeover(bench, topic, by_key))
    longest = max((entry["duration"] for entry in redis.slowlog_get(100_000)), default=1000)
    yield Result("taking over a partition with a million families", takeovers, "s")
    yield Result("the same with Redis emptied, from two million records", rebuilds, "s")
    yield Result("the longest that any command blocked Redis meanwhile", [longest / 1000], "ms")
    yield Result("Redis's memory per family, after two tests each", [stored / MILLION], "bytes")


def _memory(bench, topic, policy):
    with bench.worker(topic, policy) as worker:
        worker.reach(30 * FAMILIES)
        time.sleep(5)  # let a save finish, and the client's queues drain
        return worker.memory()


def _takeover(bench, topic, policy):
    """Seconds from a new worker's joining the group to its being ready to decide."""
    with bench.worker(topic, policy, "takeover") as worker:
        worker.process.wait_until(lambda: "recovered" in worker.process.output, "recovery", 600)
        worker.process.stop(300)
        lines = map(json.loads, worker.process.output.splitlines())
    times = {line["message"]: datetime.fromisoformat(line["time"]) for line in lines}
    return (times["Partition recovered."] - times["Started."]).total_seconds()


def soak(bench, _repeats):
    """Repeat a million records. An id returns only after it has left the deduplication window."""
    million, topic = list(records("plain", MILLION)), bench.kafka.create_topic()
    redis, broker = bench.redis.client(), psutil.Process(bench.kafka.process.pid)
    memory, stored, cpu, broker_cpu = [], [], [], []
    with bench.worker(topic, {}) as worker:
        for done in range(MILLION, SOAK_MILLIONS * MILLION + 1, MILLION):
            before = worker.cpu(), sum(broker.cpu_times()[:2])
            bench.load(million, topic)
            worker.reach(done)
            cpu.append(worker.cpu() - before[0])
            broker_cpu.append(sum(broker.cpu_times()[:2]) - before[1])
            [key] = [key for key in redis.keys("streamfdr:*") if key.endswith(b":1")]
            wait_until(lambda key=key, done=done: _saved_offset(redis, key) == done, "a save")
            memory.append(worker.memory())
            stored.append(sum(len(name) + len(value) for name, value in redis.hscan_iter(key)))
            for name in (topic, worker.sink):
                bench.kafka.delete_records(name, before=done)
    what = f"after {SOAK_MILLIONS} million events, against after one"
    yield Result(f"memory {what}", [memory[-1] / memory[0]])
    yield Result("the same at its highest", [max(memory) / memory[0]])
    yield Result(f"size in Redis {what}", [stored[-1] / stored[0]])
    yield Result("memory at the end", [memory[-1] / 1e6], "MB")
    yield Result("size in Redis at the end", [stored[-1] / 1e6], "MB")
    yield Result("the worker's CPU per record, for each million", cpu[1:], "µs")
    yield Result("the broker's CPU per record, in and out, with one replica", broker_cpu[1:], "µs")


def _saved_offset(redis, key):
    return json.loads(redis.hget(key, "header").partition(b"\n")[0])["seal"]["offset"]


def idle(bench, repeats):
    shares = []
    with bench.worker(bench.load(records("plain", 10)), {}) as worker:
        worker.reach(10)
        for _ in range(repeats):
            before = worker.cpu()
            time.sleep(IDLE_SECONDS)
            shares.append(100 * (worker.cpu() - before) / IDLE_SECONDS)
        yield Result("an idle worker's share of one core", shares, "%")
        yield Result("an idle worker's memory", [worker.memory() / 1e6], "MB")
