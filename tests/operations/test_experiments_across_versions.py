"""A policy whose experiments were open when version 3 of the rules took over."""

import json
import random
import subprocess
import sys

import pytest

from tests.evidence.events import look, random_events
from tests.release.earlier import ROOT, source_of
from tests.servers import wait_until
from tests.worker.version_1 import earlier_release

CONSTANT = {
    arm: {"n": 9000, "mean": mean, "variance": 0}
    for arm, mean in (("control", 0.35), ("treatment", 0.35000000000000003))
}


def differently_read(tag):
    """Events of which version 3 decides each test differently."""
    ramp = look(4000, 200, 0) | {"treatment": {"n": 40_000, "successes": 2000}}
    events = {
        "won": [look(1000, 50, 55), look(10_000, 500, 700), look(20_000, 1000, 1100)],
        "ramp": [look(1000, 50, 50), ramp],
        "flat": [CONSTANT | {"type": "test"}, {"type": "retract"}],
        "side": [{"type": "start", "side": "low"}, look(10_000, 500, 700, type="result")],
        "date": [look(1000, 50, 55, ends="never", better=1)],
        "ratio": [{"estimate": 1, "standard_error": 1, "n": 500}],
    }
    return [event | {"id": f"{tag}-{name}"} for name, own in events.items() for event in own]


def endings(site, tag):
    found = (x for x in site.answers() if str(x["id"]).startswith(f"{tag}-"))
    return {x["id"].partition("-")[2]: (x["type"], x.get("discovery", False)) for x in found}


BEFORE = {
    "won": ("decision", True),
    "ramp": ("progress", False),
    "flat": ("decision", True),
    "side": ("decision", True),
    "date": ("threshold", False),
}
AFTER = {
    "won": ("update", False),
    "ramp": ("cancelled", False),
    "flat": ("retracted", False),
    "side": ("decision", False),
    "ratio": ("threshold", False),
}


def test_audit_explain_and_rebuild_keep_to_the_version_that_decided(make_site):
    site = make_site(procedure="steady-async", evidence="arms")
    with earlier_release(2):
        site.work()
        site.send(differently_read("old"))
        site.work(save=False)
    site.run("state", "export", site.folder / "early")
    site.send(differently_read("new"))
    site.work(save=False)
    assert (endings(site, "old"), endings(site, "new")) == (BEFORE, AFTER)
    assert "21 answers and dead letters match" in site.run("audit")
    assert "holds up" in site.run("explain", "old-flat")
    assert "was retracted" in site.run("explain", "new-flat")

    site.rebuild_after_each_loss()
    assert "21 answers and dead letters match" in site.run("audit")

    site.lose_state()
    site.run("state", "import", site.folder / "early")
    site.policy |= {"epoch": 2, "carry_from": "none"}
    site.work()
    assert "A duplicate" in site.run("explain", "old-won", "--epoch", 1)
    assert "A look after the decision" in site.run("explain", "new-won", "--epoch", 1)


@pytest.fixture
def released(make_site):
    """The release 113a9d1 has run with its default rule, and has left tests open."""
    if subprocess.run(["git", "cat-file", "-e", "113a9d1"], cwd=ROOT, check=False).returncode:
        pytest.skip("this copy does not have the release in its history")
    site = make_site(evidence="arms")
    del site.policy["procedure"]
    site.settings["http"] = "127.0.0.1:0"
    opened = [look(1000, 50, 55, id=id) for id in ("one", "two")]
    site.send([*random_events(random.Random(4), 200), *differently_read("old"), *opened])
    with source_of("113a9d1") as folder:
        command = [sys.executable, "-m", "streamfdr", "run", "-c", site.config()]
        worker = subprocess.Popen(command, cwd=folder)
        try:
            wait_until(lambda: worker.poll() is not None or site.seals(), "a first commit", 120)
            assert worker.poll() is None
            site.catch_up()
        finally:
            worker.terminate()
            worker.wait()
    return site


def test_a_released_policy_goes_on_with_its_open_tests_and_carries_to_relay(released):
    site, before = released, released.answers()
    assert endings(site, "old") == BEFORE
    assert not any("verdict" in answer for answer in before)
    assert "steady-async" in site.run("check", status=1)

    site.policy["procedure"] = "steady-async"  # the changelog's step
    site.lose_state()  # so that every old record is replayed
    site.send([look(10_000, 500, 700, id="one"), *differently_read("new")])
    site.work()
    assert endings(site, "new") == AFTER

    site.policy |= {"procedure": "relay", "epoch": 2, "carry_from": 1}
    site.work()
    site.send([look(n, n // 10, n // 20, id=id) for id in ("two", "three") for n in (9000, 9900)])
    site.send([look(20_000, 1400, 1000, id="one")])
    site.work()
    found = site.answers()
    assert json.dumps(found[: len(before)]) == json.dumps(before)
    decided = {x["id"]: (x["procedure"], x["verdict"]) for x in found if x.get("verdict")}
    assert [decided[id] for id in ("one", "two", "three")] == [
        ("steady-async", "win"),
        ("steady-async", "harm"),
        ("relay", "harm"),
    ]
    assert (found[-1]["type"], found[-1]["reason"]) == ("update", "turned")
    assert "answers and dead letters match" in site.run("audit")
