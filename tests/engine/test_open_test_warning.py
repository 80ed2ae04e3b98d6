"""A start that never ends slows some rules, and the warning about that."""

import pytest

from streamfdr.config.settings import FamilyField
from tests.engine.driving import Driver, partition, policy, records

START = {"id": "forgotten", "type": "start"}
DISCOVERIES = [{"p_value": 0.0}, {"p_value": 0.0}, {"p_value": 0.9}] * 20


@pytest.fixture(autouse=True)
def warn_early(monkeypatch):
    monkeypatch.setattr("streamfdr.procedures.accounts.delayed.MANY_WAITING", 30)


@pytest.mark.parametrize("name", ["saffron-async", "addis-async", "lord-async"])
def test_the_warning_names_the_test_and_the_remedy(name):
    subject = partition(name)
    [warning] = subject.step(records([START, *DISCOVERIES])).warnings
    assert 'Test "forgotten" is still open' in warning
    assert "`expire_after`" in warning
    assert subject.step(records(DISCOVERIES[:3])).warnings == []
    restarted = Driver.restore(policy(name), 0, 1, subject.fields())
    assert restarted.step(records(DISCOVERIES[:3])).warnings == [warning]


def test_it_names_the_test_of_the_slow_family_and_not_the_oldest():
    subject = partition("saffron-async", family=FamilyField("team"))
    idle = {"id": "older", "type": "start", "team": "idle"}
    busy = [event | {"team": "busy"} for event in [START, *DISCOVERIES]]
    [warning] = subject.step(records([idle, *busy])).warnings
    assert 'Test "forgotten" of family "busy"' in warning


def test_there_is_no_warning_once_the_test_has_ended():
    events = [START, *DISCOVERIES, START | {"type": "cancel"}]
    assert partition("saffron-async").step(records(events)).warnings == []


def test_there_is_no_warning_for_a_rule_that_is_not_slowed():
    assert partition("steady-async").step(records([START, *DISCOVERIES])).warnings == []
