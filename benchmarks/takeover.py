"""Saving and taking over a million families, with a real Redis and the embedded broker.

Times are the CPU time of the worker and of Redis together, and the worker's clock shows the same.
"""

import gc
import time

import psutil

from benchmarks.results import Result, ratios
from streamfdr.adapters.embedded.broker import Entry
from streamfdr.adapters.redis import RedisStore
from streamfdr.engine.partition import warm_up
from streamfdr.worker.assigned_partition import Phase
from streamfdr.worker.metrics import GAUGE_INTERVAL
from tests.servers import Redis
from tests.worker.rig import Rig, policy

FAMILIES = 1_000_000
TO_STOP = 20  # seconds that a stopping worker has
BY_KEY = policy(family="key", emit="discoveries")


class CpuClock:
    def __init__(self, redis):
        self._redis = psutil.Process(redis.process.pid)
        self.skipped = 0.0

    def monotonic(self):
        return time.process_time() + sum(self._redis.cpu_times()[:2]) + self.skipped

    def time(self):
        return time.time()


def measure(repeats, families=FAMILIES):
    warm_up(BY_KEY)
    with Redis() as redis:
        rig = Rig(partitions=2)
        rig.clock, rig.store = CpuClock(redis), RedisStore(redis.url)
        for n in range(families):
            rig.inputs[0].append(Entry(b'{"p_value":0.7}', b"family-%d" % n, None, 0, None))
        gc.freeze()  # as the worker does, and so that the broker's records are never scanned
        thresholds = gc.get_threshold()
        gc.set_threshold(200_000)
        save = _last_save(rig, families)
        loads, waits = zip(*(_takeover(rig) for _ in range(repeats)), strict=True)
        gc.set_threshold(*thresholds)
        gc.unfreeze()
    yield Result(f"saving {families:,} changed families on stopping", [save], "s", at_most=TO_STOP)
    yield Result("loading them", loads, "s")
    name = "the longest that another partition waits meanwhile"
    yield Result(name, waits, "s")
    yield Result("the same, against the load", ratios(waits, loads), at_most=0.1)


def _last_save(rig, families):
    worker = rig.join(BY_KEY, save_interval=1e9)
    while not (rig.seal() and rig.seal().offset == families):
        worker.poll_once()
    began = rig.clock.monotonic()
    worker.close()
    return rig.clock.monotonic() - began


def _takeover(rig):
    """The time until partition 0 is live, and the longest from a test to partition 1's answer."""
    clock, worker = rig.clock, rig.join(BY_KEY)

    def wait_for_an_answer():
        sent = clock.monotonic()
        rig.send({"p_value": 0.7}, to=1)
        while rig.seal(1).offset < rig.inputs[1].bounds().high:
            worker.poll_once()
        return clock.monotonic() - sent

    began, waits = clock.monotonic(), [wait_for_an_answer()]
    while worker.assignment[0].phase is not Phase.LIVE:
        waits.append(wait_for_an_answer())
    load = clock.monotonic() - began
    clock.skipped += GAUGE_INTERVAL  # the first gauges read every family, so they count too
    waits.append(wait_for_an_answer())
    rig.stop(worker)
    return load, max(waits)
