"""A poll is bounded in bytes, and follows how quickly transactions commit."""

import json
from itertools import islice, repeat

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from streamfdr.adapters.kafka import poll_size, transport
from streamfdr.adapters.kafka.clients import CONSUMER, Clients
from streamfdr.adapters.kafka.poll_size import PollSize


class Backlog:
    def __init__(self, messages):
        self._messages = iter(messages)

    def consume(self, count, timeout):
        return list(islice(self._messages, count))


def polls(size, backlog, rate, count, latency=0):
    """The bytes of each poll, if transactions commit at `rate` bytes a second."""
    for _ in range(count):
        taken = sum(map(len, size.consume(backlog, 0)))
        size.committed(latency + taken / rate)
        yield taken


def test_quick_commits_let_small_records_fill_a_poll():
    assert max(polls(PollSize(30), Backlog(repeat(b"x")), 1e9, 7)) == poll_size.MAX_POLL_RECORDS


def test_large_records_are_bounded_in_bytes():
    largest = max(polls(PollSize(30), Backlog(repeat(bytes(100_000))), 1e9, 20))
    assert 0.9 * poll_size.LARGEST < largest <= poll_size.LARGEST


def test_a_record_larger_than_the_limit_is_taken_alone():
    assert list(polls(PollSize(30), Backlog(repeat(bytes(10**6))), 1, 3)) == [10**6] * 3


def test_under_a_quota_no_transaction_nears_its_timeout():
    seconds = [n / 500_000 for n in polls(PollSize(30), Backlog(repeat(bytes(2000))), 500_000, 20)]
    assert max(seconds) < 6
    assert seconds[-1] > 2


def test_a_slow_commit_or_a_timeout_shrinks_the_next_poll():
    size, backlog = PollSize(30), Backlog(repeat(bytes(2000)))
    list(polls(size, backlog, 1e9, 10))
    slow, next_one = polls(size, backlog, 1e6, 2)
    assert slow > 14e6
    assert next_one <= 5e6
    size.timed_out()
    assert next(polls(size, backlog, 1e6, 1)) <= poll_size.FIRST


@pytest.mark.parametrize("latency", [0.42, 0.66, 0.68, 1.3])
@pytest.mark.parametrize("slow_spell", [0, 1, 5])
def test_commits_that_are_slow_at_any_size_do_not_keep_polls_small(latency, slow_spell):
    size, backlog = PollSize(4), Backlog(repeat(bytes(50)))
    list(polls(size, backlog, 1e9, slow_spell, latency=3))
    *_, last = polls(size, backlog, 1e9, 25, latency)
    assert last == 50 * poll_size.MAX_POLL_RECORDS


@pytest.mark.parametrize("seconds", [3, 8, 11, 16, 25])
def test_records_that_are_slow_one_at_a_time_never_make_a_poll_time_out(seconds):
    rate = 10**6 / seconds
    assert max(polls(PollSize(30), Backlog(repeat(bytes(10**6))), rate, 60)) / rate < 26


def test_only_polls_that_stay_small_are_logged(caplog):
    list(polls(PollSize(30), Backlog(repeat(bytes(2000))), 1e9, 50, latency=0.5))
    assert not caplog.messages
    list(polls(PollSize(30), Backlog(repeat(bytes(2000))), 50_000, 50))
    [message] = caplog.messages
    assert "Records are waiting" in message


def test_the_client_decompresses_only_a_part_of_a_repetitive_backlog(kafka):
    topic, value, queued = kafka.create_topic(), bytes(100_000), []
    producer = Producer(kafka.config() | {"compression.type": "zstd", "linger.ms": 500})
    for _ in range(10):
        for _ in range(450):
            producer.produce(topic, value)
        assert producer.flush(60) == 0

    def note(statistics):
        partitions = json.loads(statistics)["topics"].get(topic, {}).get("partitions", {})
        queued.append(partitions.get("0", {}).get("rxmsgs", 0))

    own = {"group.id": topic, "statistics.interval.ms": 50, "stats_cb": note}
    consumer = Clients(kafka.config()).make(Consumer, transport.DEFAULTS, CONSUMER | own)
    consumer.assign([TopicPartition(topic, 0, 0)])
    while not any(queued):
        consumer.poll(0.1)
    consumer.close()
    assert max(queued) < 4000
