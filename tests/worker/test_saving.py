"""When state is saved, what is written, and what happens while Redis is down."""

import pytest

from streamfdr.config.settings import FamilyField
from streamfdr.errors import Unavailable
from streamfdr.worker.periodic import LONGEST_REST, REST, PeriodicTask
from tests.worker.rig import Clock, fail, held, key, policy


def test_state_is_saved_by_the_interval(rig):
    rig.start(save_interval=10)
    rig.send_tests(5)
    rig.run(1)
    assert rig.seal().offset == 5
    assert rig.saved() == 0
    rig.run(2)
    assert rig.saved() == 5


def test_a_reader_postpones_routine_saves_but_not_the_final_one(rig):
    worker = rig.start()
    rig.run()
    rig.store.being_read = lambda _: True
    rig.send_tests(5)
    rig.run(10)
    assert rig.seal().offset == 5
    assert rig.saved() == 0
    worker.close()
    assert rig.saved() == 5


@pytest.mark.parametrize(("departure", "saved"), [("stop", 5), ("revoked", 5), ("lost", 0)])
def test_state_is_saved_on_leaving_unless_another_worker_may_have_it(rig, departure, saved):
    rig.add_partition()
    worker = rig.start(save_interval=1e9)
    rig.send_tests(5, to=1)
    rig.run()
    if departure == "stop":
        worker.run(lambda: True)
    else:
        rig.group.join()
        if departure == "lost":
            rig.group.leave(rig.transports[worker].member)
            rig.group.join()
        worker.poll_once()
    assert 1 not in worker.stats()
    assert rig.saved(1) == saved


def test_a_save_writes_only_the_families_that_changed(rig):
    rig.send_tests(50)
    rig.start(policy(family=FamilyField("id"), dedup_window=0))
    update, written = rig.store.update, set()

    def watched(key, base, changes):
        changes = dict(changes)
        written.update(changes)
        return update(key, base, changes.items())

    rig.store.update = watched
    rig.send_tests(1)
    rig.run()
    assert written == {b"family:50", b"partition", b"header"}


@pytest.mark.parametrize("loss", ["emptied", "older dump", "marker"])
def test_an_idle_partition_puts_back_what_redis_has_lost(rig, loss):
    rig.send({"type": "start", "id": "a"})
    rig.start(policy("saffron-async"))
    older = dict(rig.store.states[key()])
    rig.send({"type": "cancel", "id": "a"})
    rig.run()
    true = dict(rig.store.states[key()])
    assert b"open:0" in older.keys() - true.keys()
    rig.store.marks.clear()
    if loss != "marker":
        rig.store.states = {key(): older} if loss == "older dump" else {}
    rig.run(31 if loss == "marker" else 1)
    assert rig.store.states == {key(): true}
    assert rig.store.marks == {key()}


def test_an_idle_partition_only_reads_its_header(rig):
    rig.send_tests(3)
    worker = rig.start()
    never = AssertionError("an idle partition made this call")
    for name in ("being_read", "update_in_slices", "replace_in_slices"):
        fail(rig.store, name, never)
    rig.run(10)
    assert rig.clock.now - worker.stats()[0].saved_at <= 1


@pytest.mark.parametrize("took_effect", [False, True])
def test_changes_are_not_forgotten_when_their_save_is_in_doubt(rig, took_effect):
    chosen = policy(family=FamilyField("id"))
    worker = rig.start(chosen)
    rig.send_tests(3)
    worker.poll_once()
    update = rig.store.update

    def unanswered(key, base, changes):
        del rig.store.update
        changes = list(changes)
        if took_effect:
            update(key, base, changes)
        rig.send_tests(3)
        raise Unavailable("No reply.")

    rig.store.update = unanswered
    rig.run()
    saved = dict(rig.store.states[key()])
    rig.store.empty()
    rig.run()  # which writes it whole
    assert rig.saved() == 6
    assert saved == rig.store.states[key()]


def test_a_stale_worker_does_not_overwrite_newer_state(rig):
    stale = rig.start(save_interval=1e9)
    rig.send_tests(5)
    rig.run()
    rig.kill(stale)
    rig.send_tests(5)
    rig.start()
    stale.close()
    assert rig.saved() == 10


def test_while_redis_is_down_deciding_goes_on_and_recovery_waits(rig, caplog):
    worker = rig.start()
    rig.store.down = True
    rig.send_tests(5)
    rig.run()
    assert len(rig.answers()) == 5
    assert rig.saved() == 0
    assert caplog.text.count("State is not being saved. Redis is down.") == 1

    rig.stop(worker)
    rig.send_tests(5)
    worker = rig.start()
    assert held(worker) == {}
    assert len(rig.answers()) == 5
    assert caplog.text.count("Recovery is waiting. Redis is down.") == 1

    rig.store.down = False
    rig.run()
    assert rig.answers() == rig.uninterrupted()
    assert rig.saved() == 10


def fill(store):
    for name in ("update", "replace"):
        fail(store, name, Unavailable("Redis is full."), times=None)


def test_with_redis_full_a_restarted_worker_decides_and_saves_later(rig, caplog):
    rig.crashed(saved=5, committed=10)
    fill(rig.store)
    rig.send_tests(5)
    worker = rig.start()
    assert rig.answers() == rig.uninterrupted()
    assert worker.stats()[0].saved_offset == 5
    assert "State is not being saved. Redis is full." in caplog.text
    del rig.store.update, rig.store.replace
    rig.run()
    assert rig.saved() == 15


def test_with_redis_full_a_partition_that_has_no_marker_waits(rig, caplog):
    fill(rig.store)
    rig.send_tests(5)
    rig.start()
    assert rig.answers() == []
    assert "Recovery is waiting. Redis is full." in caplog.text


def test_with_redis_down_no_stream_is_treated_as_new(rig):
    rig.store.down = True
    rig.send_tests(5)
    rig.start()
    assert rig.seal() is None


def test_a_partition_whose_node_is_down_keeps_no_other_from_being_saved(rig):
    rig.add_partition()
    rig.start()
    fail(rig.store, "header", Unavailable("Down."), lambda key: key.partition == 0, times=None)
    for index in (0, 1):
        rig.send_tests(5, to=index)
    rig.run()
    assert rig.saved(0) == 0
    assert rig.saved(1) == 5


@pytest.mark.parametrize(("took", "rest"), [(2, 2 * REST), (3600, LONGEST_REST)])
def test_a_slow_task_is_followed_by_a_rest_of_bounded_length(took, rest):
    clock, began = Clock(), []

    def work():
        began.append(clock.now)
        clock.now += took

    task = PeriodicTask(clock, 1, work)
    while len(began) < 2:
        clock.now += 1
        task.run_if_due()
    assert began == [1, 1 + took + rest]
