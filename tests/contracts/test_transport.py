"""What the worker needs of a log, on the embedded one and on real Kafka."""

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
from streamfdr.events import TICK
from streamfdr.worker.ports import CommitFailed, Committed, Transaction
from tests.servers import wait_until


def policy_on(create):
    topics = {"input": create(2), "output": create(1), "dead_letter": create(1)}
    return Policy(name="p", rules=DecisionSettings(procedure="saffron"), **topics)


class Embedded:
    def __init__(self):
        self.broker = Broker()
        self.policy = policy_on(self._create)
        self.input = self.broker.topics[self.policy.input][0]

    def _create(self, partitions):
        self.broker.create_topic(name := uuid.uuid4().hex, partitions)
        return name

    def log(self, impatient):
        return EmbeddedTransport(self.broker, self.policy, "group", time)

    def send(self, values, key=None, headers=None, fate=None):
        txn = Txn() if fate else None
        for value in values:
            self.input.append(Entry(value, key, headers, 1234, txn))
        if txn:
            txn.end(commit=fate == "commit")

    def read(self, topic):
        records = self.broker.topics[topic][0].read(0)[0].records
        return list(zip(records.values, records.keys, records.headers, strict=True))

    def delete_before(self, offset):
        self.input.low = offset

    def leave_open(self, membership, offset):
        self.broker.groups["group"].stage(txn := Txn(), self.policy.input, 0, offset)
        return lambda: txn.end(commit=True)

    def expel(self, member):
        member.log.group.leave(member.log.member)


class Real:
    def __init__(self, kafka):
        self.kafka = kafka
        self.policy = policy_on(kafka.create_topic)
        self.group = uuid.uuid4().hex

    def log(self, impatient):
        """Only an `impatient` member can be expelled, by `expel` or by a busy machine."""
        properties = self.kafka.config() | {"heartbeat.interval.ms": "100"}
        if impatient:
            properties |= {"session.timeout.ms": "5000", "max.poll.interval.ms": "5000"}
        return KafkaTransport(properties, self.policy, self.group)

    def _begin(self):
        producer = Producer(self.kafka.config() | {"transactional.id": uuid.uuid4().hex})
        producer.init_transactions(30)
        producer.begin_transaction()
        return producer

    def send(self, values, key=None, headers=None, fate=None):
        producer = self._begin() if fate else Producer(self.kafka.config())
        for value in values:
            producer.produce(self.policy.input, value, key, 0, headers=headers, timestamp=1234)
        assert producer.flush(30) == 0
        if fate:
            getattr(producer, f"{fate}_transaction")(30)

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
    def __init__(self, log):
        self.log, self.owned, self.calls = log, set(), []
        log.subscribe(self)

    def assigned(self, partitions):
        self.owned.update(partitions)

    def revoked(self, partitions):
        self.calls.append(("revoked", partitions))
        self.owned.difference_update(partitions)

    def lost(self, partitions):
        self.calls.append(("lost", sorted(partitions)))
        self.owned.difference_update(partitions)

    def poll(self):
        chunk = self.log.poll(0.05)
        self.membership = chunk.membership
        return chunk

    def read(self, offset, until):
        """The runs of partition 0 from `offset`, up to the first that `until` accepts."""
        self.log.read_from(0, offset)
        fetches = []

        def enough():
            if run := self.poll().fetches.get(0):
                fetches.append(run)
            return fetches and until(fetches[-1])

        wait_until(enough, "records")
        return fetches

    def offsets(self, start, end):
        fetches = self.read(start, lambda run: run.end == end)
        return [offset for run in fetches for offset in run.records.offsets]


@pytest.fixture(params=["embedded", pytest.param("kafka", marks=pytest.mark.servers)])
def world(request):
    return Embedded() if request.param == "embedded" else Real(request.getfixturevalue("kafka"))


@pytest.fixture
def join(world):
    members = []

    def join(impatient=False):
        members.append(Member(world.log(impatient)))

        def settled():
            for member in members:
                member.poll()
            return sorted(i for m in members for i in m.owned) == [0, 1] and members[-1].owned

        wait_until(settled, "the group to settle")
        for member in members:
            member.poll()
        return members[-1]

    yield join
    for member in members:
        member.log.close()


def answer(offset, value=b"answer"):
    result = EncodedResult(outputs=Outputs([value], [None], [None]))
    return Transaction({0: Committed(offset, f"seal at {offset}")}, {0: result})


def patiently(question, *arguments):
    """A log gives a question two seconds, and the worker then asks again."""
    found = []

    def ask():
        try:
            found.append(question(*arguments))
        except Unavailable:
            return False
        return True

    wait_until(ask, f"an answer to {question.__name__}")
    return found[0]


def stable(member):
    return patiently(member.log.committed, 0)


def test_partitions_come_paused_and_are_read_from_where_we_say(world, join):
    world.send([b"a", None, b"c"], key=b"k", headers=[("h", b"v"), ("none", None)])
    member = join()
    assert not any(len(run.records) for _ in range(5) for run in member.poll().fetches.values())

    records = member.read(1, lambda run: len(run.records))[-1].records
    assert (records.offsets[0], records.values[0], records.keys[0]) == (1, None, b"k")
    assert (records.headers[0], records.timestamps[0]) == ([("h", b"v"), ("none", None)], 1234)
    assert member.offsets(0, 3) == [0, 1, 2]
    assert member.offsets(3, 3) == []  # the end is told again after every seek
    assert member.log.last_seen_end(0) == 3

    member.log.pause(0)
    world.send([b"d"])
    assert not any(len(run.records) for _ in range(5) for run in member.poll().fetches.values())
    assert member.offsets(2, 4) == [2, 3]


def test_nothing_fetched_before_a_seek_comes_after_it(world, join):
    """A stale record or a stale end would make the worker skip what lies before it."""
    count, choose = 30_000, random.Random(1)
    world.send([b"x" * 100] * count)
    member = join()
    for _ in range(30):
        position = choose.choice([0, count, choose.randrange(count)])
        goal = choose.choice([position, count])
        for run in member.read(position, lambda run, goal=goal: run.next_offset(0) >= goal):
            assert list(run.records.offsets) == list(range(position, position + len(run.records)))
            position += len(run.records)
            assert run.next_offset(position) == position
        time.sleep(choose.choice([0, 0.02]))
        if choose.random() < 0.5:
            member.log.pause(0)


def test_aborted_records_and_markers_are_gaps_and_the_end_is_past_them(world, join):
    world.send([b"kept"], fate="commit")
    wait_until(lambda: world.read(world.policy.input), "the marker")
    world.send([b"gone", b"gone"], fate="abort")
    assert join().offsets(0, 5) == [0]


def test_a_commit_writes_answers_dead_letters_ticks_and_the_seal(world, join):
    member = join()
    assert (stable(member), patiently(member.log.all_committed)) == (None, {})
    headers = [("h", b"v")]
    result = EncodedResult(
        Outputs([b"one", b"two"], [b"k", None], [headers, None]),
        [DeadLetter(0, "malformed", "", b"\xff", b"k", headers)],
    )
    seal = Committed(7, '{"seal": "\\u00e9"}')
    member.log.commit(Transaction({0: seal}, {0: result}, ticks=[0]), member.membership)

    assert stable(member) == seal
    assert patiently(member.log.committed, 1) is None
    assert patiently(member.log.all_committed) == {0: seal}
    wait_until(lambda: all(map(world.read, (world.policy.output, world.policy.dead_letter))), "it")
    assert world.read(world.policy.output) == [(b"one", b"k", headers), (b"two", None, None)]
    assert world.read(world.policy.dead_letter) == [(b"\xff", b"k", headers)]
    assert member.read(0, lambda run: len(run.records))[-1].records.values == [TICK]


def test_an_offset_in_an_open_transaction_is_not_stable(world, join):
    member = join()
    member.log.commit(answer(1), member.membership)
    assert stable(member).offset == 1
    commit = world.leave_open(member.membership, Committed(2, "later"))
    with pytest.raises(Unavailable):
        member.log.committed(0)
    assert patiently(member.log.all_committed)[0].offset == 1
    commit()
    assert stable(member) == Committed(2, "later")


def test_a_commit_from_before_a_rebalance_is_fenced(world, join):
    first = join()
    before = first.membership
    join()
    assert [kind for kind, _ in first.calls] == ["revoked"]
    with pytest.raises(CommitFailed) as failure:
        first.log.commit(answer(1, b"stale"), before)
    assert failure.value.cause == "rebalance"
    assert stable(first) is None

    first.log.commit(answer(1, b"fresh"), first.membership)
    wait_until(lambda: world.read(world.policy.output), "the answer")
    assert world.read(world.policy.output) == [(b"fresh", None, None)]


def test_an_expelled_member_cannot_commit_and_is_told_what_it_lost(world, join):
    member = join(impatient=True)
    world.expel(member)
    memberships = [member.membership]
    if isinstance(world, Real):  # as if it froze between its poll and asking for this
        memberships.append(member.log._consumer.consumer_group_metadata())
    for membership in memberships:
        with pytest.raises(CommitFailed) as failure:
            member.log.commit(answer(1), membership)
        assert failure.value.cause == "rebalance"
    wait_until(lambda: member.poll() and member.calls, "the callback")
    assert member.calls == [("lost", [0, 1])]
    assert stable(member) is None
    assert world.read(world.policy.output) == []


def test_deleted_records_are_reported_and_reading_can_start_again(world, join):
    world.send([b"a", b"b", b"c"])
    member = join()
    world.delete_before(2)
    assert patiently(member.log.bounds, 0) == (2, 3)
    fetches = member.read(0, lambda run: run.out_of_range)
    assert not any(len(run.records) for run in fetches)
    member.log.pause(0)
    assert member.offsets(2, 3) == [2]


def test_a_topic_has_an_id_and_a_size(join):
    log = join().log
    topic = patiently(log.topic)
    assert topic == patiently(log.topic)
    assert topic.id and topic.partitions == 2
