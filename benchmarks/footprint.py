"""What one worker uses, for the chart's `resources`: `python -m benchmarks.footprint`."""

import json
import os
import random
import sys
import tempfile
import time
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.workers import Worker, new_policy
from tests.servers import Kafka, Redis

PARTITIONS = 8
EACH = 150_000  # enough to fill a partition's window of ids
IDLE_SECONDS = 20
MIB = 2**20


def decided(worker):
    families = text_string_to_metric_families(worker.get("/metrics")[1])
    return sum(s.value for f in families for s in f.samples if s.name == "streamfdr_tests_total")


def peak_memory(worker):
    status = Path(f"/proc/{worker.pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def cpu(worker):
    user, system = Path(f"/proc/{worker.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def measure(kafka, redis, folder):
    policy, rng = new_policy(kafka, PARTITIONS), random.Random(1)
    config = folder / "streamfdr.yaml"
    settings = {"kafka": kafka.config(), "redis": redis.url, "policies": {"footprint": policy}}
    config.write_text(json.dumps(settings))
    as_in_the_image = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(folder)}

    with Worker(config, env=as_in_the_image) as worker:
        print(f"start, compiling kernels: {cpu(worker):.1f} s of CPU")
        worker.stop()
    with Worker(config, env=as_in_the_image) as worker:
        print(f"start, kernels cached:    {cpu(worker):.1f} s of CPU")
        time.sleep(2)
        before = cpu(worker)
        time.sleep(IDLE_SECONDS)
        share = (cpu(worker) - before) / IDLE_SECONDS
        print(
            f"idle, with no state:      {peak_memory(worker) / MIB:.0f} MiB, {share:.1%} of a core"
        )
        worker.stop()

    for partition in range(PARTITIONS):
        tests = (
            {"id": f"{rng.getrandbits(128):032x}", "p_value": rng.random()} for _ in range(EACH)
        )
        kafka.produce(policy["input"], map(json.dumps, tests), partition=partition)
    with Worker(config, env=as_in_the_image) as worker:
        before, total = cpu(worker), PARTITIONS * EACH
        worker.wait_until(lambda: time.sleep(0.5) or decided(worker) == total, "the end", 900)
        each_million = (cpu(worker) - before) / total * 1e6
        print(f"clearing a backlog:       {each_million:.1f} s of CPU per million tests")
        print(f"its peak, windows full:   {peak_memory(worker) / MIB:.0f} MiB")
        began = time.monotonic()
        worker.stop()
        print(f"SIGTERM to exit:          {time.monotonic() - began:.1f} s")
    stored = redis.client().info("memory")["used_memory"]
    print(f"Redis:                    {stored / PARTITIONS / MIB:.1f} MiB per partition")


if __name__ == "__main__":
    if sys.platform != "linux":
        sys.exit("This reads peak memory from /proc, so it needs Linux.")
    with Kafka(quick=False) as kafka, Redis() as redis, tempfile.TemporaryDirectory() as folder:
        measure(kafka, redis, Path(folder))
