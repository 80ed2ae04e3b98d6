"""Real servers for tests and benchmarks, run as child processes on loopback.

Each is a context manager: `with Kafka() as kafka: ...`. One that cannot be installed here
raises `Unavailable`, which says what to install.
"""

from tests.servers.kafka import Kafka
from tests.servers.kafka_cluster import KafkaCluster
from tests.servers.network import Network
from tests.servers.process import Process, free_port, wait_until
from tests.servers.programs import Unavailable, program
from tests.servers.redis import Redis, RedisCluster, RedisSentinel

__all__ = [
    "Kafka",
    "KafkaCluster",
    "Network",
    "Process",
    "Redis",
    "RedisCluster",
    "RedisSentinel",
    "Unavailable",
    "free_port",
    "program",
    "wait_until",
]
