"""A deployment as an operator has it: topics, a config file, workers, their metrics and logs."""

import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from functools import cached_property
from pathlib import Path

import yaml
from confluent_kafka import (
    Consumer,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec
from prometheus_client.parser import text_string_to_metric_families

from tests.servers import Process, wait_until
from tests.servers.kafka import QUIET
from tests.system import freezable

STREAMFDR = [sys.executable, "-m", "streamfdr"]
PATIENCE = 120  # seconds; only a failing test waits it out

# Kafka properties. A rebalance is heard of at once, and a busy machine causes none.
CALM = {"heartbeat.interval.ms": 200}
# For a worker that will be killed: that is noticed, and its transaction aborted, in seconds.
QUICK = CALM | {"session.timeout.ms": 3000, "transaction.timeout.ms": 4000}

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def get(url):
    """The status and the text."""
    try:
        with _DIRECT.open(url, timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def streamfdr(*words, status=0):
    """Run a command to its end, and check its exit status."""
    done = subprocess.run(
        [*STREAMFDR, *map(str, words)], stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout[-2000:] + done.stderr[-2000:]
    return done


class Worker(Process):
    """One `streamfdr run`."""

    def logged(self, beginning=""):
        """The log's entries whose message begins so."""
        lines = self.output.split("\n")[:-1]
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if entry["message"].startswith(beginning)]

    def wait_logged(self, beginning):
        return self.wait_until(lambda: self.logged(beginning), f"it logged {beginning!r}")

    def get(self, path):
        return get(self.wait_logged("Started.")[0]["http"] + path)

    def metric(self, name, by="partition", **labels):
        """The series that have these labels, summed by one label."""
        sums = {}
        for family in text_string_to_metric_families(self.get("/metrics")[1]):
            for sample in family.samples:
                if sample.name == name and labels.items() <= sample.labels.items():
                    key = int(sample.labels[by]) if by == "partition" else sample.labels[by]
                    sums[key] = sums.get(key, 0) + sample.value
        return sums

    def total(self, name, **labels):
        return sum(self.metric(name, **labels).values())

    def deciding(self):
        """The partitions that it has now, and has decided tests on."""
        return {index for index, count in self.metric("streamfdr_tests_total").items() if count}

    def held(self, **labels):
        return set(self.metric("streamfdr_partition_held", **labels))

    def wait_held(self, reason, partitions=(0,)):
        """Wait until just these partitions are held for the reason. Returns what the log says."""

        def said():
            found = [e for e in self.logged("Partition held.") if e["reason"] == reason]
            return self.held(reason=reason) == set(partitions) and found and found[-1]["message"]

        return self.wait_until(said, f"{sorted(partitions)} were held for {reason}")

    def wait_policy_held(self, reason, policy="checkout"):
        """Wait until the policy is held as a whole. Returns what the log says."""

        def said():
            entries = self.logged("Policy held.")
            found = [e for e in entries if (e["policy"], e["reason"]) == (policy, reason)]
            shown = self.metric("streamfdr_policy_held", by="reason", policy=policy)
            return shown == {reason: 1} and found and found[-1]["message"]

        return self.wait_until(said, f"{policy} was held for {reason}")

    def wait_saved(self):
        """Wait until Redis has all that this worker has committed so far."""
        began = time.monotonic()

        def saved_since():
            waited = time.monotonic() - began
            return max(self.metric("streamfdr_state_age_seconds").values()) < waited

        self.wait_until(saved_since, "it had saved")


class Policy:
    """One policy of a deployment. `settings` is its part of the config."""

    def __init__(self, deployment, name, settings):
        self.deployment, self.name, self.settings = deployment, name, settings
        self.kafka = deployment.kafka
        self.input, self.output = settings["input"], settings["output"]
        self.dead_letter = settings["dead_letter"]
        self.group = f"{deployment.settings['group']}.{name}"

    def command(self, *words, status=0):
        config = self.deployment.write_config()
        return streamfdr(*words, "-c", config, "--policy", self.name, status=status)

    def replay(self, file, *flags, status=0):
        """What `streamfdr replay` answers, in the order of `answers`."""
        printed = self.command("replay", file, *flags, status=status).stdout
        return _by_partition(printed.encode().splitlines())

    def answers(self):
        """The output's values, input partition by input partition."""
        return _by_partition([message.value() for message in self.kafka.read(self.output)])

    def stage(self, file, *flags):
        """The records that `streamfdr send` makes of a file, to `feed` a part at a time."""
        topic = self.kafka.create_topic(len(self.ends(self.input)))
        self.command("send", file, "--topic", topic, *flags)
        return sorted(self.kafka.read(topic), key=lambda message: message.offset())

    def feed(self, messages):
        producer = Producer(self.kafka.config() | {"enable.idempotence": True}, logger=QUIET)
        for message in messages:
            producer.produce(self.input, message.value(), message.key(), message.partition())
        assert producer.flush(PATIENCE) == 0

    def ends(self, topic, isolation=IsolationLevel.READ_UNCOMMITTED):
        admin = self.kafka.admin
        partitions = admin.list_topics(topic, 10).topics[topic].partitions
        asked = {TopicPartition(topic, index): OffsetSpec.latest() for index in partitions}
        found = admin.list_offsets(asked, isolation_level=isolation, request_timeout=10)
        ends = {where.partition: end.result().offset for where, end in found.items()}
        if min(ends.values()) < 0:  # how the client says that a leader is out of reach
            raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
        return ends

    def open_transactions(self, topic):
        """For each partition that has one, the offset at which readers wait."""
        ends = self.ends(topic)
        stable = self.ends(topic, IsolationLevel.READ_COMMITTED)
        return {index: offset for index, offset in stable.items() if offset < ends[index]}

    def committed(self):
        """Through a consumer, as an admin client crashes the process if the coordinator moves."""
        partitions = self.kafka.admin.list_topics(self.input, 10).topics[self.input].partitions
        found = self._observer.committed([TopicPartition(self.input, i) for i in partitions], 10)
        return {p.partition: p.offset for p in found if p.offset >= 0}

    @cached_property
    def _observer(self):
        own = {"group.id": self.group, "isolation.level": "read_uncommitted"}
        return Consumer(self.kafka.config() | own | {"enable.auto.commit": False}, logger=QUIET)

    def offsets_in_doubt(self):
        """Whether an open transaction has sent the group's offsets."""
        asked = self.kafka.admin.list_consumer_group_offsets(
            [ConsumerGroupTopicPartitions(self.group)], require_stable=True, request_timeout=10
        )
        return any(p.error for p in asked[self.group].result().topic_partitions)

    def wait_decided(self, partitions=None, timeout=PATIENCE):
        """Wait until the group is at the input's end, and readers can see every answer."""

        def decided():
            with self.kafka.may_fail():  # the broker is coming back
                ends, committed = self.ends(self.input), self.committed()
                return all(committed.get(i) == ends[i] for i in partitions or ends) and not any(
                    map(self.open_transactions, (self.output, self.dead_letter))
                )

        self.deployment.wait_until(decided, f"{self.name} to be decided", timeout)


class Deployment:
    """Kills its workers on exit. `settings` is the config: each command reads it as it is then."""

    worker_class = Worker

    def __init__(
        self, kafka, redis, folder, *, properties=CALM, can_freeze=False, program=None, **settings
    ):
        self.kafka, self.redis, self.folder = kafka, redis, Path(folder)
        self._program = program or STREAMFDR
        if can_freeze:
            self._program = [sys.executable, "-P", freezable.__file__, folder]
        self.workers = []
        self.settings = {
            "kafka": kafka.config() | properties,
            "redis": redis.url,
            "group": f"group-{uuid.uuid4().hex[:12]}",
            "http": "127.0.0.1:0",
            "save_interval": "200ms",
            "policies": {},
        } | settings

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()

    def policy(self, name="checkout", *, partitions=1, **settings):
        """Add a policy, `saffron` by default, and create whichever topics it does not name."""
        for role, count in (("input", partitions), ("output", partitions), ("dead_letter", 1)):
            if role not in settings:
                settings[role] = self.kafka.create_topic(count)
        settings = {"procedure": "saffron"} | settings
        if settings["procedure"] is None:  # the product's own default
            del settings["procedure"]
        self.settings["policies"][name] = settings
        return Policy(self, name, settings)

    def write_config(self):
        """A new file each time, since a worker may not have read the last one yet."""
        path = self.folder / f"config-{uuid.uuid4().hex[:8]}.yaml"
        path.write_text(yaml.safe_dump(self.settings))
        return path

    def start(self, *flags, properties=None, program=None):
        """Start a worker, without waiting for it. `properties` are for its Kafka clients alone."""
        usual = self.settings["kafka"]
        self.settings["kafka"] = usual | (properties or {})
        command = [*(program or self._program), "run", "-c", self.write_config(), *flags]
        self.settings["kafka"] = usual
        log = self.folder / f"worker-{len(self.workers)}.log"
        self.workers.append(self.worker_class(command, log))
        return self.workers[-1]

    def wait_until(self, condition, what, timeout=PATIENCE, interval=0.05):
        """On failure, shows how the last workers' logs end."""
        try:
            return wait_until(condition, what, timeout, interval)
        except TimeoutError as error:
            logs = [f"{w.log.name}:\n{w.output[-3000:]}" for w in self.workers[-3:]]
            raise TimeoutError("\n".join([str(error), *logs])) from None

    def freeze(self, worker, point, caught):
        """Freeze the worker at that point of each transaction until `caught()`, and return that."""

        def attempt():
            freezable.trap(self.folder, point, worker.pid).touch()
            worker.wait_until(lambda: worker.paused, f"it froze at {point}")
            if not (found := caught()):  # as when the transaction has no answers
                worker.resume()
            return found

        return self.wait_until(attempt, "a transaction to freeze a worker in")

    def tracebacks(self):
        return [w.output[-4000:] for w in self.workers if "Traceback" in w.output]


def _by_partition(values):
    return sorted(values, key=lambda value: json.loads(value)["partition"])
