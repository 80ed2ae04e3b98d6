"""Each record replays under the version of the rules that decided it, whoever takes over."""

import pytest

from tests.worker.rig import held, policy
from tests.worker.version_1 import earlier_release, growing_lags, steady_lags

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


@pytest.mark.parametrize("saves", [True, False])
def test_the_releases_can_take_turns_while_they_agree(rig, saves):
    for first in (0, 20):
        assert not work(rig, steady_lags(first), saves)
        assert rig.seal().version_2_from == first
        with earlier_release():
            assert not work(rig, steady_lags(first + 10), saves)
    assert not work(rig, growing_lags(40), saves)
    assert len(rig.answers()) == 45
    assert recovers_from_nothing(rig)


@pytest.mark.parametrize(("saves", "reason"), [(True, "newer_format"), (False, "log_changed")])
def test_the_earlier_release_is_held_once_version_2_has_made_a_difference(rig, saves, reason):
    work(rig, growing_lags(0), saves)
    with earlier_release():
        assert work(rig, steady_lags(10)) == {0: reason}
    assert not work(rig, [])
    assert len(rig.answers()) == 18


@pytest.mark.parametrize("saves", [True, False])
@pytest.mark.parametrize("between", [0, 1])
def test_a_refusal_counts_alike_in_a_replay_after_the_earlier_release_had_a_turn(
    rig, saves, between
):
    """With no record between, that release saves the state and leaves the seal as it is."""
    events = growing_lags(0)
    work(rig, events[:5], saves)
    with earlier_release():
        assert not work(rig, [b"junk"] * between)
    work(rig, [], saves)
    assert not work(rig, events[5:])
    assert [answer["id"] for answer in rig.answers()] == [0, 1, 2, 3, 6, 7, 8, 9]
    assert recovers_from_nothing(rig)
