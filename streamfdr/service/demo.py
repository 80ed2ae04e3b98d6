"""The worker and topics behind `streamfdr demo`, either embedded or on real servers."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaException, TopicPartition

from streamfdr.adapters.embedded.broker import Broker, Entry
from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.adapters.embedded.transport import EmbeddedTransport
from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.clients import CONSUMER
from streamfdr.adapters.kafka.messages import to_fetches
from streamfdr.adapters.kafka.sender import Sender
from streamfdr.adapters.kafka.setup import create_topic
from streamfdr.codec.records import Records
from streamfdr.config.settings import Settings
from streamfdr.engine.partition import warm_up
from streamfdr.errors import StreamfdrError, Unavailable
from streamfdr.events import Answer
from streamfdr.operations.deployment import Servers
from streamfdr.operations.output.stored_answers import stored_answers
from streamfdr.recovery.ports import PartitionFetch
from streamfdr.service.workers import connect
from streamfdr.worker import preflight
from streamfdr.worker.loop import Worker

CHUNK_TIMEOUT = 60.0  # seconds


@dataclass
class DemoSetup:
    """A worker, with functions that write to its input topic and read its output topic."""

    description: str
    worker: Worker
    send: Callable[[Records], None]
    read: Callable[[], PartitionFetch | None]  # fetches the next records of the output
    output_end: Callable[[], int]
    _sent: int = 0
    _read: int = 0

    def decide(self, records: Records) -> list[Answer]:
        """Send records, let the worker commit them, and return what it wrote."""
        self.send(records)
        self._sent += len(records)
        deadline = time.monotonic() + CHUNK_TIMEOUT
        while not (stats := self.worker.stats().get(0)) or stats.committed != self._sent:
            if stats and stats.held:
                raise StreamfdrError(f"The worker holds the partition: {stats.held}.")
            _check_deadline(deadline)
            self.worker.poll_once()

        answers = []
        end = self.output_end()
        while self._read < end:
            _check_deadline(deadline)
            if run := self.read():
                stored = stored_answers(self.worker.policy, run.records)
                answers += [answer for _, answer, _ in stored if answer]
                self._read = run.next_offset(self._read)
        return answers


def _check_deadline(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise Unavailable(
            f"The demo made no progress for {CHUNK_TIMEOUT:.0f} s. Are the servers still running?"
        )


@contextmanager
def embedded_setup(settings: Settings) -> Iterator[DemoSetup]:
    [policy] = settings.policies.values()
    preflight.refuse(policy, preflight.policy_problems(policy))
    warm_up(policy)
    broker = Broker()
    for topic in (policy.input, policy.output, policy.dead_letter):
        broker.create_topic(topic)
    [inputs], [outputs] = broker.topics[policy.input], broker.topics[policy.output]
    transport = EmbeddedTransport(broker, policy, policy.consumer_group(settings.group), time)
    worker = Worker(
        policy, transport, EmbeddedStore(), time, cluster="embedded", group=settings.group
    )
    position = 0

    def send(records: Records) -> None:
        now = int(1000 * time.time())
        for key, value in zip(records.keys, records.values, strict=True):
            inputs.append(Entry(value, key, None, now))

    def read() -> PartitionFetch:
        nonlocal position
        run, position = outputs.read(position)
        return run

    yield DemoSetup("an embedded log and store", worker, send, read, lambda: outputs.bounds().high)
    worker.close()


@contextmanager
def real_setup(settings: Settings) -> Iterator[DemoSetup]:
    [policy] = settings.policies.values()
    group = policy.consumer_group(settings.group)
    servers = Servers(settings)
    store, admin = servers.store, servers.admin
    admin.cluster_id()

    def delete_state_and_group() -> None:
        for key in store.marked(policy.name, 0):
            store.delete(key)
        for deleted in admin.client.delete_consumer_groups([group]).values():
            with suppress(KafkaException):  # already deleted with its topic, or never created
                deleted.result()

    with ExitStack() as stack:
        for topic in (policy.input, policy.output, policy.dead_letter):
            stack.enter_context(_temporary_topic(admin, topic))
        stack.callback(delete_state_and_group)
        [worker] = connect(settings)
        stack.callback(worker.close)
        sender = Sender(settings.kafka, policy.input)
        fixed = CONSUMER | {"group.id": f"{group}.reader"}
        reader = admin.clients.make(Consumer, {"fetch.wait.max.ms": 10}, fixed)
        stack.callback(reader.close)
        reader.assign([TopicPartition(policy.output, 0, 0)])

        def send(records: Records) -> None:
            for key, value in zip(records.keys, records.values, strict=True):
                sender.send(0, key, value or b"")
            sender.finish()

        yield DemoSetup(
            f"Kafka at {admin.clients.brokers} and Redis at {store.address}",
            worker,
            send,
            lambda: to_fetches(reader.consume(10_000, 0.02))[0].get(0),
            lambda: admin.bounds(policy.output, 0).high,
        )


@contextmanager
def _temporary_topic(admin: Admin, name: str) -> Iterator[None]:
    create_topic(admin, name, 1, {})
    try:
        yield
    finally:
        admin.result(f"delete {name!r}", admin.client.delete_topics([name])[name])
