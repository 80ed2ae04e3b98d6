"""Connect a worker for each policy to Kafka and Redis, and run each in its own thread."""

import gc
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from streamfdr.adapters.kafka.group import Group
from streamfdr.adapters.kafka.transport import KafkaTransport
from streamfdr.adapters.memory import ProcessMemory
from streamfdr.adapters.redis import RedisFull
from streamfdr.adapters.schema_registry import cache
from streamfdr.config.settings import Settings
from streamfdr.engine.partition import warm_up
from streamfdr.errors import Unavailable
from streamfdr.operations.deployment import Servers
from streamfdr.worker import preflight
from streamfdr.worker.loop import Worker


def connect(settings: Settings) -> list[Worker]:
    """Return a worker for each policy, with kernels compiled but its group not yet joined."""
    policies = settings.policies.values()
    for policy in policies:
        preflight.refuse(policy, preflight.policy_problems(policy))
    schemas = cache.for_workers(settings.schema_registry)
    servers = Servers(settings)
    with suppress(RedisFull):  # a worker can go on from the state that Redis already has
        servers.store.try_write(settings.group)
    store, cluster, transports = servers.store, servers.cluster, []
    for policy in policies:
        preflight.refuse(policy, preflight.topic_problems(policy, servers.admin))
        group = policy.consumer_group(settings.group)
        # Without this grant the client would retry for ever, while the worker looked healthy.
        if not Group(servers.admin, group, policy.input).may_commit():
            raise Unavailable(
                f"Kafka denies access to the consumer group {group!r}. "
                "`streamfdr check --acls` prints the grants that are needed."
            )
        warm_up(policy)
        transports.append(KafkaTransport(settings.kafka, policy, group))
    return [
        Worker(
            policy,
            transport,
            store,
            time,
            cluster=cluster,
            group=settings.group,
            save_interval=settings.save_interval / 1000,
            memory=ProcessMemory(),
            schemas=schemas,
        )
        for policy, transport in zip(policies, transports, strict=True)
    ]


def serve(workers: Sequence[Worker], stopping: threading.Event) -> None:
    """Run the workers until `stopping` is set. If one fails, stop the rest and raise its error."""
    # A step allocates many objects but no cycles. At its default settings the garbage collector
    # would keep scanning numba's objects and every family's state.
    gc.freeze()
    gc.set_threshold(200_000)
    with ThreadPoolExecutor(len(workers), "policy") as threads:
        running = [threads.submit(worker.run, stopping.is_set) for worker in workers]
        for worker in running:
            worker.add_done_callback(lambda _: stopping.set())
        for worker in running:
            worker.result()
