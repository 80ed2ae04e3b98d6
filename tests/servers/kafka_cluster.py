"""Three Kafka brokers, replicated as in production, any one of which may be down."""

from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import KafkaException

from tests.servers.kafka import Kafka
from tests.servers.kafka_access import KafkaAccess
from tests.servers.process import wait_until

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
    """Each of `nodes` is a broker and a controller."""

    replicas = 3

    def __init__(self):
        self.nodes = [Kafka() for _ in range(self.replicas)]
        self.brokers = ",".join(node.brokers for node in self.nodes)
        numbered = list(enumerate(self.nodes, 1))
        voters = ",".join(f"{n}@127.0.0.1:{node.controller_port}" for n, node in numbered)
        for number, node in numbered:
            node.cluster_id = self.nodes[0].cluster_id
            node.settings = REPLICATED | {"node.id": number, "controller.quorum.voters": voters}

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
            try:
                topics = self.admin.list_topics(timeout=10).topics.values()
            except KafkaException:
                return False
            partitions = [one for topic in topics for one in topic.partitions.values()]
            return all(
                len(p.isrs) == self.replicas and p.leader == p.replicas[0] for p in partitions
            )

        wait_until(whole, "the cluster to be whole", 180, 0.5)
