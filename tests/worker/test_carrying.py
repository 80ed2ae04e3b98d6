"""Workers that begin an epoch under `carry_from`, and lose things before and after."""

import pytest
from msgspec.structs import replace

from streamfdr.config.settings import CARRY_NOTHING, Fields
from streamfdr.recovery.ports import CommitFailed
from tests.worker.rig import Rig, fail, held, key, policy

OLD = policy("saffron-async")
NEXT = {"epoch": 2, "carry_from": 1}
RENAMED = policy("saffron-async", fields=Fields(p_value="p", old_names={"p": "p_value"}), **NEXT)
NEW_ALPHA = policy("saffron-async", alpha=0.1, **NEXT)
BEFORE = [{"id": "won", "p_value": 1e-9}, *({"type": "start", "id": id} for id in "abc")]
AFTER = [{"type": "result", "id": "a", "p_value": 1e-9}, {"type": "start", "id": "d"}]
LAST = [{"type": "result", "id": id, "p_value": 1e-9} for id in "bd"] + [{"p_value": 0.5}]

both = pytest.mark.parametrize("new", [RENAMED, NEW_ALPHA], ids=["wealth", "tests"])


def run_old(rig, old=OLD):
    """Half of the events are in the saved state, and half only committed."""
    for events, save_interval in ((BEFORE[:2], 1.0), (BEFORE[2:], 1e9)):
        for index in range(len(rig.inputs)):
            rig.send(*events, to=index)
        rig.kill(rig.start(old, save_interval=save_interval))
    rig.send(*AFTER)


def undisturbed(new):
    run_old(rig := Rig())
    rig.start(new)
    rig.send(*LAST)
    rig.run()
    assert "cancelled" not in [answer["type"] for answer in rig.answers()]
    return rig.answers()


def test_only_an_epoch_that_carried_says_so_in_its_seal(rig):
    run_old(rig)
    assert "carried" not in rig.seal().encode()
    rig.start(RENAMED)
    assert "carried" in rig.seal().encode()


def test_a_renamed_field_gives_the_answers_of_one_epoch(rig):
    rig.send(*BEFORE, *AFTER, *LAST)
    expected = [
        answer | {"epoch": 1 + (answer["offset"] >= 4)} for answer in rig.uninterrupted(OLD)
    ]
    assert undisturbed(RENAMED) == expected


@both
@pytest.mark.parametrize("lost", ["before", "after", "only the new state", "the commit's reply"])
def test_a_loss_changes_no_answer(rig, new, lost):
    run_old(rig)
    if lost == "before":
        rig.store.empty()
    worker = rig.join(new)
    if lost == "the commit's reply":
        fail(rig.transports[worker], "commit", CommitFailed("outage", "No reply"), after=True)
    rig.run()
    rig.kill(worker)
    if lost == "after":
        rig.store.empty()
    if lost == "only the new state":
        del rig.store.states[key(0, 2)]
        rig.inputs[0].low = len(BEFORE)
    rig.send(*LAST)
    rig.start(replace(new, carry_from=None))  # the seal says that it carried
    assert rig.answers() == undisturbed(new)


def test_the_state_is_rebuilt_through_several_epochs():
    found = []
    for lose in (False, True):
        run_old(rig := Rig())
        for number, new in enumerate([RENAMED, NEW_ALPHA, NEW_ALPHA, RENAMED], 2):
            rig.send({"type": "start", "id": number})  # which the new epoch reads
            rig.kill(rig.start(replace(new, epoch=number, carry_from=number - 1)))
            if lose:
                rig.store.empty()
        rig.send(*LAST, *({"type": "result", "id": n, "p_value": 0.5} for n in range(2, 6)))
        rig.start(replace(RENAMED, epoch=5))
        found.append(rig.answers())
    assert found[0] == found[1]
    assert [answer["epoch"] for answer in found[1][-4:]] == [2, 4, 4, 5]


@both
@pytest.mark.parametrize("begun", [False, True])
def test_it_holds_rather_than_start_fresh_wealth(rig, new, begun, caplog):
    run_old(rig)
    if begun:
        rig.kill(rig.start(new))
    states, answered = dict(rig.store.states), rig.answers()
    rig.store.empty()
    rig.inputs[0].low = 1
    rig.send(*LAST)
    worker = rig.start(new)
    assert held(worker) == {0: "past_retention"}
    assert "state import" in caplog.text
    assert rig.answers() == answered
    rig.store.states[key()] = states[key()]  # as an import of the old epoch does
    rig.run()
    assert rig.answers() == undisturbed(new)


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (policy("saffron", **NEXT), "cannot finish"),
        (replace(RENAMED, epoch=3, carry_from=2), "set `carry_from: 1`"),
    ],
)
def test_a_refusal_changes_nothing(rig, new, words, caplog):
    run_old(rig)
    seal, worker = rig.seal(), rig.start(new)
    assert held(worker) == {0: "cannot_carry"}
    assert words in caplog.text
    assert rig.seal() == seal


def test_a_stream_that_looks_new_is_held(rig):
    rig.send(*BEFORE)
    assert held(rig.start(RENAMED)) == {0: "cannot_carry"}


@pytest.mark.parametrize("first_carries", [False, True])
def test_partitions_cannot_mix_carried_and_fresh_wealth(first_carries):
    run_old(rig := Rig(2))
    old_seal = rig.group.offsets["input", 1]
    first, second = (
        replace(RENAMED, carry_from=1 if x else CARRY_NOTHING)
        for x in (first_carries, not first_carries)
    )
    rig.kill(rig.start(first))
    rig.group.offsets["input", 1] = old_seal
    del rig.store.states[key(1, 2)]
    assert held(rig.start(second))[1] == "cannot_carry"


def test_no_partition_carries_while_another_is_an_epoch_behind():
    run_old(rig := Rig(2))
    old_seal = rig.group.offsets["input", 1]
    rig.kill(rig.start(RENAMED))
    rig.group.offsets["input", 1] = old_seal
    del rig.store.states[key(1, 2)]
    worker = rig.start(replace(RENAMED, epoch=3, carry_from=2))
    assert held(worker) == {0: "cannot_carry", 1: "cannot_carry"}
    rig.kill(worker)
    assert held(rig.start(RENAMED)) == {}


def test_a_partition_that_is_added_later_gets_its_unused_share(rig):
    roomy = replace(OLD, rules=replace(OLD.rules, shards=2))
    run_old(rig, roomy)
    rig.start(replace(roomy, **NEXT))
    rig.add_partition()
    rig.send(*BEFORE, to=1)
    rig.kill(next(iter(rig.transports)))
    rig.start(replace(roomy, epoch=2))
    assert rig.seal(1).wealth_from == 1
    assert rig.answers(1) == rig.uninterrupted(replace(roomy, epoch=2), index=1, shards=2)
