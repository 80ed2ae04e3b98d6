"""Putting workers together on real servers, and running each in a thread until told to stop."""

import gc
import logging
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from streamfdr.adapters.kafka.group import Group
from streamfdr.adapters.kafka.transport import KafkaTransport
from streamfdr.config.settings import Settings
from streamfdr.engine.partition import warm_up
from streamfdr.errors import Unavailable
from streamfdr.operations.deployment import Servers
from streamfdr.worker import preflight
from streamfdr.worker.loop import Worker

logger = logging.getLogger(__name__)

STOP_WITHIN = 20.0  # seconds: time for a large save, and within the 30 that Kubernetes allows
ECHO = 0.3  # one request can come twice, as from `timeout`, which also signals the process group


def connect(settings: Settings) -> list[Worker]:
    """A worker for each policy, with its kernels compiled. None has joined its group yet."""
    policies = settings.policies.values()
    for policy in policies:
        preflight.refuse(policy, preflight.policy_problems(policy))
    servers = Servers(settings)
    store, cluster, logs = servers.store, servers.cluster, []
    for policy in policies:
        preflight.refuse(policy, preflight.topic_problems(policy, servers.admin))
        group = policy.consumer_group(settings.group)
        # The client would only ask again and again, and the worker would look alive.
        if not Group(servers.admin, group, policy.input).may_commit():
            raise Unavailable(
                f"Kafka does not let us read as the group {group!r}. "
                "`streamfdr check --acls` prints the grants that are needed."
            )
        warm_up(policy)
        logs.append(KafkaTransport(settings.kafka, policy, group))
    return [
        Worker(
            policy,
            log,
            store,
            time,
            cluster=cluster,
            group=settings.group,
            save_interval=settings.save_interval / 1000,
        )
        for policy, log in zip(policies, logs, strict=True)
    ]


def stop_on_signals(started: Callable[[], bool]) -> threading.Event:
    """The first SIGTERM or SIGINT asks for a clean stop. A second ends the process at once.

    Any ending is safe, so we leave without waiting for a start-up, or for a server that is down.
    """
    stopping = threading.Event()
    # The kernel gives a signal to any thread, and Python runs a handler only in the main one, which
    # may sleep through it. But whichever thread gets it writes its number here.
    numbers, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)

    def watch() -> None:
        os.read(numbers, 1)
        stopping.set()
        if started():
            first = time.monotonic()
            while select.select([numbers], [], [], STOP_WITHIN)[0]:
                number = os.read(numbers, 1)[0]
                if time.monotonic() > first + ECHO:
                    os._exit(128 + number)
            logger.warning("A server or a save is slow. The next worker will recover from here.")
        logger.info("Stopped.")
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)
    return stopping


def serve(workers: Sequence[Worker], stopping: threading.Event) -> None:
    """If one worker fails, the others stop cleanly and its error is raised."""
    # A step makes many objects and no cycles. Left alone, the collector would walk numba's heap
    # and the families' over and over.
    gc.freeze()
    gc.set_threshold(200_000)
    with ThreadPoolExecutor(len(workers), "policy") as threads:
        running = [threads.submit(worker.run, stopping.is_set) for worker in workers]
        for worker in running:
            worker.add_done_callback(lambda _: stopping.set())
        for worker in running:
            worker.result()
