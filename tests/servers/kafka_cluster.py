"""Three Kafka brokers, replicated as in production, any one of which may be down."""

from concurrent.futures import ThreadPoolExecutor

from tests.servers.kafka import Kafka
from tests.servers.kafka_access import KafkaAccess
from tests.servers.process import free_port, wait_until

REPLICATED = {
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    "transaction.state.log.num.partitions": 3,
    # So that a broker which has come back leads again before the next fault.
    "leader.imbalance.check.interval.seconds": 2,
}


class KafkaCluster(KafkaAccess):
    """Each of `nodes` is a broker and a controller.

    With a `Network`, the nodes reach each other through it, as do clients of `proxied_brokers`.
    """

    replicas = 3

    def __init__(self, network=None):
        self.nodes = [Kafka() for _ in range(self.replicas)]
        self.brokers = ",".join(node.brokers for node in self.nodes)
        voters, proxied = [], []
        for number, node in enumerate(self.nodes, 1):
            node.cluster_id = self.nodes[0].cluster_id
            node.settings = REPLICATED | {"node.id": number}
            controller = f"127.0.0.1:{node.controller_port}"
            if network:
                broker, controller = _put_behind(network, node)
                proxied.append(broker)
            voters.append(f"{number}@{controller}")
        for node in self.nodes:
            node.settings["controller.quorum.voters"] = ",".join(voters)
        self.proxied_brokers = ",".join(proxied)

    def __enter__(self):
        try:
            with ThreadPoolExecutor(self.replicas) as threads:  # none is ready without the others
                list(threads.map(Kafka.start, self.nodes))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._admin = None
        for node in self.nodes:
            node.close()

    def wait_whole(self):
        """Wait until every replica is in sync, and every partition has its usual leader."""

        def whole():
            with self.may_fail():
                topics = self.admin.list_topics(timeout=10).topics.values()
                partitions = [one for topic in topics for one in topic.partitions.values()]
                return all(
                    len(p.isrs) == self.replicas and p.leader == p.replicas[0] for p in partitions
                )

        wait_until(whole, "the cluster to be whole", 180, 0.5)

    def coordinator(self, group):
        found = self.admin.describe_consumer_groups([group], request_timeout=10)[group]
        return self.nodes[found.result().coordinator.id - 1]

    def others(self, node):
        return [other for other in self.nodes if other is not node]


def _put_behind(network, node):
    """Give a node a listener behind a proxy. Returns that proxy's address, and its controller's."""
    port = free_port()
    broker = f"127.0.0.1:{network.proxy(node, port)}"
    controller = f"127.0.0.1:{network.proxy(node, node.controller_port)}"
    plain = f"PLAINTEXT://{node.brokers}"
    node.settings |= {
        "listeners": (
            f"{plain},PROXIED://127.0.0.1:{port},CONTROLLER://127.0.0.1:{node.controller_port}"
        ),
        "advertised.listeners": f"{plain},PROXIED://{broker},CONTROLLER://{controller}",
        "listener.security.protocol.map": (
            "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT"
        ),
        "inter.broker.listener.name": "PROXIED",
        "broker.session.timeout.ms": 3000,  # so that a cut of a few seconds deposes a broker
    }
    return broker, controller
