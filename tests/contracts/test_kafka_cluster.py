"""Three brokers, one of which is cut off or dead."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from confluent_kafka.admin import AdminClient

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.group import Group
from streamfdr.adapters.kafka.transport import KafkaTransport
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import CommitFailed
from tests.contracts.test_transport import Member, answer, policy_on, stable
from tests.servers import KafkaCluster, Network, wait_until
from tests.servers.kafka import QUIET

pytestmark = pytest.mark.servers


def test_a_broker_that_is_cut_off_and_then_one_that_is_dead():
    """They share a test because the cluster is slow to start."""
    with Network() as network, KafkaCluster(network) as kafka:
        offsets_from_a_deposed_coordinator_are_not_built_on(kafka, network)
        requests_succeed_while_the_metadata_still_lists_a_dead_broker(kafka)


def offsets_from_a_deposed_coordinator_are_not_built_on(kafka, network):
    """The worker's consumer stays with the old coordinator, and its producer finds the new one."""
    policy, group = policy_on(kafka.create_topic), uuid.uuid4().hex
    kafka.wait_whole()
    properties = {"bootstrap.servers": kafka.proxied_brokers, "session.timeout.ms": "300000"}
    member = Member(transport := _connected(properties, policy, group))
    wait_until(lambda: member.poll() and member.owned, "its partitions")
    member.poll()
    transport.commit(answer(1, b"first"), member.membership)
    wait_until(lambda: kafka.read(policy.output), "the first answer")
    assert stable(member).offset == 1
    transport.commit(answer(1, b"confirmed"), member.membership)
    wait_until(lambda: len(kafka.read(policy.output)) == 2, "the second answer")
    assert Group(Admin(kafka.config()), group, policy.input).stable_offsets()[0].offset == 1

    deposed = kafka.coordinator(group)
    majority = kafka.others(deposed)
    network.impair([deposed, psutil.Process()], majority)
    network.impair(majority, [deposed, psutil.Process()])
    direct = {"bootstrap.servers": ",".join(node.brokers for node in majority)}
    wait_until(lambda: _brokers_known_to(direct) == [2, 2], "it to be deposed", 120, 0.5)
    transport._writer = _connected(direct, policy, group)._writer
    transport.commit(answer(2, b"second"), member.membership)

    assert stable(member).offset == 1  # out of date, so a recovery would answer "second" again
    with pytest.raises(CommitFailed, match="has missed a transaction"):
        transport.commit(answer(2, b"second"), member.membership)
    transport._unconfirmed.clear()  # the brokers themselves do not prevent it
    transport.commit(answer(2, b"second, with the check turned off"), member.membership)

    network.heal()
    kafka.wait_whole()
    wait_until(lambda: len(kafka.read(policy.output)) >= 4, "the last answer")
    values = [message.value() for message in kafka.read(policy.output)]
    assert values == [b"first", b"confirmed", b"second", b"second, with the check turned off"]
    transport.close()


def _connected(properties, policy, group):
    """On a busy machine, a new transaction coordinator can outlast a worker's first try."""

    def attempt():
        with suppress(Unavailable):
            return KafkaTransport(properties, policy, group)

    return wait_until(attempt, "a transaction coordinator", 120)


def _brokers_known_to(properties):
    addresses = properties["bootstrap.servers"].split(",")
    clients = [AdminClient({"bootstrap.servers": one}, logger=QUIET) for one in addresses]
    return [len(client.list_topics(timeout=30).brokers) for client in clients]


def requests_succeed_while_the_metadata_still_lists_a_dead_broker(kafka):
    """Each client is sent to a broker at random, so some of twenty are sent to the dead one."""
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
