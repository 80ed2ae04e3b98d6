"""Beginning an epoch, and splitting its wealth among partitions."""

import pytest
from msgspec.structs import replace

from streamfdr.config.settings import CARRY_NOTHING
from streamfdr.recovery.ports import CommitFailed, Committed
from tests.worker.rig import fail, held, key, policy

ASYNC, BATCH = policy("saffron-async"), policy("batch-bh")
NEXT = policy("addis", alpha=0.1, epoch=2, carry_from=CARRY_NOTHING)


def summary(answers):
    return [(a["epoch"], a["type"], a["id"]) for a in answers]


def leave_open(rig, chosen, events):
    """The first event is in the saved state, and the rest only committed."""
    rig.send(events[0])
    rig.stop(rig.start(chosen))
    rig.send(*events[1:])
    rig.kill(rig.start(chosen, save_interval=1e9))
    rig.send({"id": "new", "p_value": 0.5})
    return len(rig.answers())


def starts(*ids):
    return [{"type": "start", "id": each} for each in ids]


def test_a_new_epoch_has_fresh_wealth_and_leaves_the_old_state(rig):
    rig.crashed()
    before, old_state = rig.answers(), dict(rig.store.states[key()])
    rig.send_tests(5)
    rig.start(NEXT)
    assert rig.answers() == before + rig.uninterrupted(NEXT, first=10)
    assert rig.seal().epoch == 2
    assert rig.seal().first == 10
    assert rig.saved(epoch=2) == 15
    assert rig.store.states[key()] == old_state


@pytest.mark.parametrize(
    ("old", "events"),
    [(ASYNC, starts("a", "b")), (BATCH, [{"id": i, "batch": 1, "p_value": 0.5} for i in "ab"])],
)
def test_open_tests_hold_an_epoch_until_the_config_says_what_to_do(rig, caplog, old, events):
    answered, seal = leave_open(rig, old, events), rig.seal()
    assert held(rig.start(replace(old, epoch=2))) == {0: "open_tests"}
    assert (len(rig.answers()), rig.seal()) == (answered, seal)
    for words in ("2 open tests", "`carry_from: 1`", "`carry_from: none`"):
        assert words in caplog.text


def test_a_leftover_none_cancels_no_later_epochs_tests(rig, caplog):
    second = replace(ASYNC, epoch=2, carry_from=CARRY_NOTHING)
    answered, seal = leave_open(rig, second, starts("a", "b")), rig.seal()
    for unasked in (replace(second, epoch=3), replace(second, epoch=3, cancel_epoch=1)):
        worker = rig.start(unasked)
        assert held(worker) == {0: "open_tests"}
        rig.stop(worker)
    assert (len(rig.answers()), rig.seal()) == (answered, seal)
    assert "cancel its 2 open tests" in caplog.text
    assert "`cancel_epoch: 2`" in caplog.text
    assert held(rig.start(replace(second, epoch=3, cancel_epoch=2))) == {}
    assert summary(rig.answers()[answered:])[:2] == [(2, "cancelled", "a"), (2, "cancelled", "b")]


def test_every_partition_waits_for_the_choice_so_that_all_can_carry(rig):
    roomy = policy("saffron-async", shards=3)
    rig.add_partition()
    rig.send(*starts("a"), to=1)
    rig.stop(rig.start(roomy))
    rig.add_partition()
    worker = rig.start(replace(roomy, epoch=2))
    assert held(worker) == dict.fromkeys(range(3), "open_tests")
    rig.stop(worker)
    rig.send({"type": "result", "id": "a", "p_value": 0.5}, to=1)
    assert held(rig.start(replace(roomy, epoch=2, carry_from=1))) == {}
    assert summary(rig.answers(1)) == [(1, "threshold", "a"), (2, "decision", "a")]


def test_a_test_that_opens_during_a_rolling_deploy_is_not_cancelled(rig, caplog):
    rig.add_partition()
    old, new = rig.start(ASYNC), rig.start(replace(ASYNC, epoch=2))
    rig.send(*starts("a"))
    rig.run()
    rig.stop(old)
    rig.run()
    assert held(new) == {0: "open_tests"}
    assert summary(rig.answers()) == [(1, "threshold", "a")]
    assert "run epoch 1's config until no test is open" in caplog.text


def test_an_open_mini_batch_holds_no_epoch_since_its_tests_have_answers(rig):
    rig.send({"id": "a", "batch": 1, "p_value": 0.5})
    rig.stop(rig.start(policy("saffron-minibatch")))
    assert rig.seal().open == 1
    assert held(rig.start(policy(epoch=2))) == {}


def test_a_changed_parameter_holds_and_names_the_setting_that_goes_on(rig, caplog):
    sealed = policy("steady", params={"tau": 0.5})
    rig.send_tests(5)
    rig.stop(rig.start(sealed))
    rig.send_tests(5)
    worker = rig.start(policy("steady", params={"tau": 1.0}))
    assert held(worker) == {0: "settings_changed"}
    assert "To go on as before, set `params: {tau: 0.5}`." in caplog.text
    rig.stop(worker)
    rig.start(sealed)
    assert rig.answers() == rig.uninterrupted(sealed)


def test_open_tests_are_cancelled_under_the_old_settings(rig):
    answered = leave_open(rig, ASYNC, starts("a", "b"))
    rig.start(NEXT)
    last = rig.answers()[answered:]
    assert summary(last) == [(1, "cancelled", "a"), (1, "cancelled", "b"), (2, "decision", "new")]
    assert [answer["procedure"] for answer in last] == ["saffron-async", "saffron-async", "addis"]


def test_open_batches_are_decided_as_if_they_had_been_closed(rig):
    leave_open(rig, BATCH, [{"id": i, "batch": "b", "p_value": p} for i, p in enumerate([0, 0.9])])
    rig.start(NEXT)
    found = [(a["epoch"], a["id"], a["discovery"]) for a in rig.answers()]
    assert found == [(1, 0, True), (1, 1, False), (2, "new", False)]


@pytest.mark.parametrize("took_effect", [False, True])
def test_the_last_answers_come_once_if_their_commit_is_in_doubt(rig, took_effect):
    answered = leave_open(rig, ASYNC, starts("a", "b"))
    transport = rig.transports[rig.join(NEXT)]
    failed = fail(transport, "commit", CommitFailed("outage", "No reply"), after=took_effect)
    rig.run()
    assert failed
    assert [answer["id"] for answer in rig.answers()[answered:]] == ["a", "b", "new"]


@pytest.mark.parametrize("loss", ["emptied", "damaged", "retention", "changed record"])
def test_with_no_old_state_the_epoch_begins_and_says_what_goes_unanswered(rig, caplog, loss):
    answered = leave_open(rig, ASYNC, starts("a", "b", "c"))
    if loss == "emptied":
        rig.store.empty()
    elif loss == "damaged":
        del rig.store.states[key()][b"open:0"]
    elif loss == "retention":
        rig.inputs[0].low = 2
    else:
        rig.inputs[0].entries[1] = rig.inputs[0].entries[0]
    rig.start(NEXT)
    assert summary(rig.answers()[answered:]) == [(2, "decision", "new")]
    assert "the 3 tests that it had open get no answer" in caplog.text


def test_redis_down_delays_the_epoch_and_is_not_a_lost_state(rig):
    answered = leave_open(rig, ASYNC, starts("a", "b"))
    rig.store.down = True
    rig.start(NEXT)
    assert rig.seal().epoch == 1
    rig.store.down = False
    rig.run()
    assert [answer["id"] for answer in rig.answers()[answered:]] == ["a", "b", "new"]


def test_ended_experiments_hold_an_epoch_that_would_forget_them(rig, caplog):
    old = policy("relay", evidence="arms")
    arm = {"n": 5000, "successes": 250}
    look = {"id": "a", "final": True, "control": arm, "treatment": arm}
    rig.send(look)
    rig.stop(rig.start(old))
    rig.send(look)
    worker = rig.start(replace(old, epoch=2))
    assert held(worker) == {0: "open_tests"}
    assert "Set `carry_from: 1` to remember them" in caplog.text
    rig.stop(worker)
    assert not held(rig.start(replace(old, epoch=2, carry_from=1)))
    assert [answer["type"] for answer in rig.answers()] == ["decision"]


def test_a_rolling_deploy_and_its_rollback(rig, caplog):
    rig.add_partition()

    def epochs_of_the_next_answers():
        before = [len(rig.answers(i)) for i in (0, 1)]
        for index in (0, 1):
            rig.send_tests(1, to=index)
        rig.run()
        return [[a["epoch"] for a in rig.answers(i)[before[i] :]] for i in (0, 1)]

    old, new = rig.start(), rig.start(NEXT)
    assert epochs_of_the_next_answers() == [[1], [2]]
    rig.stop(new)
    assert epochs_of_the_next_answers() == [[1], []]
    assert held(old) == {1: "newer_epoch"}
    assert "`epoch: 3`" in caplog.text
    rig.stop(old)
    rig.join(policy(epoch=3))
    assert epochs_of_the_next_answers() == [[3], [3, 3]]


def test_an_old_worker_begins_no_partition_once_another_has_moved_on(rig):
    rig.stop(rig.start(NEXT))
    rig.add_partition()
    assert held(rig.start(policy(shards=2))) == {0: "newer_epoch", 1: "newer_epoch"}
    assert rig.seal(1) is None


def test_start_latest_skips_only_what_came_before_the_policy(rig):
    rig.send_tests(5)
    rig.stop(rig.start(policy(start="latest", shards=2)))
    rig.add_partition()
    for index in (0, 1):
        rig.send_tests(2, to=index)
    rig.stop(rig.start(policy(start="latest", shards=2)))
    rig.send_tests(1)
    rig.start(policy(start="latest", epoch=2))
    assert [[answer["id"] for answer in rig.answers(i)] for i in (0, 1)] == [[5, 6, 7], [0, 1]]


def test_the_wealth_is_split_by_the_partition_count(rig):
    rig.add_partition()
    rig.send_tests(1)
    rig.start()
    [answer], [whole] = rig.answers(), rig.uninterrupted(shards=1)
    assert answer["threshold"] == pytest.approx(whole["threshold"] / 2)


def test_an_added_partition_takes_a_spare_shard(rig):
    worker = rig.start(policy(shards=3))
    rig.add_partition()
    rig.send_tests(5, to=1)
    rig.run()
    assert held(worker) == {}
    assert rig.answers(1) == rig.uninterrupted(index=1, shards=3)


def test_an_added_partition_with_no_shard_is_held_until_a_new_epoch(rig):
    worker = rig.start()
    rig.add_partition()
    for index in (0, 1):
        rig.send_tests(5, to=index)
    rig.run()
    assert held(worker) == {1: "beyond_shards"}
    assert rig.answers(1) == []
    assert rig.answers() == rig.uninterrupted(shards=1)
    rig.stop(worker)
    assert held(rig.start(policy(epoch=2))) == {}
    assert rig.answers(1) == rig.uninterrupted(policy(epoch=2), index=1, shards=2)


@pytest.mark.parametrize("loss", ["expired", "moved, and Redis emptied"])
def test_an_added_partition_brings_no_wealth_while_the_others_have_no_seal(rig, loss):
    rig.crashed()
    true = rig.group.offsets.pop(("input", 0))
    if loss != "expired":
        rig.group.offsets["input", 0] = Committed(0, "")
        rig.store.empty()
    rig.add_partition()
    rig.send_tests(5, to=1)
    worker = rig.start()
    assert held(worker) == {0: "no_seal", 1: "no_seal"}
    rig.group.offsets["input", 0] = true
    rig.run()
    assert held(worker) == {1: "beyond_shards"}
    assert rig.answers(1) == []


def test_an_added_partition_checks_the_others_settings(rig):
    rig.stop(rig.start(policy(shards=2)))
    rig.add_partition()
    assert held(rig.start(policy(shards=2, alpha=0.1)))[1] == "settings_changed"
    assert rig.seal(1) is None


def test_shards_cannot_change_within_an_epoch(rig, caplog):
    rig.stop(rig.start())
    assert held(rig.start(policy(shards=2))) == {0: "settings_changed"}
    assert "shards was 1 and is now 2" in caplog.text


def test_workers_that_begin_an_epoch_at_once_with_other_settings_do_not_both_decide(rig):
    rig.add_partition()
    first, second = rig.join(), rig.join(policy(alpha=0.1))
    rig.store.down = True  # until each has its partition
    rig.run()
    rig.store.down = False
    transport = rig.transports[first]

    def overtaken(*args):
        del transport.commit
        for _ in range(3):
            second.poll_once()
        transport.commit(*args)

    transport.commit = overtaken
    for index in (0, 1):
        rig.send_tests(5, to=index)
    rig.clock.now += 5
    first.poll_once()
    rig.run()
    assert rig.seal(0).fingerprint != rig.seal(1).fingerprint
    assert held(first) == {0: "settings_changed"}
    assert rig.answers(0) == []
    assert len(rig.answers(1)) == 5


def test_with_families_by_key_an_added_partition_holds_them_all(rig):
    worker = rig.start(policy(family="key"), save_interval=1e9)
    rig.send_tests(5)
    rig.run()
    rig.add_partition()
    rig.run()
    assert held(worker) == {0: "partitions_changed", 1: "partitions_changed"}
    assert rig.saved() == 5
    rig.stop(worker)
    rig.send_tests(5, to=1)
    assert held(rig.start(policy(family="key", epoch=2))) == {}
    assert len(rig.answers(1)) == 5
