"""Fencing, callbacks and seeking in a consumer group, shown with plain clients."""

import time

from confluent_kafka import KafkaError, TopicPartition

from tests.contracts.kafka_clients import committed, failure, kind, park, read_from, until_event
from tests.servers import wait_until

IMPATIENT = {"session.timeout.ms": 2000, "max.poll.interval.ms": 2000}


def test_any_rebalance_fences_a_step_even_on_a_partition_that_stays(kafka, clients):
    topic = kafka.create_topic(2)
    first = clients.member(topic)
    before = first.consumer_group_metadata()
    clients.member(topic)
    (kept,) = first.assignment()
    error = failure(clients.commit, TopicPartition(topic, kept.partition, 1, "seal"), before)
    assert error.code() == KafkaError.ILLEGAL_GENERATION
    assert kind(error) == "abortable"


def test_the_broker_does_not_check_who_owns_a_partition(kafka, clients):
    """So metadata taken after a later poll would let the records of a lost partition commit."""
    topic = kafka.create_topic(2)
    first = clients.member(topic)
    second = clients.member(topic)
    (lost,) = second.assignment()
    offset = TopicPartition(topic, lost.partition, 1, "not the owner")
    clients.commit(offset, first.consumer_group_metadata())
    assert committed(second, topic, lost.partition) == (1, "not the owner")


def test_the_broker_checks_nothing_of_a_consumer_that_never_joined(kafka, clients):
    """So a tool that writes seals must see for itself that the group is empty."""
    topic = kafka.create_topic()
    member = clients.member(topic)
    outsider = clients.consumer().consumer_group_metadata()
    clients.commit(TopicPartition(topic, 0, 1, "outsider"), outsider)
    assert committed(member, topic) == (1, "outsider")


def test_a_member_that_stopped_polling_is_fenced_and_hears_of_it_only_in_a_poll(kafka, clients):
    topic, lost, revoked = kafka.create_topic(), [], []
    member = clients.member(
        topic,
        IMPATIENT,
        on_lost=lambda _, partitions: lost.extend(partitions),
        on_revoke=lambda _, partitions: revoked.extend(partitions),
    )
    before = member.consumer_group_metadata()

    def group_is_empty():
        groups = kafka.admin.describe_consumer_groups([clients.group])
        return not groups[clients.group].result(60).members

    wait_until(group_is_empty, "the member to be expelled")
    for metadata in before, member.consumer_group_metadata():
        error = failure(clients.commit, TopicPartition(topic, 0, 1, "seal"), metadata)
        assert error.code() == KafkaError.UNKNOWN_MEMBER_ID
        assert kind(error) == "abortable"

    assert not lost
    clients.poll_until(lambda: lost, "on_lost")
    assert not revoked


def test_a_consume_that_takes_a_partition_away_withholds_its_records(kafka, clients):
    """The worker drops such records itself as well, since the client does not promise this."""
    topic, revoked = kafka.create_topic(2), []
    first = clients.member(topic, on_revoke=lambda _, partitions: revoked.extend(partitions))
    for partition in range(2):
        kafka.produce(topic, [b"x"] * 3, partition=partition)
        read_from(first, TopicPartition(topic, partition, 0))
    second = clients.consumer()
    second.subscribe([topic], on_assign=park)

    # The six records come at once, and the call waits on for more while the group rebalances.
    while not revoked:
        returned = first.consume(100, 2)
    (gone,) = revoked
    assert gone.partition not in {message.partition() for message in returned}
    clients.poll_until(second.assignment, "the rebalance to end")


def test_with_no_committed_offset_a_consumer_reports_an_error_and_reads_nothing(kafka, clients):
    topic, consumer = kafka.create_topic(), clients.consumer()
    kafka.produce(topic, [b"x"] * 3)
    consumer.subscribe([topic])
    offsets, event = until_event(consumer)
    assert offsets == []
    assert event.error().code() == KafkaError._AUTO_OFFSET_RESET


def test_after_a_reset_error_seek_fails_until_the_partition_is_assigned_again(kafka, clients):
    topic = kafka.create_topic()
    kafka.produce(topic, [b"x"] * 5)
    member = clients.member(topic)
    kafka.delete_records(topic, before=3)
    read_from(member, TopicPartition(topic, 0, 1))
    offsets, event = until_event(member)
    assert offsets == []
    assert event.error().code() == KafkaError._AUTO_OFFSET_RESET

    assert failure(member.seek, TopicPartition(topic, 0, 3)).code() == KafkaError._STATE
    read_from(member, TopicPartition(topic, 0, 3))
    assert until_event(member)[0] == [3, 4]


def test_a_partition_parked_at_a_number_is_then_read_without_a_gap(kafka, clients):
    """Parking at OFFSET_END is not safe: its look-up can land after a seek, and skip to the end."""
    topic, count = kafka.create_topic(), 30_000
    kafka.produce(topic, [b"x" * 100] * count)  # several fetches' worth
    for delay in [0, 0.002, 0.02]:
        member = clients.member(topic, {"group.id": f"{clients.group}-{delay}"})
        time.sleep(delay)
        read_from(member, TopicPartition(topic, 0, 5))
        offsets, end = until_event(member)
        assert offsets == list(range(5, count))
        assert end.offset() == count


def test_a_pause_outlasts_assigning_again(kafka, clients):
    topic = kafka.create_topic()
    kafka.produce(topic, [b"x"] * 3)
    member, position = clients.member(topic), TopicPartition(topic, 0, 1)
    member.incremental_unassign([position])
    member.incremental_assign([position])
    assert member.poll(1.2) is None
    member.resume([position])
    assert until_event(member)[0] == [1, 2]
