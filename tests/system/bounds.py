"""Hard input and failing servers, with each command under a cap of 1 GiB. Linux only.

    python -m tests.system.bounds [CASE ...] [--checkout FOLDER]

A case passes if its job finishes, or is refused quickly and clearly. The cap is an rlimit on data,
which counts threads' stacks too, so it is somewhat stricter than a container's limit.
"""

import argparse
import json
import socket
import struct
import subprocess
import sys
import tempfile
import time
import timeit
import traceback
import uuid
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path

import msgspec
from confluent_kafka import Consumer, Producer, TopicPartition

from streamfdr.codec.json.nesting import rows_too_deep
from tests.servers import Kafka, Redis
from tests.servers.kafka import QUIET
from tests.system.deployment import CALM, STREAMFDR, Deployment

MIB = 2**20
CAPPED = ["sh", "-c", 'ulimit -d 1048576 && exec "$@"', "sh"]
QUOTA = 512 * 1024  # bytes a second
CASES = {}


def case(function):
    """Register a case. It is given the `Site`, asserts, and returns what it measured."""
    CASES[function.__name__.replace("_", "-")] = function
    return function


class Site(ExitStack):
    """The capped program, a folder, and servers that start when a case first needs them."""

    def __init__(self, checkout):
        super().__init__()
        self.program = [*CAPPED, "env", "-C", checkout, *STREAMFDR]
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))

    @cached_property
    def kafka(self):
        return self.enter_context(Kafka())

    @contextmanager
    def deployment(self, **properties):
        folder = tempfile.mkdtemp(dir=self.folder)
        options = {"properties": CALM | properties, "program": self.program}
        with Redis() as redis, Deployment(self.kafka, redis, folder, **options) as deployment:
            yield deployment
        assert deployment.tracebacks() == []

    def replay(self, events, *flags):
        """The finished `streamfdr replay` of these events."""
        path = self.folder / "events.jsonl"
        with path.open("w") as file:
            file.writelines(json.dumps(event) + "\n" for event in events)
        command = [*self.program, "replay", path, "--format", "summary", *flags]
        done = subprocess.run(command, capture_output=True, text=True)
        assert "Traceback" not in done.stderr, done.stderr[-1000:]
        return done


def status(worker, name):
    """A number from the process's status in /proc. Sizes are in KiB."""
    return int(Path(f"/proc/{worker.pid}/status").read_text().partition(f"{name}:")[2].split()[0])


def peak(worker):
    return f"peak {status(worker, 'VmHWM') // 1024} MiB"


def plain_tests(count, **more):
    return (json.dumps({"id": i, "p_value": (i % 97 + 1) / 98, **more}) for i in range(count))


def families(count, **more):
    return ({"id": i, "p_value": 0.5, "team": f"team-{i}", **more} for i in range(count))


def wait_tests(worker, count, seconds):
    def done():
        time.sleep(0.5)
        return worker.total("streamfdr_tests_total") >= count

    worker.wait_until(done, f"it had decided {count:,} tests", seconds)


@case
def compressed(site):
    """20,000 repetitive records of 100 KB, in zstd."""
    with site.deployment() as deployment:
        policy = deployment.policy()
        settings = {"compression.type": "zstd", "linger.ms": 100}
        producer = Producer(site.kafka.config() | settings, logger=QUIET)
        for i in range(20_000):
            value = b'{"id": %d, "p_value": 0.5, "note": "%s"}' % (i, b"x" * 100_000)
            producer.produce(policy.input, value)
            if i % 900 == 899:
                producer.flush()
        producer.flush()
        worker = deployment.start()
        wait_tests(worker, 20_000, 120)
        policy.command("audit")
        return f"all decided and audited, {peak(worker)}"


def set_quota(kafka, client):
    """librdkafka cannot set a quota, so send the request AlterClientQuotas, version 0, by hand."""

    def string(text):
        return struct.pack(">h", len(text)) + text.encode()

    one = struct.pack(">i", 1)  # the length of an array
    header = struct.pack(">hhi", 49, 0, 0) + string("quota")
    entity = one + string("client-id") + string(client)
    change = one + string("producer_byte_rate") + struct.pack(">d?", QUOTA, False)
    request = header + one + entity + change + b"\0"
    with socket.create_connection(("127.0.0.1", kafka.port), 30) as connection:
        connection.sendall(struct.pack(">i", len(request)) + request)
        *_, error = struct.unpack(">iiiih", connection.recv(18, socket.MSG_WAITALL))
    assert error == 0


@case
def quota(site):
    """A produce quota of 512 KiB/s, with 2 kB passed through in each answer."""
    client, seconds = f"client-{uuid.uuid4().hex[:8]}", 55
    set_quota(site.kafka, client)
    with site.deployment(**{"client.id": client}) as deployment:
        policy = deployment.policy(passthrough=["note"])
        site.kafka.produce(policy.input, plain_tests(40_000, note="x" * 2000))
        worker = deployment.start()
        worker.wait_logged("Partition recovered.")
        time.sleep(15)  # the broker lets a client begin with a burst
        before = worker.total("streamfdr_tests_total")
        time.sleep(seconds)
        rate = (worker.total("streamfdr_tests_total") - before) / seconds
        assert rate, "Nothing was decided."
        share = rate * len(site.kafka.read(policy.output)[0]) / QUOTA
        failed = len(worker.logged("A transaction failed"))
        found = f"{rate:.0f} records a second, {share:.2f} of the quota, {failed} failed commits"
        assert share >= 0.7, found
        assert worker.logged("The broker is throttling"), found
        return f"{found}, {peak(worker)}"


@case
def timeout(site):
    """A batch of 400,000 tests, whose answers cannot be written within the transaction's 1 s."""
    with site.deployment(**{"transaction.timeout.ms": 1000}) as deployment:
        policy = deployment.policy(procedure="batch-bh")
        site.kafka.produce(policy.input, plain_tests(400_000, batch="b"))
        worker = deployment.start()
        policy.wait_decided()
        threads = status(worker, "Threads")
        site.kafka.produce(policy.input, [json.dumps({"type": "close_batch", "batch": "b"})])
        began = time.monotonic()
        worker.wait_until(lambda: worker.logged("Partition held."), "it held the partition", 60)
        found = f"held after {time.monotonic() - began:.0f} s, {peak(worker)}"
        worker.wait_held("timed_out")
        worker.wait_until(lambda: status(worker, "Threads") <= threads + 2, "its threads ended", 15)
        worker.stop()
        wait_tests(worker := deployment.start(properties={"transaction.timeout.ms": 60_000}), 1, 90)
        assert worker.total("streamfdr_tests_total") == 400_000
        return f"{found}, no thread left over; with a timeout of 60 s, all decided"


@case
def replay_families(site):
    """`replay` with a family for every test, until the memory is used up."""
    found = []
    for rule, events in (
        ("contextual", families(60_000, features=[0.1] * 10)),
        ("saffron", families(700_000)),
    ):
        done = site.replay(events, "--procedure", rule, "--family", "field:team")
        assert done.returncode == 2, done.stderr
        assert "memory" in done.stderr, done.stderr
        found.append(f"{rule}: {done.stderr.strip()}")
    return "\n  ".join(found)


@case
def worker_families(site):
    """The same in a worker, and after its restart, beside a partition whose state does not grow."""
    found = []
    for rule, events in (
        ("contextual", families(60_000, features=[0.1] * 10)),
        ("saffron", families(700_000)),
    ):
        with site.deployment() as deployment:
            policy = deployment.policy(partitions=2, procedure=rule, family={"field": "team"})
            site.kafka.produce(policy.input, map(json.dumps, events))
            for _ in range(2):
                worker = deployment.start()
                said = worker.wait_held("low_memory")
                healthy = plain_tests(10, team=str(worker.pid), features=[0.1] * 10)
                site.kafka.produce(policy.input, healthy, partition=1)
                policy.wait_decided([1], timeout=30)
                found.append(f"{rule}: held at offset {policy.committed()[0]:,}, {peak(worker)}")
                assert worker.stop() == 0
    return "\n  ".join([*found, said])


@case
def lags(site):
    """Lags that keep growing and then end, in a worker; and in `replay` until memory is used up."""
    count = 1_000_000

    def growing(numbers):
        return ({"p_value": 1e-30 if i % 1000 == 0 else 0.6, "lag": i} for i in numbers)

    with site.deployment() as deployment, deployment.redis.client() as redis:
        policy = deployment.policy(procedure="saffron-lag")
        site.kafka.produce(policy.input, map(json.dumps, growing(range(count))))
        worker = deployment.start()
        wait_tests(worker, count, 180)
        worker.wait_saved()
        before = redis.info("stats")["total_net_input_bytes"]
        site.kafka.produce(policy.input, map(json.dumps, growing([count])))
        wait_tests(worker, count + 1, 30)
        worker.wait_saved()
        sent = redis.info("stats")["total_net_input_bytes"] - before
        found = f"after {count:,} tests, a save sends {sent // 1000:,} kB, {peak(worker)}"
        assert sent < MIB, found
        assert worker.logged("The family"), found
        worker.stop()
        site.kafka.produce(policy.input, plain_tests(1))
        wait_tests(worker := deployment.start(), 1, 120)
        found += f"; restarted and ended the lag, {peak(worker)}"
    done = site.replay(growing(range(12_000_000)), "--procedure", "saffron-lag")
    assert done.returncode == 0 or "inside their lags" in done.stderr, done.stderr
    return f"{found}\n  replay: {done.stderr.strip().splitlines()[-1]}"


@case
def nesting(site):
    """Records with many brackets: the check's time against the decoder's, and then a worker."""
    objects = [{"a": i, "b": "x"} for i in range(2000)]
    shapes = {"objects": objects, "lists": [[]] * 9000, "text": "[{" * 9000}
    decode, ratios = msgspec.json.Decoder(msgspec.defstruct("Test", ["p_value"])).decode, {}
    for name, extra in (shapes | {"JSON in text": json.dumps(objects)}).items():
        values = [value.encode() for value in plain_tests(300, extra=extra)]
        check = partial(rows_too_deep, values, max(map(len, values)))
        decoding = min(timeit.repeat(lambda x=values: list(map(decode, x)), number=1))
        ratios[name] = min(timeit.repeat(check, number=1)) / decoding
    found = ", ".join(f"{ratio:.1f} times the decode for {name}" for name, ratio in ratios.items())
    assert max(ratios.values()) < 10, found
    with site.deployment() as deployment:
        policy = deployment.policy()
        deep = b'{"p_value": 0.5, "extra": %s}' % (b"[" * 400_000 + b"]" * 400_000)
        site.kafka.produce(policy.input, [deep, *plain_tests(5000, extra=objects)])
        wait_tests(worker := deployment.start(), 5000, 60)
        assert len(site.kafka.read(policy.dead_letter)) == 1
        return f"{found}; all decided, {peak(worker)}"


@case
def deleted_output(site):
    """The output is deleted under a transaction timeout of 10 s, and comes back smaller."""
    with site.deployment(**{"transaction.timeout.ms": 10_000}) as deployment:
        policy, kafka = deployment.policy(partitions=2), site.kafka
        worker = deployment.start()
        kafka.produce(policy.input, plain_tests(1), partition=1)
        policy.wait_decided([1])
        kafka.admin.delete_topics([policy.output])[policy.output].result()
        kafka.produce(policy.input, plain_tests(2), partition=1)
        began = time.monotonic()
        assert policy.output in worker.wait_held("refused", [1])
        found = f"held after {time.monotonic() - began:.0f} s"
        assert time.monotonic() - began < 20, found
        kafka.create_topic(1, name=policy.output)
        policy.wait_decided([1])
        assert len(policy.answers()) == 1
        return f"{found}, and went on by itself"


@case
def full_redis(site):
    """A worker restarts while Redis is full, and refuses writes or evicts keys."""
    found = []
    for eviction in ("noeviction", "volatile-lru"):
        with site.deployment() as deployment, deployment.redis.client() as redis:
            policy = deployment.policy()
            site.kafka.produce(policy.input, plain_tests(50_000))
            wait_tests(worker := deployment.start(), 50_000, 60)
            worker.stop()
            redis.config_set("maxmemory-policy", eviction)
            redis.config_set("maxmemory", redis.info("memory")["used_memory"] // 2)
            site.kafka.produce(policy.input, [json.dumps({"id": "new", "p_value": 0.5})])
            wait_tests(worker := deployment.start(), 1, 60)
            said = worker.wait_logged("State is not being saved.")[0]["message"]
            assert "maxmemory" in said, said
            worker.stop()
            assert not redis.keys("*:staged:*")
            found.append(f"{eviction}: went on deciding, and said: {said}")
    return "\n  ".join(found)


@case
def refused(site):
    """The delay of a healthy partition while another's dead letter has no topic to go to."""
    with site.deployment() as deployment:
        policy, kafka = deployment.policy(partitions=2), site.kafka
        worker = deployment.start()
        kafka.produce(policy.input, [b"junk"])  # so that the producer knows the topic
        policy.wait_decided([0])
        kafka.admin.delete_topics([policy.dead_letter])[policy.dead_letter].result()
        producer = Producer(kafka.config() | {"linger.ms": 0}, logger=QUIET)
        reader = Consumer(kafka.config() | {"group.id": "reader", "fetch.wait.max.ms": 10})
        reader.assign([TopicPartition(policy.output, 1, 0)])
        producer.produce(policy.input, b"junk", partition=0)
        delays, end = [], time.monotonic() + 25
        for value in plain_tests(1000):
            began = time.monotonic()
            producer.produce(policy.input, value, partition=1)
            assert reader.poll(40), "A test had no answer within 40 s."
            delays.append(time.monotonic() - began)
            time.sleep(0.1)
            if time.monotonic() > end:
                break
        producer.flush()
        reader.close()
        found = f"the longest of {len(delays)} delays was {max(delays):.1f} s"
        assert max(delays) < 5, found
        assert policy.dead_letter in worker.wait_held("refused")
        kafka.create_topic(name=policy.dead_letter)
        policy.wait_decided()
        assert len(policy.answers()) == len(delays)
        return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--checkout", default=".", help="run the code in this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"There is no case {unknown.pop()!r}. Choose from {', '.join(CASES)}.")
    failures = 0
    with Site(arguments.checkout) as site:
        for name in arguments.cases or CASES:
            try:
                print(f"{name}: {CASES[name](site)}", flush=True)
            except Exception as error:
                failures += 1
                print(f"{name} FAILED: {''.join(traceback.format_exception(error))}", flush=True)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
