"""Connect a policy's worker to Kafka and Redis."""

import time
from contextlib import suppress

from streamfdr.adapters.kafka.clients import Denied
from streamfdr.adapters.kafka.group import Group
from streamfdr.adapters.kafka.transport import KafkaTransport
from streamfdr.adapters.memory import ProcessMemory
from streamfdr.adapters.redis import RedisFull
from streamfdr.adapters.schema_registry import cache
from streamfdr.config.settings import Policy, Settings
from streamfdr.engine.partition import warm_up
from streamfdr.operations.deployment import Servers
from streamfdr.worker import preflight
from streamfdr.worker.loop import Worker


def connect(settings: Settings) -> list[Worker]:
    """Return a worker for each policy, with kernels compiled, or raise if any cannot start."""
    servers = open_servers(settings)
    transports = [(each, open_transport(servers, each)) for each in settings.policies.values()]
    return [new_worker(servers, policy, transport) for policy, transport in transports]


def open_servers(settings: Settings) -> Servers:
    """Raises if a policy is not valid for a worker, or if Redis or Kafka cannot be used."""
    for policy in settings.policies.values():
        preflight.refuse(policy, preflight.policy_problems(policy))
    servers = Servers(settings)
    servers.schemas = cache.for_workers(settings.schema_registry)
    with suppress(RedisFull):  # a worker can go on from the state that Redis already has
        servers.store.try_write(settings.group)
    servers.cluster = servers.admin.cluster_id()
    return servers


def open_transport(servers: Servers, policy: Policy) -> KafkaTransport:
    """Check the policy's topics and rights, and compile its kernels. It does not join the group."""
    preflight.refuse(policy, preflight.topic_problems(policy, servers.admin))
    group = policy.consumer_group(servers.settings.group)
    # Without this grant the client would retry for ever, while the worker looked healthy.
    if not Group(servers.admin, group, policy.input).may_commit():
        raise Denied(
            f"Kafka denies access to the consumer group {group!r}. "
            "`streamfdr check --acls` prints the grants that are needed."
        )
    warm_up(policy)
    return KafkaTransport(servers.settings.kafka, policy, group)


def new_worker(servers: Servers, policy: Policy, transport: KafkaTransport) -> Worker:
    """The worker begins to join its group."""
    return Worker(
        policy,
        transport,
        servers.store,
        time,
        cluster=servers.cluster,
        group=servers.settings.group,
        save_interval=servers.settings.save_interval / 1000,
        session_timeout=transport.session_timeout,
        memory=ProcessMemory(),
        schemas=servers.schemas,
    )
