"""How transactions fail, and what readers then see, shown with plain clients."""

import pytest
from confluent_kafka import KafkaError, TopicPartition

from tests.contracts.kafka_clients import committed, failure, kind, until_event
from tests.servers import wait_until

LARGEST_OUTPUT = 900_000


def values(kafka, topic):
    return [message.value() for message in kafka.read(topic)]


def begin(producer, topic, *records):
    producer.begin_transaction()
    for record in records:
        producer.produce(topic, record)
    producer.flush(60)


def test_only_the_end_event_gets_past_markers_and_aborted_records(kafka, clients):
    topic, producer, consumer = kafka.create_topic(), clients.producer(), clients.consumer()
    begin(producer, topic, b"kept")
    producer.commit_transaction(60)
    begin(producer, topic, b"dropped", b"dropped")
    producer.abort_transaction(60)
    start = TopicPartition(topic, 0, 0)
    wait_until(lambda: consumer.get_watermark_offsets(start, 60) == (0, 5), "both markers")

    consumer.assign([start])
    offsets, event = until_event(consumer)
    assert offsets == [0]
    assert event.error().code() == KafkaError._PARTITION_EOF
    assert event.offset() == 5


def test_an_abandoned_transaction_stalls_readers_and_recovery_until_it_times_out(kafka, clients):
    topic, consumer = kafka.create_topic(), clients.consumer()
    metadata = consumer.consumer_group_metadata()
    clients.commit(TopicPartition(topic, 0, 1, "old"), metadata)
    assert committed(consumer, topic) == (1, "old")  # which waits for its marker
    crashed = clients.producer({"transaction.timeout.ms": 10_000})
    successor = clients.producer()
    begin(crashed, topic, b"abandoned")
    crashed.send_offsets_to_transaction([TopicPartition(topic, 0, 2, "new")], metadata)
    begin(successor, topic, b"later")
    successor.commit_transaction(60)

    assert values(kafka, topic) == []
    assert failure(committed, consumer, topic, 0, 0.2).code() == KafkaError._TIMED_OUT
    assert committed(consumer, topic) == (1, "old")
    assert wait_until(lambda: values(kafka, topic), "the abort") == [b"later"]

    # Its producer, had it only been slow, is now useless: aborting does not revive it.
    error = failure(crashed.commit_transaction, 60)
    assert error.code() == KafkaError._FENCED
    assert kind(error) == "fatal"
    assert kind(failure(crashed.abort_transaction, 60)) == "fatal"


def test_a_shared_transactional_id_would_fence_the_other_worker(kafka, clients):
    topic, same = kafka.create_topic(), {"transactional.id": clients.group}
    first = clients.producer(same)
    begin(first, topic, b"first")
    second = clients.producer(same)
    assert kind(failure(first.commit_transaction, 60)) == "fatal"
    begin(second, topic, b"second")
    second.commit_transaction(60)
    assert wait_until(lambda: values(kafka, topic), "the commit") == [b"second"]


def test_a_commit_that_timed_out_can_only_be_repeated(kafka, clients):
    topic, producer = kafka.create_topic(), clients.producer()
    begin(producer, topic, b"once")
    kafka.pause()
    try:
        in_doubt = failure(producer.commit_transaction, 0.3)
        conflict = failure(producer.abort_transaction, 0.3)
    finally:
        kafka.resume()
    assert in_doubt.code() == KafkaError._TIMED_OUT
    assert kind(in_doubt) == "retriable"
    # Flagged retriable, but repeating the abort would never end.
    assert conflict.code() == KafkaError._CONFLICT
    assert kind(conflict) == "retriable"
    producer.commit_transaction(60)
    assert wait_until(lambda: values(kafka, topic), "the commit") == [b"once"]


def test_a_record_that_the_broker_refuses_also_spoils_the_next_transaction(kafka, clients):
    topic, producer = kafka.create_topic(config={"max.message.bytes": 1000}), clients.producer()
    begin(producer, topic, b"x" * 2000)
    error = failure(producer.commit_transaction, 60)
    assert error.code() == KafkaError.MSG_SIZE_TOO_LARGE
    assert kind(error) == "abortable"
    producer.abort_transaction(60)

    # The refused record used up a sequence number, and only the second abort resets them.
    begin(producer, topic, b"blameless")
    error = failure(producer.commit_transaction, 60)
    assert error.code() == KafkaError.OUT_OF_ORDER_SEQUENCE_NUMBER
    assert kind(error) == "abortable"
    producer.abort_transaction(60)
    begin(producer, topic, b"small")
    producer.commit_transaction(60)
    assert wait_until(lambda: values(kafka, topic), "the commit") == [b"small"]


def test_a_record_that_the_client_refuses_leaves_the_transaction_able_to_commit(kafka, clients):
    topic, producer = kafka.create_topic(), clients.producer()
    begin(producer, topic, b"x" * LARGEST_OUTPUT)
    error = failure(producer.produce, topic, b"x" * 2**20)
    assert error.code() == KafkaError.MSG_SIZE_TOO_LARGE
    assert kind(error) == "unflagged"
    producer.commit_transaction(60)
    assert wait_until(lambda: values(kafka, topic), "the commit") == [b"x" * LARGEST_OUTPUT]


def test_a_topics_size_limit_bounds_the_batch_and_not_the_record(kafka, clients):
    topic = kafka.create_topic(config={"max.message.bytes": LARGEST_OUTPUT + 1000})
    records, patient = [b"x" * 10_000] * 200, {"linger.ms": 5000}
    default = clients.producer(patient)
    begin(default, topic, *records)
    assert failure(default.commit_transaction, 60).code() == KafkaError.MSG_SIZE_TOO_LARGE
    default.abort_transaction(60)

    bounded = clients.producer(patient | {"batch.size": LARGEST_OUTPUT})
    begin(bounded, topic, *records)
    bounded.commit_transaction(60)
    assert wait_until(lambda: values(kafka, topic), "the commit") == records


def test_the_queue_is_full_at_100000_records_until_the_producer_is_polled(kafka, clients):
    topic, producer = kafka.create_topic(), clients.producer()
    producer.begin_transaction()
    for _ in range(100_000):
        producer.produce(topic, b"x")
    with pytest.raises(BufferError):
        producer.produce(topic, b"x")
    wait_until(lambda: producer.poll(0.05), "delivery reports")
    producer.produce(topic, b"x")
    producer.commit_transaction(60)
    assert len(wait_until(lambda: kafka.read(topic), "the commit")) == 100_001


def test_by_default_a_topic_refuses_a_timestamp_over_an_hour_ahead(kafka):
    assert kafka.setting("log.message.timestamp.after.max.ms") == str(3_600_000)
