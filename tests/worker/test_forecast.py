"""A forecast names the very holds that a worker with the same config then runs into."""

import pytest

from streamfdr.engine.state.snapshot import decode_header
from streamfdr.recovery.forecast import forecast
from tests.worker.rig import Rig, held, key, policy

ASYNC = "saffron-async"


def foretell(rig, chosen):
    def header(index, epoch):
        return decode_header(rig.store.header(key(index, epoch)))

    committed = {index: offset for (_, index), offset in rig.group.offsets.items()}
    return forecast(chosen, rig.broker.topic("input"), committed, header)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"epoch": 2}, None),
        ({"epoch": 2, "alpha": 0.1}, "settings_changed"),
        ({"epoch": 1}, "newer_epoch"),
        ({"epoch": 3}, "open_tests"),
        ({"epoch": 3, "carry_from": 0}, None),
        ({"epoch": 3, "carry_from": 2}, None),
        ({"epoch": 3, "carry_from": 1}, "cannot_carry"),
        ({"epoch": 3, "carry_from": 2, "family": "key"}, "cannot_carry"),
    ],
)
def test_it_agrees_with_a_worker(settings, reason):
    rig = Rig(partitions=2)
    rig.send({"type": "start", "id": "open"})
    rig.stop(rig.start(policy(ASYNC, epoch=2)))
    chosen = policy(ASYNC, **settings)
    found = foretell(rig, chosen)
    expected = dict.fromkeys((0, 1), reason) if reason else {}
    assert {index: hold.reason for index, hold in found.holds.items()} == expected
    assert found.in_force == (settings == {"epoch": 2})
    assert held(rig.start(chosen)) == expected


def test_a_hold_of_some_partitions_under_the_running_config_is_no_mistake_of_a_new_one():
    rig = Rig()
    rig.start()
    rig.add_partition()
    found = foretell(rig, policy())
    assert (found.holds[1].reason, found.in_force) == ("beyond_shards", True)
