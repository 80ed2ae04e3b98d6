"""The Faust side: an agent for each input topic, and a service that drives the runners."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import mode
from aiokafka.errors import KafkaError
from faust.exceptions import ProducerSendError

from streamfdr.adapters.http import Endpoints
from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.redis import RedisStore
from streamfdr.adapters.schema_registry import cache
from streamfdr.codec.records import EncodedResult, tick
from streamfdr.config.settings import Policy, Settings
from streamfdr.engine.partition import warm_up
from streamfdr.errors import ConfigError, Unavailable
from streamfdr.events import Headers
from streamfdr.faust_app.driver import consumer_class
from streamfdr.faust_app.runner import PolicyRunner, Row
from streamfdr.recovery.ports import StateKey
from streamfdr.worker import preflight

POLL_INTERVAL = 0.02  # seconds
MAX_BUFFERED = 20_000  # records of a partition; the runner fetches any others from Kafka itself
SEND_TIMEOUT = 60.0

Outgoing = tuple[str, int | None, bytes, bytes | None, Headers | None]


def install(app: Any, settings: Settings) -> None:
    if settings.redis is None:
        raise ConfigError("No Redis is named. Set `redis:` in the config.")
    if app.conf.processing_guarantee.value == "exactly_once" or app.conf.producer_acks != -1:
        raise ConfigError(
            "The agent saves its state only after the broker has acknowledged its answers. It "
            "needs Faust's defaults for processing_guarantee and producer_acks; "
            "or use `streamfdr run`."
        )
    for policy in settings.policies.values():
        preflight.refuse(policy, preflight.policy_problems(policy))

    bridge = _Bridge(app, settings)
    app.transport.Consumer = consumer_class(bridge.may_commit)
    app.on_partitions_revoked.connect(bridge.on_revoked, weak=False)
    app.on_partitions_assigned.connect(bridge.on_assigned, weak=False)
    for name in {policy.input for policy in settings.policies.values()}:
        topic = app.topic(name, key_serializer="raw", value_serializer="raw", allow_empty=True)
        app.agent(topic, name=f"streamfdr.{name}")(bridge.collect)

    @app.service
    class Streamfdr(mode.Service):  # type: ignore[misc]
        async def on_start(self) -> None:
            await bridge.start()

        async def on_stop(self) -> None:
            await bridge.stop()

        @mode.Service.task  # type: ignore[untyped-decorator]
        async def poll_once(self) -> None:
            while not self.should_stop:
                await self.sleep(POLL_INTERVAL)
                await bridge.poll_once()


class _Bridge:
    """Connects Faust's event loop to the policies' runners, which block and so get a thread."""

    def __init__(self, app: Any, settings: Settings) -> None:
        self._app, self._settings = app, settings
        self._runners: list[PolicyRunner] = []
        self._assigned: set[tuple[str, int]] | None = None
        self._buffered: dict[str, dict[int, list[Row]]] = defaultdict(lambda: defaultdict(list))
        self._endpoints = ExitStack()
        # One call at a time, even if the task that awaits it is cancelled.
        self._thread = ThreadPoolExecutor(1, "streamfdr")

    async def collect(self, stream: Any) -> None:
        async for event in stream.events():
            message = event.message
            rows = self._buffered[message.topic][message.partition]
            if len(rows) < MAX_BUFFERED:
                headers = list(message.headers or ()) or None
                timestamp = -1 if message.timestamp is None else round(1000 * message.timestamp)
                rows.append((message.offset, message.value, message.key, headers, timestamp))

    def may_commit(self, topic: str, index: int) -> bool:
        """Allow a commit only after a save: an offset without state would look like lost state."""
        readers = [p.name for p in self._settings.policies.values() if p.input == topic]
        saved = [runner.policy.name for runner in self._runners if runner.has_saved(index)]
        return set(readers) <= set(saved)

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        await self._call(self._connect)
        await self._call(self._assign)

    async def poll_once(self) -> None:
        buffered, self._buffered = self._buffered, defaultdict(lambda: defaultdict(list))
        for runner in self._runners:
            await self._call(partial(runner.poll_once, buffered[runner.policy.input]))

    async def on_revoked(self, *_: Any, **__: Any) -> None:
        await self.on_assigned(self._app, set())

    async def on_assigned(self, _app: Any, assigned: set[tuple[str, int]], **_: Any) -> None:
        self._assigned = set(assigned)
        await self._call(self._assign)

    async def stop(self) -> None:
        await self.on_revoked()
        await asyncio.to_thread(self._endpoints.close)

    async def _call(self, function: Callable[[], None]) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, function)

    # The methods below run in that thread.

    def _connect(self) -> None:
        settings, conf = self._settings, self._app.conf
        # Faust's producer goes to these brokers too, whatever `broker_producer` says.
        brokers = ",".join(f"{url.host}:{url.port or 9092}" for url in conf.broker_consumer)
        admin = Admin({"bootstrap.servers": brokers} | settings.kafka)
        store, cluster = RedisStore(str(settings.redis)), admin.cluster_id()
        runners, schemas = [], cache.for_workers(settings.schema_registry)
        for policy in settings.policies.values():
            preflight.refuse(policy, preflight.topic_problems(policy, admin))
            warm_up(policy)
            key = StateKey(policy.name, 0, cluster, conf.id, policy.epoch)
            write = partial(self._write, policy, admin.topic(policy.output).partitions)
            send_tick = partial(self._tick, policy)
            interval = settings.save_interval / 1000
            runners.append(
                PolicyRunner(policy, admin, store, key, interval, write, send_tick, schemas)
            )
        admin.retry_seconds = 0  # or one unreachable leader would block every partition
        self._endpoints.enter_context(Endpoints(settings.http)).workers = runners
        self._runners = runners

    def _assign(self) -> None:
        if (assigned := self._assigned) is not None:
            for runner in self._runners:
                runner.assign(i for topic, i in assigned if topic == runner.policy.input)

    def _write(self, policy: Policy, outputs: int, index: int, result: EncodedResult) -> None:
        answers = result.outputs
        records: list[Outgoing] = [
            (policy.output, index % outputs if key is None else None, value, key, headers)
            for value, key, headers in zip(
                answers.values, answers.keys, answers.headers, strict=True
            )
        ]
        records += [
            (policy.dead_letter, None, letter.value, letter.key, letter.headers)
            for letter in result.dead_letters
        ]
        self._send(records)

    def _tick(self, policy: Policy, index: int) -> None:
        value, headers = tick(policy)
        self._send([(policy.input, index, value, None, headers)])

    def _send(self, records: Iterable[Outgoing]) -> None:
        async def send_all() -> None:
            send = self._app.producer.send
            sent = [
                await send(topic, key, value, partition, None, headers)
                for topic, partition, value, key, headers in records
            ]
            await asyncio.gather(*sent)  # each of them, since `flush` hides failures

        sending = asyncio.run_coroutine_threadsafe(send_all(), self._loop)
        try:
            sending.result(SEND_TIMEOUT)
        except (KafkaError, ProducerSendError, TimeoutError) as error:
            sending.cancel()
            raise Unavailable(f"Kafka did not take an answer: {error!r}") from None
