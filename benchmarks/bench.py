"""Real Kafka and Redis, and the programs to compare on them, each in its own process."""

import json
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import psutil
from confluent_kafka import Producer

from streamfdr.adapters.kafka.admin import Admin
from tests.servers import Kafka, Process, Redis

ROOT = Path(__file__).resolve().parent.parent
QUIX = "quixstreams==3.28.1"


class Contender:
    """A running program under measurement, which reads `source` and writes `sink`."""

    def __init__(self, process, committed, source=None, sink=None):
        """`committed` gives the offset that the program has reached."""
        self.process, self.committed, self.source, self.sink = process, committed, source, sink
        self._os = psutil.Process(process.pid)

    def cpu(self):
        """Return the CPU seconds used so far, over all its threads."""
        times = self._os.cpu_times()
        return times.user + times.system

    def memory(self):
        return self._os.memory_info().rss

    def reach(self, offset, timeout=900):
        """Wait until it has committed `offset`, and return the offset that it has committed."""
        deadline = time.monotonic() + timeout
        while (committed := self.committed()) < offset:
            if not self.process.running or time.monotonic() > deadline:
                raise RuntimeError(
                    f"The program stopped at offset {committed}:\n{self.process.output[-2000:]}"
                )
            time.sleep(0.01)
        return committed

    def cost(self, end):
        """Return CPU and wall seconds per record, from its first commit until offset `end`."""
        first, cpu, wall = self.reach(1), self.cpu(), time.monotonic()
        count = self.reach(end) - first
        return (self.cpu() - cpu) / count, (time.monotonic() - wall) / count


class Bench:
    """Fills topics on one Kafka and one Redis, and starts the programs to compare."""

    def __init__(self, kafka, redis):
        self.kafka, self.redis = kafka, redis
        self.admin = Admin(kafka.config())

    def producer(self):
        return Producer(self.kafka.config() | {"enable.idempotence": True, "linger.ms": 20})

    def committed(self, group, topic):
        return self.admin.committed(group, topic).get(0, (0,))[0]

    def load(self, records, topic=None):
        """Append (value, key) pairs to a topic of one partition, by default a new one."""
        topic, producer = topic or self.kafka.create_topic(), self.producer()
        for i, (value, key) in enumerate(records):
            while i % 1000 == 0 and len(producer) > 50_000:
                producer.poll(0.01)
            producer.produce(topic, value, key)
        if producer.flush(120):
            raise RuntimeError(f"Could not fill {topic}.")
        return topic

    def worker(self, source, policy, name=None, checkout=ROOT, **settings):
        """Start `streamfdr run`, with deduplication, metrics and saves at their defaults."""

        def command(name, sink):
            topics = {"input": source, "output": sink, "dead_letter": f"{sink}.dead"}
            config = {
                "kafka": self.kafka.config(),
                "redis": self.redis.url,
                "group": name,
                "http": "127.0.0.1:0",
                "policies": {"bench": topics | policy},
            }
            (path := self.kafka.folder / f"{name}.yaml").write_text(json.dumps(config | settings))
            return [sys.executable, "-m", "streamfdr", "run", "-c", path]

        if name is None:
            self.redis.client().flushall()  # or the last run's marker would hold the partition
        return self._run(source, command, name, checkout)

    def bare(self, source, *, round_trip=False, deserializer=()):
        """`deserializer` is a format and a registry's URL."""

        def command(name, sink):
            arguments = [self.kafka.brokers, f"{name}.bench", source, sink]
            arguments += [self.redis.url] if round_trip else []
            module = "confluent" if deserializer else "bare"
            return [sys.executable, "-m", f"benchmarks.rivals.{module}", *arguments, *deserializer]

        return self._run(source, command)

    def quix(self, source):
        def command(name, sink):
            arguments = [self.kafka.brokers, f"{name}.bench", source, sink]
            script = ROOT / "benchmarks" / "rivals" / "quix.py"
            return [_quix_python(), script, *arguments, self.kafka.folder / name]

        return self._run(source, command)

    @contextmanager
    def _run(self, source, command, name=None, checkout=ROOT):
        name = name or uuid.uuid4().hex[:8]
        sink = self.kafka.create_topic()
        self.kafka.create_topic(name=f"{sink}.dead")
        log = self.kafka.folder / f"{sink}.log"
        with Process(command(name, sink), log, cwd=checkout) as process:
            yield Contender(process, partial(self.committed, f"{name}.bench", source), source, sink)
        for deleted in self.kafka.admin.delete_topics([sink, f"{sink}.dead"]).values():
            deleted.result(60)


@contextmanager
def servers():
    settings = {  # so that records which a long run deletes soon leave the disk
        "log.retention.check.interval.ms": 5000,
        "log.segment.delete.delay.ms": 1000,
        "log.segment.bytes": 1 << 28,
    }
    with Kafka(quick=False, settings=settings) as kafka, Redis() as redis:
        yield Bench(kafka, redis)


def _quix_python():
    folder = ROOT / ".cache" / QUIX.replace("==", "-")
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", QUIX], check=True)
        (folder / "installed").touch()
    return folder / "bin" / "python"
