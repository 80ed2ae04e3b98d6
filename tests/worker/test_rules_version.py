"""Each record replays under the version of the rules that decided it."""

import pytest

from tests.worker.rig import held, policy
from tests.worker.version_1 import earlier_release, growing_lags

LAGGED = policy("saffron-lag")


def work(rig, events, saves=True):
    """Returns the worker's holds."""
    rig.send(*events)
    worker = rig.start(LAGGED, save_interval=1e9)
    holds = held(worker)
    (rig.stop if saves else rig.kill)(worker)
    return holds


def recovers_from_nothing(rig):
    rig.store.states.clear()
    return not work(rig, []) and rig.saved() == rig.seal().offset


@pytest.mark.parametrize("saves", [True, False])
def test_version_2_begins_at_the_last_seal_of_version_1(rig, saves):
    with earlier_release():
        work(rig, growing_lags(0), saves)
    assert (len(rig.answers()), rig.seal().version_2_from) == (4, None)
    assert not work(rig, growing_lags(10), saves)
    assert (len(rig.answers()), rig.seal().version_2_from) == (4 + 9, 10)
    assert not work(rig, [])
    assert recovers_from_nothing(rig)
