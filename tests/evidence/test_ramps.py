"""Looks after a decision, when the winner has been given more of the traffic."""

import json

import pytest

import streamfdr
from tests.engine.driving import Driver, answers, records
from tests.evidence.events import look, partition
from tests.replay.running import run

FIRST, WIN, LATER = look(1000, 100, 110), look(10_000, 1000, 1300), look(11_000, 1100, 1430)


def ramped(control):
    """The treatment is still 30% better, but the base rate has halved while it had the traffic."""
    treatment = {"n": 11_000 + 90_000, "successes": 1430 + 5850}
    return LATER | {"control": control, "treatment": treatment}


RAMPED = ramped({"n": 11_000 + 10_000, "successes": 1100 + 500})
SHIPPED = ramped({"n": 9990, "successes": 1000})  # and a few bots have left the control


@pytest.mark.parametrize("last", [RAMPED, SHIPPED])
@pytest.mark.parametrize("decided", [[FIRST, WIN], [WIN | {"type": "test"}]])
def test_an_update_across_a_ramp_has_no_effect(decided, last):
    driver = partition()
    assert driver.step(records(decided)).discoveries == 1
    driver = Driver.restore(driver.policy, 0, 1, driver.fields())
    result = driver.step(records([last] * 20, first=2))
    [update] = answers(result)
    assert (update["type"], update["reason"], update["effect"]) == ("update", "sample_ratio", None)
    assert len(result.duplicates) == 19


def test_the_library_agrees():
    rule = streamfdr.procedure(evidence="arms")
    found = [rule.look("a", x["control"], x["treatment"]) for x in (FIRST, WIN, LATER, RAMPED)]
    expected = [(None, pytest.approx(0.03)), ("sample_ratio", None)]
    assert [(x.reason, x.effect) for x in found[2:]] == expected


def test_a_report_keeps_the_effect_from_before_the_ramp(tmp_path):
    lines = "\n".join(map(json.dumps, [FIRST, WIN, look(11_000, 1100, 1287), RAMPED]))
    result = run("replay", "-", "--evidence", "arms", "--report", tmp_path / "page", stdin=lines)
    page = (tmp_path / "page").read_text()
    assert "+17.0%" in page
    assert ">turned<" not in page
    assert "Warning" not in result.stderr
