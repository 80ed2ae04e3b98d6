"""A policy on the real servers, with a worker that runs in this process and commands to run."""

import json
import threading
import uuid
from contextlib import contextmanager

import yaml
from click.testing import CliRunner
from confluent_kafka import ConsumerGroupTopicPartitions, Producer, TopicPartition

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.redis import RedisStore
from streamfdr.cli import main
from streamfdr.cli.options import read_settings
from streamfdr.engine.state.seal import read_seal
from streamfdr.service import workers as service
from tests.servers import wait_until
from tests.servers.kafka import QUIET

PRODUCER = {"partitioner": "murmur2", "linger.ms": 0}
QUICK = {
    "fetch.wait.max.ms": 10,
    "heartbeat.interval.ms": 100,
    "coordinator.query.interval.ms": 100,
}


def tests(start, stop, **fields):
    """Every fourth is a discovery."""
    return [
        {"id": f"t{i}", "p_value": 1e-9 if i % 4 == 0 else 0.3 + i % 7 / 10} | fields
        for i in range(start, stop)
    ]


tests.__test__ = False


class Site:
    def __init__(self, kafka, redis, folder, partitions=1, outputs=1, create=True, **policy):
        self.kafka, self.redis, self.folder = kafka, redis, folder
        self.name = name = f"p{uuid.uuid4().hex[:10]}"
        self.input, self.dead = f"{name}.in", f"{name}.in.dead"
        self.output = policy.get("output", f"{name}.out")
        if create:
            kafka.create_topic(partitions, name=self.input)
            kafka.create_topic(name=self.dead)
            if "output" not in policy:
                kafka.create_topic(outputs, name=self.output)
        self.policy = {"input": self.input, "output": self.output, "procedure": "saffron"} | policy
        self.group, self.properties = "ops", kafka.config()
        self.settings = {}  # more of the top level
        self.admin, self.store = Admin(kafka.config()), RedisStore(redis.url)
        self._producer = Producer(kafka.config() | PRODUCER, logger=QUIET)

    def config(self):
        path = self.folder / f"{self.name}.yaml"
        settings = {
            "kafka": self.properties | QUICK,
            "redis": self.redis.url,
            "group": self.group,
            "save_interval": "1h",
            "policies": {self.name: self.policy},
        }
        path.write_text(yaml.safe_dump(settings | self.settings))
        return path

    def run(self, *words, status=0, input=None):
        words = [*map(str, words), "-c", str(self.config())]
        result = CliRunner().invoke(main, words, input=input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    def send(self, events, partition=0, key=None, topic=None, headers=None):
        """`key` makes a key of an event. With `partition=-1`, the key picks the partition."""
        for event in events:
            value = event if isinstance(event, bytes) else json.dumps(event)
            self._producer.produce(
                topic or self.input, value, key and key(event), partition, headers=headers
            )
        assert self._producer.flush(30) == 0

    @contextmanager
    def working(self, save=True):
        """Without `save` it ends as in a crash, but leaves the group."""
        [worker] = service.connect(read_settings(self.config()))
        stopping = threading.Event()

        def work():
            while not stopping.is_set():
                worker.poll_once()
            if not save:
                worker.assignment.clear()
            worker.close()

        thread = threading.Thread(target=work)
        thread.start()
        try:
            yield worker
        finally:
            stopping.set()
            thread.join()

    def catch_up(self, readable=True):
        """Wait for the last commit and, if `readable`, for the markers that show it to readers."""

        def done():
            seals, count = self.seals(), self.admin.topic(self.input).partitions
            return len(seals) == count and all(
                seal
                and seal.epoch == self.policy.get("epoch", 1)
                and seal.offset == self.admin.bounds(self.input, index).high
                for index, seal in seals.items()
            )

        def settled(topic):
            return all(
                self.admin.bounds(topic, index).high == self.admin.stable_end(topic, index)
                for index in range(self.admin.topic(topic).partitions)
            )

        wait_until(done, "the worker to catch up", 120, 0.02)
        if readable:
            topics = self.policy["output"], self.dead
            wait_until(lambda: all(map(settled, topics)), "the commit's markers")

    def work(self, save=True, readable=True):
        live = ["LIVE"] * self.admin.topic(self.input).partitions
        with self.working(save) as worker:
            self.catch_up(readable)
            wait_until(
                lambda: (
                    [assigned.phase.name for assigned in worker.assignment.copy().values()] == live
                ),
                "every partition to be live",
            )

    def seals(self):
        committed = self.admin.committed(f"{self.group}.{self.name}", self.input)
        return {index: read_seal(*offset) for index, offset in committed.items()}

    def lose_offsets(self):
        group = f"{self.group}.{self.name}"
        self.kafka.admin.delete_consumer_groups([group])[group].result()

    def move_offset(self, offset, metadata="", partition=0):
        group = f"{self.group}.{self.name}"
        moved = [TopicPartition(self.input, partition, offset, metadata)]
        request = [ConsumerGroupTopicPartitions(group, moved)]
        self.kafka.admin.alter_consumer_group_offsets(request)[group].result()

    def saved(self):
        return [key for key in self.store.keys() if key.policy == self.name]  # noqa: SIM118

    def lose_state(self, markers=False):
        with self.redis.client() as client:
            pattern = f"streamfdr:*{{{self.name}:*}}{'*' if markers else ':*'}"
            client.delete(*client.keys(pattern))

    def rebuild_after_each_loss(self):
        """Lose the offsets, and then Redis too. Each time, `state rebuild` must find the seal."""
        lost = self.seals()[0]
        for state_too in (False, True):
            self.lose_offsets()
            if state_too:
                self.lose_state(markers=True)
            self.run("state", "rebuild")
            assert self.seals()[0].same_point(lost)

    def recreate(self, topic, partitions=1):
        self.kafka.admin.delete_topics([topic])[topic].result()
        wait_until(lambda: topic not in self.kafka.admin.list_topics(timeout=60).topics, "it to go")
        self.kafka.create_topic(partitions, name=topic)
        self._producer = Producer(self.kafka.config() | PRODUCER, logger=QUIET)
        self.admin = Admin(self.kafka.config())
        if topic == self.input:
            wait_until(lambda: not self.seals(), "the old topic's offsets to go")

    def trim(self, topic, partition=0, before=None):
        before = self.admin.bounds(topic, partition).high if before is None else before
        self.kafka.delete_records(topic, before=before, partition=partition)

    def answers(self):
        answers = (json.loads(message.value()) for message in self.kafka.read(self.output))
        return [answer for answer in answers if answer["policy"] == self.name]
