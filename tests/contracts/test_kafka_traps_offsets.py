"""What the seal relies on in Kafka's committed offsets, shown with plain clients."""

import contextlib

import pytest
from confluent_kafka import OFFSET_INVALID, KafkaError, TopicCollection, TopicPartition

from tests.contracts.kafka_clients import Clients, committed, failure, kind
from tests.servers import wait_until

NOTHING = (OFFSET_INVALID, None)


@pytest.mark.parametrize(("offset", "seal"), [(0, "first"), (7, "".join(map(chr, range(1, 128))))])
def test_an_offsets_metadata_survives_a_transaction(kafka, clients, offset, seal):
    topic, consumer = kafka.create_topic(), clients.consumer()
    assert committed(consumer, topic) == NOTHING
    clients.commit(TopicPartition(topic, 0, offset, seal), consumer.consumer_group_metadata())
    assert committed(consumer, topic) == (offset, seal)


def test_a_seal_has_at_most_4095_bytes_and_no_nul(kafka, clients):
    topic, consumer = kafka.create_topic(), clients.consumer()
    metadata = consumer.consumer_group_metadata()
    clients.commit(TopicPartition(topic, 0, 1, "a" * 4095), metadata)
    error = failure(clients.commit, TopicPartition(topic, 0, 2, "a" * 4096), metadata)
    assert error.code() == KafkaError.OFFSET_METADATA_TOO_LARGE
    assert kind(error) == "abortable"
    assert committed(consumer, topic) == (1, "a" * 4095)
    with pytest.raises(ValueError, match="null"):
        TopicPartition(topic, 0, 2, "a\0b")


@pytest.mark.parametrize(("ending", "after"), [("commit", (2, "new")), ("abort", (1, "old"))])
def test_an_offset_in_an_open_transaction_is_a_timeout(kafka, clients, ending, after):
    topic, consumer, producer = kafka.create_topic(2), clients.consumer(), clients.producer()
    metadata = consumer.consumer_group_metadata()
    clients.commit(TopicPartition(topic, 0, 1, "old"), metadata)
    assert committed(consumer, topic) == (1, "old")  # which waits for its marker
    producer.begin_transaction()
    producer.send_offsets_to_transaction([TopicPartition(topic, 0, 2, "new")], metadata)

    error = failure(committed, consumer, topic, 0, 0.5)
    # It means "ask again", although it is not flagged so.
    assert error.code() == KafkaError._TIMED_OUT
    assert kind(error) == "unflagged"
    assert committed(consumer, topic, 1) == NOTHING
    both = [TopicPartition(topic, 0), TopicPartition(topic, 1)]
    assert failure(consumer.committed, both, 0.5).code() == KafkaError._TIMED_OUT
    careless = clients.consumer({"isolation.level": "read_uncommitted"})
    assert committed(careless, topic) == (1, "old")

    getattr(producer, f"{ending}_transaction")(60)
    assert committed(consumer, topic) == after


def test_moving_an_offset_by_hand_drops_the_seal(kafka, clients):
    topic, consumer = kafka.create_topic(), clients.consumer()
    clients.commit(TopicPartition(topic, 0, 5, "seal"), consumer.consumer_group_metadata())
    assert committed(consumer, topic) == (5, "seal")
    consumer.commit(offsets=[TopicPartition(topic, 0, 2)], asynchronous=False)
    offset, seal = committed(consumer, topic)
    assert offset == 2
    assert not seal


def test_a_recreated_topic_has_another_id_and_no_offsets(kafka, clients):
    def topic_id():
        return str(kafka.admin.describe_topics(TopicCollection([topic]))[topic].result(60).topic_id)

    topic, consumer = kafka.create_topic(), clients.consumer()
    clients.commit(TopicPartition(topic, 0, 5, "seal"), consumer.consumer_group_metadata())
    assert committed(consumer, topic) == (5, "seal")
    first = topic_id()
    kafka.admin.delete_topics([topic])[topic].result(60)
    wait_until(lambda: committed(consumer, topic) == NOTHING, "the offsets to go")
    kafka.create_topic(name=topic)
    assert topic_id() != first
    assert committed(consumer, topic) == NOTHING


def test_offsets_are_kept_for_seven_days_by_default(kafka):
    assert kafka.setting("offsets.retention.minutes") == str(7 * 24 * 60)


def test_a_transaction_commits_over_scram_and_tls(kafka):
    topic = kafka.create_topic()
    with contextlib.closing(Clients(kafka.secure_config())) as secure:
        member = secure.member(topic)
        secure.commit(TopicPartition(topic, 0, 3, "seal"), member.consumer_group_metadata())
        assert committed(member, topic) == (3, "seal")
