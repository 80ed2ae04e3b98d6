"""What the worker needs from a transport, on the embedded one and on real Kafka."""

import random
import time
import uuid

import pytest
from confluent_kafka import Producer, TopicPartition

from streamfdr.adapters.embedded.broker import Broker, Entry, Txn
from streamfdr.adapters.embedded.transport import EmbeddedTransport
from streamfdr.adapters.kafka.transport import KafkaTransport
from streamfdr.codec.records import DeadLetter, EncodedResult, Outputs
from streamfdr.config.settings import DecisionSettings, Policy
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import CommitFailed, Committed, Transaction
from tests.servers import wait_until


def policy_on(create):
    topics = {"input": create(2), "output": create(1), "dead_letter": create(1)}
    return Policy(name="p", rules=DecisionSettings(procedure="saffron"), **topics)


class Embedded:
    """Sets up and inspects topics on the embedded broker."""

    def __init__(self):
        self.broker = Broker()
        self.policy = policy_on(self._create)
        self.input = self.broker.topics[self.policy.input][0]

    def _create(self, partitions):
        self.broker.create_topic(name := uuid.uuid4().hex, partitions)
        return name

    def transport(self, short_session):
        return EmbeddedTransport(self.broker, self.policy, "group", time)

    def send(self, values, key=None, headers=None, outcome=None):
        txn = Txn() if outcome else None
        for value in values:
            self.input.append(Entry(value, key, headers, 1234, txn))
        if txn:
            txn.end(commit=outcome == "commit")

    def read(self, topic):
        records = self.broker.topics[topic][0].read(0)[0].records
        return list(zip(records.values, records.keys, records.headers, strict=True))

    def delete_before(self, offset):
        self.input.low = offset

    def leave_open(self, membership, offset):
        self.broker.groups["group"].stage(txn := Txn(), self.policy.input, 0, offset)
        return lambda: txn.end(commit=True)

    def expel(self, member):
        member.transport.group.leave(member.transport.member)


class Real:
    """Sets up and inspects topics on real Kafka."""

    def __init__(self, kafka):
        self.kafka = kafka
        self.policy = policy_on(kafka.create_topic)
        self.group = uuid.uuid4().hex

    def transport(self, short_session):
        """Only a member with a `short_session` can be expelled, by `expel` or by a busy machine."""
        properties = self.kafka.config() | {"heartbeat.interval.ms": "100"}
        if short_session:
            properties |= {"session.timeout.ms": "5000", "max.poll.interval.ms": "5000"}
        return KafkaTransport(properties, self.policy, self.group)

    def _begin(self):
        producer = Producer(self.kafka.config() | {"transactional.id": uuid.uuid4().hex})
        producer.init_transactions(30)
        producer.begin_transaction()
        return producer

    def send(self, values, key=None, headers=None, outcome=None):
        producer = self._begin() if outcome else Producer(self.kafka.config())
        for value in values:
            producer.produce(self.policy.input, value, key, 0, headers=headers, timestamp=1234)
        assert producer.flush(30) == 0
        if outcome:
            getattr(producer, f"{outcome}_transaction")(30)

    def read(self, topic):
        return [(m.value(), m.key(), m.headers()) for m in self.kafka.read(topic)]

    def delete_before(self, offset):
        cut = [TopicPartition(self.policy.input, 0, offset)]
        for deleted in self.kafka.admin.delete_records(cut).values():
            deleted.result()

    def leave_open(self, membership, offset):
        producer = self._begin()
        offsets = [TopicPartition(self.policy.input, 0, *offset)]
        producer.send_offsets_to_transaction(offsets, membership, 30)
        return lambda: producer.commit_transaction(30)

    def expel(self, member):
        def gone():
            [group] = self.kafka.admin.describe_consumer_groups([self.group]).values()
            return not group.result().members

        wait_until(gone, "the poll interval to pass")


class Member:
    """A group member that records its rebalance callbacks."""

    def __init__(self, transport):
        self.transport, self.owned, self.calls = transport, set(), []
        transport.subscribe(self)

    def assigned(self, partitions):
        self.owned.update(partitions)

    def revoked(self, partitions):
        self.calls.append(("revoked", partitions))
        self.owned.difference_update(partitions)

    def lost(self, partitions):
        self.calls.append(("lost", sorted(partitions)))
        self.owned.difference_update(partitions)

    def poll(self):
        polled = self.transport.poll(0.05)
        self.membership = polled.membership
        return polled

    def read(self, offset, until):
        """The fetches of partition 0 from `offset`, up to the first that `until` accepts."""
        self.transport.read_from(0, offset)
        fetches = []

        def enough():
            if fetch := self.poll().fetches.get(0):
                fetches.append(fetch)
            return fetches and until(fetches[-1])

        wait_until(enough, "records")
        return fetches

    def offsets(self, start, end):
        fetches = self.read(start, lambda fetch: fetch.end == end)
        return [offset for fetch in fetches for offset in fetch.records.offsets]


@pytest.fixture(params=["embedded", pytest.param("kafka", marks=pytest.mark.servers)])
def backend(request):
    return Embedded() if request.param == "embedded" else Real(request.getfixturevalue("kafka"))


@pytest.fixture
def join(backend):
    members = []

    def join(short_session=False):
        members.append(Member(backend.transport(short_session)))

        def stable_group():
            for member in members:
                member.poll()
            return sorted(i for m in members for i in m.owned) == [0, 1] and members[-1].owned

        wait_until(stable_group, "the group to be stable")
        for member in members:
            member.poll()
        return members[-1]

    yield join
    for member in members:
        member.transport.close()


def answer(offset, value=b"answer"):
    result = EncodedResult(outputs=Outputs([value], [None], [None]))
    return Transaction({0: Committed(offset, f"seal at {offset}")}, {0: result})


def retrying(request, *arguments):
    """Repeat a request that times out after its two seconds, as the worker does."""
    found = []

    def ask():
        try:
            found.append(request(*arguments))
        except Unavailable:
            return False
        return True

    wait_until(ask, f"an answer to {request.__name__}")
    return found[0]


def stable(member):
    return retrying(member.transport.committed, 0)


def test_partitions_come_paused_and_are_read_from_the_given_offset(backend, join):
    backend.send([b"a", None, b"c"], key=b"k", headers=[("h", b"v"), ("none", None)])
    member = join()
    assert not any(len(fetch.records) for _ in range(5) for fetch in member.poll().fetches.values())

    records = member.read(1, lambda fetch: len(fetch.records))[-1].records
    assert records.offsets[0] == 1
    assert records.values[0] is None
    assert records.keys[0] == b"k"
    assert records.headers[0] == [("h", b"v"), ("none", None)]
    assert records.timestamps[0] == 1234
    assert member.offsets(0, 3) == [0, 1, 2]
    assert member.offsets(3, 3) == []  # the end is reported again after every seek
    assert member.transport.last_seen_end(0) == 3

    member.transport.pause(0)
    backend.send([b"d"])
    assert not any(len(fetch.records) for _ in range(5) for fetch in member.poll().fetches.values())
    assert member.offsets(2, 4) == [2, 3]


def test_nothing_fetched_before_a_seek_comes_after_it(backend, join):
    """A stale record or a stale end would make the worker skip what lies before it."""
    count, choose = 30_000, random.Random(1)
    backend.send([b"x" * 100] * count)
    member = join()
    for _ in range(30):
        position = choose.choice([0, count, choose.randrange(count)])
        goal = choose.choice([position, count])
        for fetch in member.read(position, lambda fetch, goal=goal: fetch.next_offset(0) >= goal):
            assert list(fetch.records.offsets) == list(
                range(position, position + len(fetch.records))
            )
            position += len(fetch.records)
            assert fetch.next_offset(position) == position
        time.sleep(choose.choice([0, 0.02]))
        if choose.random() < 0.5:
            member.transport.pause(0)


def test_aborted_records_and_markers_are_gaps_and_the_end_is_past_them(backend, join):
    backend.send([b"kept"], outcome="commit")
    wait_until(lambda: backend.read(backend.policy.input), "the marker")
    backend.send([b"gone", b"gone"], outcome="abort")
    assert join().offsets(0, 5) == [0]


def test_a_commit_writes_answers_dead_letters_ticks_and_the_seal(backend, join):
    member = join()
    assert stable(member) is None
    assert retrying(member.transport.all_committed) == {}
    headers = [("h", b"v")]
    result = EncodedResult(
        outputs=Outputs([b"one", b"two"], [b"k", None], [headers, None]),
        dead_letters=[DeadLetter(0, "malformed", "", b"\xff", b"k", headers)],
    )
    seal = Committed(7, '{"seal": "\\u00e9"}')
    member.transport.commit(Transaction({0: seal}, {0: result}, ticks=[0]), member.membership)

    assert stable(member) == seal
    assert retrying(member.transport.committed, 1) is None
    assert retrying(member.transport.all_committed) == {0: seal}
    wait_until(
        lambda: all(map(backend.read, (backend.policy.output, backend.policy.dead_letter))), "it"
    )
    assert backend.read(backend.policy.output) == [(b"one", b"k", headers), (b"two", None, None)]
    assert backend.read(backend.policy.dead_letter) == [(b"\xff", b"k", headers)]
    assert member.read(0, lambda fetch: len(fetch.records))[-1].records.values == [
        b'{"type":"tick"}'
    ]


def test_an_offset_in_an_open_transaction_is_not_stable(backend, join):
    member = join()
    member.transport.commit(answer(1), member.membership)
    assert stable(member).offset == 1
    commit = backend.leave_open(member.membership, Committed(2, "later"))
    with pytest.raises(Unavailable):
        member.transport.committed(0)
    assert retrying(member.transport.all_committed)[0].offset == 1
    commit()
    assert stable(member) == Committed(2, "later")


def test_a_commit_from_before_a_rebalance_is_fenced(backend, join):
    first = join()
    before = first.membership
    join()
    assert [kind for kind, _ in first.calls] == ["revoked"]
    with pytest.raises(CommitFailed) as failure:
        first.transport.commit(answer(1, b"stale"), before)
    assert failure.value.cause == "rebalance"
    assert stable(first) is None

    first.transport.commit(answer(1, b"fresh"), first.membership)
    wait_until(lambda: backend.read(backend.policy.output), "the answer")
    assert backend.read(backend.policy.output) == [(b"fresh", None, None)]


def test_an_expelled_member_cannot_commit_and_is_told_what_it_lost(backend, join):
    member = join(short_session=True)
    backend.expel(member)
    memberships = [member.membership]
    if isinstance(backend, Real):  # as if it froze between its poll and asking for this
        memberships.append(member.transport._consumer.consumer_group_metadata())
    for membership in memberships:
        with pytest.raises(CommitFailed) as failure:
            member.transport.commit(answer(1), membership)
        assert failure.value.cause == "rebalance"
    wait_until(lambda: member.poll() and member.calls, "the callback")
    assert member.calls == [("lost", [0, 1])]
    assert stable(member) is None
    assert backend.read(backend.policy.output) == []


def test_deleted_records_are_reported_and_reading_can_start_again(backend, join):
    backend.send([b"a", b"b", b"c"])
    member = join()
    backend.delete_before(2)
    assert retrying(member.transport.bounds, 0) == (2, 3)
    fetches = member.read(0, lambda fetch: fetch.out_of_range)
    assert not any(len(fetch.records) for fetch in fetches)
    member.transport.pause(0)
    assert member.offsets(2, 3) == [2]


def test_a_topic_has_an_id_and_a_size(join):
    transport = join().transport
    topic = retrying(transport.topic)
    assert topic == retrying(transport.topic)
    assert topic.id
    assert topic.partitions == 2


def test_a_commit_fails_if_the_offset_is_not_the_one_that_was_read(backend, join):
    member = join()
    assert stable(member) is None
    backend.leave_open(member.membership, Committed(2, "unseen"))()
    with pytest.raises(CommitFailed):
        member.transport.commit(answer(1, b"repeated"), member.membership)
    assert stable(member) == Committed(2, "unseen")

    member.transport.commit(answer(3, b"new"), member.membership)
    assert stable(member).offset == 3
    wait_until(lambda: backend.read(backend.policy.output), "the answer")
    assert backend.read(backend.policy.output) == [(b"new", None, None)]
