"""The recovery table, row by row, with each remedy that needs no command."""

import json

import pytest
from msgspec.structs import replace

from streamfdr.adapters.embedded.broker import Txn
from streamfdr.engine.state.snapshot import HEADER, decode_header, encode_header
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import Committed
from streamfdr.worker.assigned_partition import LONGEST_HOLD_RETRY
from tests.worker.rig import fail, held, key, policy


def assert_recovers(rig, chosen=None):
    rig.send_tests(5)
    worker = rig.start(chosen)
    assert held(worker) == {}
    assert rig.answers() == rig.uninterrupted(chosen)
    assert rig.saved() == rig.seal().offset == rig.inputs[0].bounds().high
    return worker


def assert_held(rig, reason, chosen=None, **options):
    """A worker starts, is held, and writes nothing anywhere."""

    def everything():
        states = {each: dict(fields) for each, fields in rig.store.states.items()}
        offsets = {name: dict(group.offsets) for name, group in rig.broker.groups.items()}
        return rig.answers(), states, {name: x for name, x in offsets.items() if x}

    rig.send_tests(5)
    before = everything()
    worker = rig.start(chosen, **options)
    assert held(worker) == {0: reason}
    assert everything() == before
    return worker


def assert_new_epoch_clears_hold(rig, worker, first):
    rig.stop(worker)
    before, chosen = rig.answers(), replace(worker.policy, epoch=2)
    successor = rig.start(chosen)
    rig.send_tests(3)
    rig.run()
    assert held(successor) == {}
    assert rig.answers() == before + rig.uninterrupted(chosen, first=first)


def replayed(caplog):
    return [r.replayed for r in caplog.records if r.message == "Partition recovered."][-1]


# A seal of our epoch.


def test_the_records_since_the_save_are_replayed_and_not_answered_again(rig, caplog):
    rig.crashed(saved=4, committed=10)
    rig.inputs[0].low = 4
    assert_recovers(rig)
    assert replayed(caplog) == 6


def test_the_replay_is_cut_into_polls_and_saved_before_anything_is_decided(rig):
    rig.crashed(saved=2, committed=10)
    rig.send_tests(5)
    worker = rig.join(save_interval=1e9)
    rig.transports[worker].max_fetch = 3
    progress = []
    for _ in range(6):
        worker.poll_once()
        progress.append((rig.saved(), len(rig.answers())))
    assert progress == [(2, 10), (2, 10), (2, 10), (10, 10), (10, 13), (10, 15)]


def test_a_commit_goes_past_the_markers_that_end_the_input(rig):
    rig.send_tests(3)
    rig.stop(rig.start())
    rig.send({"id": "aborted", "p_value": 1e-9}, txn=(txn := Txn()))
    txn.end(commit=False)
    rig.kill(rig.start(save_interval=1e9))
    assert rig.saved() == 3
    assert rig.seal().offset == 5
    rig.stop(rig.start())  # whose replay meets no record, only the end
    rig.inputs[0].low = 5
    assert_recovers(rig)
    assert "aborted" not in [answer["id"] for answer in rig.answers()]


@pytest.mark.parametrize("commits", [True, False])
def test_recovery_waits_for_a_dead_workers_open_transaction(rig, commits):
    worker = rig.start()
    rig.send_tests(5)
    ends = fail(rig.transports[worker], "end", KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        worker.poll_once()
    rig.kill(worker)
    successor = rig.start()
    assert held(successor) == {}
    assert rig.seal().offset == 0
    ends[0][0].end(commit=commits)
    rig.run()
    assert rig.answers() == rig.uninterrupted()


# A seal, but no state to use.


def other_origin(fields):
    header = decode_header(fields[HEADER])
    fields[HEADER] = encode_header(replace(header, seal=replace(header.seal, first=1, offset=99)))


def other_partition(fields):
    fields[HEADER] = encode_header(replace(decode_header(fields[HEADER]), partition=1))


DAMAGE = {
    "gone": dict.clear,
    "no header": lambda fields: fields.pop(HEADER),
    "cut header": lambda fields: fields.update({HEADER: fields[HEADER][:-3]}),
    "no family": lambda fields: fields.pop(b"family:input"),
    "changed family": lambda fields: fields.update({b"family:input": b"?"}),
    "stray field": lambda fields: fields.update({b"open:7": b"[]"}),
    "another first offset": other_origin,
    "another partition's": other_partition,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_unusable_state_is_rebuilt_and_replaced(rig, caplog, damage):
    rig.crashed(saved=10, committed=10)
    true = dict(rig.store.states[key()])
    damage(rig.store.states[key()])
    rig.stop(rig.start())
    assert replayed(caplog) == 10
    assert rig.store.states[key()] == true
    assert_recovers(rig)


def test_a_rebuild_is_announced_only_if_it_can_be_done(rig, caplog):
    rig.crashed()
    DAMAGE["no family"](rig.store.states[key()])
    rig.inputs[0].low = 1
    assert_held(rig, "past_retention")
    assert "will be rebuilt" not in caplog.text
    rig.inputs[0].low = 0
    rig.run()
    assert caplog.text.count("do not match its checksum. It will be rebuilt") == 1


def test_damaged_state_is_replaced_even_if_the_first_try_fails(rig):
    """The stored header equals the one that the failed save would have written."""
    rig.crashed(saved=10, committed=10)
    true = dict(rig.store.states[key()])
    DAMAGE["changed family"](rig.store.states[key()])
    failed = fail(rig.store, "replace", Unavailable("Cut off."), when=lambda *args: list(args[2]))
    rig.start()
    assert failed
    assert rig.store.states[key()] == true


# No offset, and no marker.


def test_a_new_stream_is_sealed_then_saved_and_only_then_decided(rig):
    rig.send_tests(8)
    rig.inputs[0].low = 3
    worker, progress = rig.join(), []
    for _ in range(3):
        worker.poll_once()
        progress.append((rig.seal().offset, rig.saved(), len(rig.answers())))
    assert progress == [(3, None, 0), (3, 3, 0), (8, 3, 5)]
    assert rig.answers() == rig.uninterrupted(first=3)


# No seal.

MOVES = {
    "expired": lambda old: None,
    "moved back": lambda old: Committed(2, ""),
    "moved with its metadata": lambda old: Committed(2, old.metadata),
    "committed by another program": lambda old: Committed(old.offset, '{"owner": "other"}'),
}


@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
def test_an_offset_with_no_seal_is_held_until_the_seal_is_back(rig, caplog, move):
    rig.crashed()
    true = rig.group.offsets.pop(("input", 0))
    if moved := move(true):
        rig.group.offsets["input", 0] = moved
    worker = assert_held(rig, "no_seal")
    [error] = [r for r in caplog.records if r.levelname == "ERROR"]  # though it tried again
    assert error.reason == "no_seal"
    assert error.partition == 0
    assert "streamfdr state rebuild" in error.message

    rig.group.offsets["input", 0] = true
    rig.run()
    assert held(worker) == {}
    assert rig.answers() == rig.uninterrupted()


def test_the_marker_alone_shows_that_the_stream_is_not_new(rig):
    rig.crashed()
    rig.group.offsets.clear()
    rig.store.states.clear()
    assert_held(rig, "no_seal")


def test_a_higher_epoch_does_not_bypass_lost_offsets(rig):
    rig.crashed()
    rig.group.offsets.clear()
    assert_held(rig, "no_seal", policy(epoch=2))


def test_a_renamed_group_is_held(rig, caplog):
    rig.crashed()
    assert_held(rig, "no_seal", group="renamed")
    assert "state from the group 'group'" in caplog.text


@pytest.mark.parametrize("epoch", [1, 2])
def test_an_old_seal_put_back_is_held_because_the_state_is_ahead(rig, epoch):
    rig.crashed()
    old = dict(rig.group.offsets)
    rig.send_tests(5)
    rig.stop(rig.start(policy(epoch=epoch)))
    rig.group.offsets = old
    assert_held(rig, "no_seal", policy(epoch=epoch))


# Past retention.


def test_state_from_before_the_oldest_record_is_held_until_a_later_one_is_there(rig, caplog):
    rig.crashed(saved=5, committed=10)
    old = dict(rig.store.states[key()])
    rig.stop(rig.start())
    later, rig.store.states[key()] = rig.store.states[key()], old
    rig.inputs[0].low = 6
    worker = assert_held(rig, "past_retention")
    assert "from offset 5, but the oldest left is 6" in caplog.text
    rig.store.states[key()] = later  # as `state import` does
    rig.run()
    assert held(worker) == {}
    assert rig.answers() == rig.uninterrupted()


def test_no_state_and_no_first_record_is_held(rig):
    rig.crashed()
    rig.store.empty()
    rig.inputs[0].low = 1
    assert_new_epoch_clears_hold(rig, assert_held(rig, "past_retention"), first=10)


def test_records_deleted_under_a_running_worker_hold_it_with_its_state_saved(rig, caplog):
    worker = rig.start(save_interval=1e9)
    rig.send_tests(5)
    rig.run()
    rig.send_tests(5)
    rig.inputs[0].low = 7
    rig.run()
    assert held(worker) == {0: "past_retention"}
    assert len(rig.answers()) == 5
    assert rig.saved() == 5
    assert "Offsets 5 to 6 were deleted" in caplog.text
    assert_new_epoch_clears_hold(rig, worker, first=7)


# Another fingerprint.


def test_changed_settings_are_held_and_named_until_they_are_set_back(rig, caplog):
    rig.crashed()
    rig.stop(assert_held(rig, "settings_changed", policy(alpha=0.1)))
    assert "alpha was 0.05 and is now 0.1" in caplog.text
    assert_recovers(rig)


def test_changed_settings_are_noticed_with_no_state_too(rig):
    rig.crashed()
    rig.store.empty()
    assert_new_epoch_clears_hold(
        rig, assert_held(rig, "settings_changed", policy("addis")), first=10
    )


def test_what_is_not_in_the_fingerprint_may_change(rig):
    rig.crashed()
    rig.send_tests(5)
    rig.start(policy(emit="discoveries", passthrough=("id",), ticks=True, start="latest", shards=1))
    [last] = rig.answers()[10:]
    assert last == rig.uninterrupted()[12] | {"data": {"id": 12}}


# A changed input.


def test_a_recreated_topic_is_held(rig, caplog):
    rig.crashed()
    rig.broker.create_topic("input")
    assert_held(rig, "log_changed")
    assert "it was recreated" in caplog.text


@pytest.mark.parametrize("pause", [0, 8])
def test_a_running_worker_decides_nothing_of_a_recreated_topic(rig, pause):
    worker = rig.start()
    rig.broker.create_topic("input")
    rig.run(pause)
    assert held(worker) == ({0: "log_changed"} if pause else {})
    rig.send_tests(5)
    rig.run()
    assert held(worker) == {0: "log_changed"}
    assert rig.answers() == []


def test_a_changed_record_fails_the_checksum_and_is_held(rig):
    rig.crashed()
    entries = rig.inputs[0].entries
    entries[7] = entries[7]._replace(value=b'{"id": 7, "p_value": 0.71}')
    assert_new_epoch_clears_hold(rig, assert_held(rig, "log_changed"), first=10)


def test_a_log_that_has_lost_its_end_is_held(rig, caplog):
    rig.crashed(saved=1, committed=10)
    del rig.inputs[0].entries[2:]
    assert_new_epoch_clears_hold(rig, assert_held(rig, "log_changed"), first=7)
    assert "now ends at 7" in caplog.text


def test_a_hold_that_was_slow_to_find_is_tried_less_often_but_is_tried(rig):
    rig.crashed()
    true = rig.group.offsets.pop(("input", 0))
    load = rig.store.load

    def slow_load(key):
        rig.clock.now += 3600
        return load(key)

    rig.store.load = slow_load
    worker = rig.start()
    rig.store.load, rig.group.offsets["input", 0] = load, true
    rig.run(30)
    assert held(worker) == {0: "no_seal"}
    rig.run(LONGEST_HOLD_RETRY)
    assert held(worker) == {}


# A newer format.

FUTURE = json.dumps({"streamfdr": 4, "all": "else has changed"})


def test_a_newer_seal_is_held(rig, caplog):
    rig.crashed()
    rig.group.offsets["input", 0] = Committed(10, FUTURE)
    assert_held(rig, "newer_format")
    assert "Run the release that wrote it" in caplog.text


@pytest.mark.parametrize("running", [False, True])
def test_newer_state_is_held_and_never_overwritten(rig, running):
    rig.crashed()
    worker = rig.start() if running else rig.join()
    rig.store.states[key()] = {HEADER: FUTURE.encode()}
    rig.run()
    rig.send_tests(5)
    rig.run()
    assert held(worker) == {0: "newer_format"}
    assert len(rig.answers()) == 10
    rig.stop(worker)
    assert rig.store.states[key()] == {HEADER: FUTURE.encode()}


def test_other_partitions_go_on_beside_a_held_one(rig):
    rig.add_partition()
    rig.crashed()
    del rig.group.offsets["input", 0]
    rig.send_tests(5, to=1)
    assert held(rig.start()) == {0: "no_seal"}
    assert rig.answers(1) == rig.uninterrupted(index=1, shards=2)
