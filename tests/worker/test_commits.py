"""Failed commits, limits that stop a step, and ticks."""

import pytest

from streamfdr.config.settings import FamilyField, Limits
from streamfdr.recovery.ports import CommitFailed
from tests.worker.rig import fail, held, policy

REFUSAL = CommitFailed("refusal", "Record too large")


@pytest.mark.parametrize("took_effect", [False, True])
def test_a_commit_in_doubt_is_answered_once(rig, took_effect):
    transport = rig.transports[rig.start()]
    failed = fail(transport, "commit", CommitFailed("outage", "No reply"), after=took_effect)
    rig.send_tests(5)
    rig.send(b"junk")
    rig.run()
    assert failed
    assert rig.answers() == rig.uninterrupted()
    assert rig.read("dead") == [b"junk"]


def test_a_worker_frozen_before_its_commit_is_fenced_and_saves_no_uncommitted_state(rig):
    frozen = rig.start()
    transport = rig.transports.pop(frozen)
    rig.send_tests(5)

    def thawed_late(*args):
        del transport.commit
        transport.close()
        rig.send_tests(5)
        rig.stop(rig.start())
        transport.commit(*args)

    transport.commit = thawed_late
    frozen.poll_once()
    assert frozen.stats()[0].tests == 0
    frozen.close()
    assert rig.answers() == rig.uninterrupted()
    assert rig.saved() == 10


def test_records_polled_during_a_rebalance_are_read_again(rig):
    rig.add_partition()
    first, second = rig.start(), rig.join()
    second.poll_once()
    for index in (0, 1):
        rig.send_tests(5, to=index)
    first.poll_once()
    assert list(first.stats()) == [0]
    assert rig.answers() == []
    rig.run()
    assert all(rig.answers(i) == rig.uninterrupted(index=i, shards=2) for i in (0, 1))


def test_a_worker_that_fails_in_a_step_leaves_the_group_and_saves_nothing(rig):
    worker = rig.start()
    fail(rig.transports[worker], "commit", MemoryError)
    rig.send_tests(5)
    with pytest.raises(MemoryError):
        worker.run(lambda: False)
    assert rig.group.members == {}
    assert rig.saved() == 0


def test_only_the_partition_that_the_broker_refuses_is_held_until_it_is_accepted(rig, caplog):
    rig.add_partition()
    worker = rig.start()
    transport = rig.transports[worker]
    fail(transport, "commit", REFUSAL, when=lambda txn, _: 1 in txn.offsets, times=None)
    for index in (0, 1):
        rig.send_tests(5, to=index)
    rig.run(4)
    for _ in range(60):  # it stays reported through its retries
        rig.run(0.25)
        assert held(worker) == {1: "refused"}
    assert len(rig.answers(0)) == 5
    assert rig.answers(1) == []
    assert "refuses this partition's answers: Record too large" in caplog.text

    del transport.commit
    rig.run()
    assert held(worker) == {}
    assert rig.answers(1) == rig.uninterrupted(index=1, shards=2)


def test_a_transaction_that_keeps_timing_out_is_held_and_seldom_tried_again(rig):
    rig.add_partition()
    worker = rig.start()
    transport = rig.transports[worker]

    def is_slow(transaction, _):
        rig.clock.now += 30 * (1 in transaction.offsets)
        return 1 in transaction.offsets

    failed = fail(transport, "commit", CommitFailed("timeout", "Late"), when=is_slow, times=None)
    for index in (0, 1):
        rig.send_tests(5, to=index)
    rig.run(200)
    assert held(worker) == {1: "timed_out"}
    assert len(failed) == 3
    assert len(rig.answers(0)) == 5

    del transport.commit
    rig.run(120)
    assert held(worker) == {}
    assert rig.answers(1) == rig.uninterrupted(index=1, shards=2)


def test_a_refused_first_seal_is_no_longer_held_once_it_is_accepted(rig):
    worker = rig.join()
    fail(rig.transports[worker], "commit", REFUSAL, times=3)
    rig.run(4)
    assert held(worker) == {0: "refused"}
    rig.run()
    assert held(worker) == {}


@pytest.mark.parametrize("cause", ["rebalance", "outage"])
def test_repeated_rebalances_and_outages_cause_no_hold(rig, cause):
    worker = rig.start()
    failed = fail(rig.transports[worker], "commit", CommitFailed(cause, "No"), times=8)
    rig.send_tests(5)
    for _ in range(100):
        rig.run(0.25)
        assert held(worker) == {}
    assert len(failed) == 8
    assert rig.answers() == rig.uninterrupted()


LIMITED = {
    "families": ("saffron", {"family": FamilyField("id")}, {"p_value": 0.5}),
    "open_tests": ("saffron-async", {}, {"type": "start"}),
    "batched_tests": ("batch-bh", {}, {"batch": "b", "p_value": 0.5}),
}


@pytest.mark.parametrize("limit", LIMITED)
def test_a_limit_holds_at_its_record_and_raising_it_changes_no_decision(rig, caplog, limit):
    procedure, rules, event = LIMITED[limit]
    rig.send(*(event | {"id": i} for i in range(5)), {"type": "close_batch", "batch": "b"})
    for _ in range(2):  # a restart alone does not help
        worker = rig.start(policy(procedure, limits=Limits(**{limit: 3}), **rules))
        assert held(worker) == {0: "over_limit"}
        assert rig.seal().offset == 3
        assert rig.saved() == 3
        rig.stop(worker)
    assert f"limits.{limit}" in caplog.text
    assert held(rig.start(policy(procedure, **rules))) == {}
    assert rig.answers() == rig.uninterrupted(policy(procedure, **rules))
    assert len(rig.answers()) == 5


def test_a_limit_lowered_under_what_was_committed_holds_the_replay(rig):
    by_id = {"family": FamilyField("id")}
    rig.crashed(policy(**by_id), saved=2, committed=10)
    worker = rig.start(policy(limits=Limits(families=5), **by_id))
    assert held(worker) == {0: "over_limit"}
    assert rig.saved() == 2
    assert len(rig.answers()) == 10


TIMED = {
    "expired": ({"procedure": "saffron-async", "expire_after": 20_000}, {"type": "start"}),
    "decision": ({"procedure": "batch-bh", "max_wait": 20_000}, {"batch": "b", "p_value": 0.5}),
}


@pytest.mark.parametrize("ending", TIMED)
def test_one_tick_is_written_when_something_is_due_and_a_replay_sees_it(rig, ending):
    settings, event = TIMED[ending]
    chosen = policy(ticks=True, **settings)
    rig.send(event | {"id": "a"})
    rig.start(chosen)
    rig.run(11)
    assert len(rig.read("input")) == 1
    rig.run(60)
    assert rig.read("input")[1:] == [b'{"type":"tick"}']
    assert rig.answers()[-1]["type"] == ending
    assert rig.answers() == rig.uninterrupted(chosen)


def test_without_ticks_the_input_is_never_written_to(rig):
    rig.send({"type": "start", "id": "a"})
    rig.start(policy("saffron-async", expire_after=1_000))
    assert len(rig.read("input")) == 1
    assert len(rig.answers()) == 1


def test_no_tick_is_written_while_there_is_a_backlog(rig):
    rig.send(*({"type": "start", "id": i} for i in range(40)))
    worker = rig.join(policy("saffron-async", expire_after=1_000, ticks=True))
    rig.transports[worker].max_fetch = 1
    rig.run()
    assert b'{"type":"tick"}' not in rig.read("input")
    rig.run()
    assert [answer["type"] for answer in rig.answers()] == 40 * ["threshold"] + 40 * ["expired"]
