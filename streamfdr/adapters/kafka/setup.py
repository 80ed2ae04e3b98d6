"""Cluster requests for `check`: creating topics, and testing our access rights."""

import uuid
from collections.abc import Mapping

from confluent_kafka import KafkaError, KafkaException, Producer, TopicCollection
from confluent_kafka.admin import ConfigResource, NewTopic, ResourceType

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.calls import retry
from streamfdr.errors import MissingTopic

_TRANSACTION_TIMEOUT = 30.0  # seconds; a new cluster first has to create its transaction log


def create_topic(admin: Admin, name: str, partitions: int, config: Mapping[str, str]) -> None:
    """Create a topic with the default replication factor, and wait until it can be described."""
    topic = NewTopic(name, partitions, config=dict(config))
    future = admin.client.create_topics([topic], request_timeout=admin.timeout)[name]
    error = future.exception()
    if not (error and error.args[0].code() == KafkaError.TOPIC_ALREADY_EXISTS):
        admin.result(f"create the topic {name!r}", future)
    retry(
        lambda: (admin.topic(name), admin.topic_config(name)),
        when=lambda error: isinstance(error, MissingTopic),
        seconds=admin.timeout,
        pause=0.05,
    )


def fewest_replicas(admin: Admin, name: str) -> int:
    """The number of replicas of the topic's partition that has the fewest."""
    names = TopicCollection([name])
    found = admin.request(
        f"describe the topic {name!r}",
        lambda: admin.client.describe_topics(names, request_timeout=admin.timeout)[name],
        topic=name,
    )
    return min(len(partition.replicas) for partition in found.partitions)


def topic_rights(admin: Admin, name: str) -> set[str] | None:
    """Our rights on a topic, as in "DescribeConfigs". None if the broker does not say."""
    future = admin.client.describe_topics(
        TopicCollection([name]), include_authorized_operations=True, request_timeout=admin.timeout
    )[name]
    error = future.exception()
    if error and error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        # The broker tells us nothing without Describe, which Read or Write would bring.
        resource = ConfigResource(ResourceType.TOPIC, name)
        future = admin.client.describe_configs([resource], request_timeout=admin.timeout)[resource]
        return set() if future.exception() else {"DescribeConfigs"}
    rights = admin.result(f"describe the topic {name!r}", future, topic=name).authorized_operations
    return {right.name.title().replace("_", "") for right in rights} if rights else None


def may_transact(admin: Admin, prefix: str) -> bool:
    """Whether we may use transactional ids with `prefix`. It tries a new id, to fence no worker."""
    fixed = {"transactional.id": f"{prefix}{uuid.uuid4().hex[:12]}"}
    producer = admin.clients.make(Producer, {"transaction.timeout.ms": 30_000}, fixed)
    try:
        producer.init_transactions(_TRANSACTION_TIMEOUT)
    except KafkaException as error:
        if error.args[0].code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
            return False
        raise admin.clients.unavailable("get a transactional id", error) from None
    return True
