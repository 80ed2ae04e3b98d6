"""With one of three brokers dead, the cluster is up."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.group import Group
from tests.servers import KafkaCluster

pytestmark = pytest.mark.servers


def test_requests_succeed_while_the_metadata_still_lists_the_dead_broker():
    """Each client is sent to a broker at random, so some of twenty are sent to the dead one."""
    with KafkaCluster() as kafka:
        topic = kafka.create_topic(3)

        def ask(number):
            admin = Admin(kafka.config())
            admin.retry_seconds = 120
            ends = [admin.bounds(topic, index) for index in range(admin.topic(topic).partitions)]
            group = Group(admin, f"group-{number}", topic)  # some have the dead one to coordinate
            assert group.may_commit()
            assert group.stable_offsets() == {}
            return admin.cluster_id(), admin.topic_config(topic)["min.insync.replicas"], ends

        kafka.wait_whole()
        kafka.nodes[0].kill()
        with ThreadPoolExecutor(20) as threads:
            answers = list(threads.map(ask, range(20)))
        assert answers == 20 * [(kafka.nodes[0].cluster_id, "2", 3 * [(0, 0)])]
