"""A partition that is slow to load or to save does not keep the others waiting."""

import pytest

from streamfdr.config.settings import FamilyField
from streamfdr.engine.state import slices
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import Unavailable
from streamfdr.worker.assigned_partition import Phase
from streamfdr.worker.loop import BUDGET
from tests.worker.rig import Rig, fail, key, policy

BY_TEAM = policy(family=FamilyField("team"))
FAMILIES = 30


@pytest.fixture
def rig(monkeypatch):
    """Partition 0 has a saved state of many slices."""
    monkeypatch.setattr(slices, "SIZE", 4)
    rig = Rig(partitions=2)
    send_to_every_family(rig)
    rig.stop(rig.start(BY_TEAM))
    return rig


def send_to_every_family(rig):
    rig.send(
        *({"team": f"t{n * 7 % FAMILIES}", "p_value": 0.7 ** (n + 1)} for n in range(FAMILIES))
    )


def slowed(rig, work):
    for _ in range(3):
        rig.clock.now += 2 * BUDGET
        yield
    return (yield from work)


def answers_other_partition(rig, worker):
    before = len(rig.answers(1))
    rig.send({"team": "other", "p_value": 0.5}, to=1)
    worker.poll_once()
    return len(rig.answers(1)) == before + 1


def test_other_partitions_are_decided_during_a_load(rig, monkeypatch):
    def slow_drain(items, drain=slices.drain):
        for part in drain(items):
            rig.clock.now += BUDGET * (len(items) > 4)
            yield part

    monkeypatch.setattr(slices, "drain", slow_drain)
    send_to_every_family(rig)
    worker = rig.join(BY_TEAM)
    for _ in range(3):
        worker.poll_once()
    assert answers_other_partition(rig, worker)
    assert worker.assignment[0].phase is Phase.WAITING
    rig.run()
    assert rig.answers() == rig.uninterrupted(BY_TEAM, shards=2)


@pytest.fixture
def saving(rig):
    """A worker that is in the middle of saving partition 0, which has more records waiting."""
    worker, update = rig.start(BY_TEAM), rig.store.update_in_slices
    rig.store.update_in_slices = lambda state, *rest: (
        slowed(rig, update(state, *rest)) if state == key(0) else update(state, *rest)
    )
    send_to_every_family(rig)
    rig.clock.now += 1
    worker.poll_once()
    assert worker.assignment[0].saving
    send_to_every_family(rig)
    return worker


def test_other_partitions_are_decided_during_a_save(rig, saving):
    assert answers_other_partition(rig, saving)
    assert len(rig.answers()) == 2 * FAMILIES
    assert rig.saved() == FAMILIES
    rig.run(30)
    assert rig.saved() == 3 * FAMILIES
    assert rig.answers() == rig.uninterrupted(BY_TEAM, shards=2)


def test_a_stopping_worker_finishes_its_save(rig, saving):
    rig.stop(saving)
    assert rig.saved() == 2 * FAMILIES


def test_a_partition_goes_on_deciding_if_its_long_save_fails(rig, saving):
    fail(rig.store, "update", Unavailable("Redis is down."), times=1000)
    rig.run(2)
    assert rig.answers() == rig.uninterrupted(BY_TEAM, shards=2)


def test_a_state_that_has_mostly_changed_is_saved_whole(rig, monkeypatch):
    monkeypatch.setattr("streamfdr.engine.families.MANY", 10)
    worker = rig.start(BY_TEAM, save_interval=1e9)
    send_to_every_family(rig)
    rig.run(1)
    live = dict(worker.assignment[0].pipeline.partition.state.fields())
    patched = fail(rig.store, "update", Unavailable(), when=lambda state, *_: state == key(0))
    rig.stop(worker)
    assert patched == []
    restored = Snapshots.restore(BY_TEAM, rig.store.load(key(0))).partition
    assert list(restored.state.fields()) == list(live.items())
