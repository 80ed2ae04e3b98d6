"""Latency from send to committed decision, for a `read_committed` reader, at a low rate."""

import threading
import time

import msgspec
import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.results import Result, ratios

RATE = 1_000  # events per second
SECONDS = 12
SETTLING = 2  # seconds left out at the start


def measure(bench, repeats):
    ours, bare = [], []
    for _ in range(repeats):
        with bench.worker(bench.kafka.create_topic(), {}) as worker:
            ours.append(_delays(bench, worker))
        with bench.bare(bench.kafka.create_topic()) as loop:
            bare.append(_delays(bench, loop))
    for name, quantile in [("median", 0.5), ("99th percentile", 0.99)]:
        ours_ms, bare_ms = ([1e3 * np.quantile(d, quantile) for d in run] for run in (ours, bare))
        yield Result(
            f"delay, {name}, against the bare loop's", ratios(ours_ms, bare_ms), at_most=1.5
        )
        yield Result(f"delay, {name}", ours_ms, "ms")


def _delays(bench, contender):
    producer = Producer(bench.kafka.config() | {"linger.ms": 0})
    producer.produce(contender.source, b'{"id":"-1","p_value":0.5}', b"key")
    contender.reach(1)
    reader = Consumer(bench.kafka.config() | {"group.id": "reader", "enable.auto.commit": False})
    reader.assign([TopicPartition(contender.sink, 0, 0)])
    sent, seen = np.zeros(RATE * SECONDS), {}

    def send():
        began = time.perf_counter()
        for i, p in enumerate(np.random.default_rng(0).random(len(sent)).tolist()):
            time.sleep(max(0, began + i / RATE - time.perf_counter()))
            sent[i] = time.perf_counter()
            producer.produce(contender.source, b'{"id":"%d","p_value":%r}' % (i, p), b"key")
        producer.flush(30)

    sender = threading.Thread(target=send)
    sender.start()
    deadline = time.monotonic() + SECONDS + 60
    while len(sent) - 1 not in seen and time.monotonic() < deadline:
        if (message := reader.poll(0.1)) and not message.error():
            seen[int(msgspec.json.decode(message.value())["id"])] = time.perf_counter()
    sender.join()
    reader.close()
    return [seen[i] - sent[i] for i in range(RATE * SETTLING, len(sent))]
