"""The operator's commands on a policy that has `relay`, with every kind of event."""

import json

from tests.engine.driving import bundle
from tests.evidence.events import look
from tests.operations.site import tests
from tests.relay.literal import mixed_events

SHARES = {"family": {"field": "team"}, "shares": {"web": 0.6, "search": 0.4}}
LAST = [
    bundle(tests(500, 504, batch="whole")) | {"close_batch": True},
    {"id": "late", "p_value": 0, "lag": 100},
    {"id": "batched", "p_value": 1e-9, "batch": "left open"},
    {"id": "running", "type": "start", "batch": "left open"},
]
EVENTS = [event | {"team": "web"} for event in mixed_events(2, 120) + LAST]
EVENTS += [{"id": "stray", "team": "wbe", "p_value": 0.5}]


def still_open(site):
    latest = {x["id"]: x["type"] for x in site.answers() if x["type"] != "decisions"}
    return sorted(id for id, kind in latest.items() if kind == "threshold")


def test_the_commands_describe_what_the_worker_did(make_site, tmp_path):
    site = make_site(procedure="relay", **SHARES)
    site.send(EVENTS)
    assert "unknown_family" in site.run("check")
    site.work()
    assert "answers and dead letters match, from offset 0" in site.run("audit")

    listed = site.run("decisions", "--open", "--format", "jsonl").splitlines()
    assert sorted(json.loads(line)["id"] for line in listed) == still_open(site)
    assert "running" in still_open(site)
    site.run("decisions", "--report", page := tmp_path / "report.html")
    assert "relay" in page.read_text()

    late = site.run("explain", "late")
    assert "Test 'late' cannot be a discovery: its lag" in late
    assert "is above its threshold" not in late
    assert "Its weight was 0" not in late
    assert "unknown_family" in site.run("explain", "stray")
    by_id = {x["id"]: x for x in site.answers() if x["type"] != "decisions"}
    for id in ("batched", "running"):
        assert f"a threshold of {by_id[id]['threshold']:.6g}." in site.run("explain", id)
    assert "It came in a bundle, at index 2" in site.run("explain", "t502")

    shown = " ".join(site.run("state", "show").split())
    assert f"open tests {len(still_open(site))} " in shown
    assert "wealth 0.02 " in " ".join(site.run("state", "show", "--in-family", "search").split())
    assert "has no share" in site.run("state", "show", "--in-family", "wbe")


def test_an_open_batch_keeps_its_earnings_through_a_rebuild_and_an_export(make_site, tmp_path):
    site, undisturbed = (make_site(procedure="relay", max_wait="1h", **SHARES) for _ in range(2))
    close = {"type": "close_batch", "batch": "left open", "team": "web"}
    after = [close, *tests(600, 640, team="web")]
    site.send(EVENTS)
    site.work(save=False)
    seals = site.seals()
    site.lose_offsets()
    site.lose_state(markers=True)
    site.run("state", "rebuild")
    assert site.seals() == seals

    site.run("state", "export", file := tmp_path / "relay.state")
    site.lose_state()
    site.trim(site.input)
    site.run("state", "import", file)
    site.send(after)
    site.work()
    site.run("audit", "--from", file)
    undisturbed.send(EVENTS + after)
    undisturbed.work()
    assert [x | {"policy": undisturbed.name} for x in site.answers()] == undisturbed.answers()


def test_the_plan_says_what_a_new_epoch_does_to_open_tests_and_looks(make_site):
    site = make_site(procedure="relay", evidence="arms")
    site.send([look(1000, 50, 52) | {"batch": "x"}])
    site.work()
    site.policy |= {"epoch": 2, "carry_from": "none"}
    plan = " ".join(site.run("check").split())
    assert "would cancel 1 open test" in plan
    assert "a later look at one would start it again" in plan
    assert "Close the open batches" not in plan
    site.policy["carry_from"] = 1
    assert "Carry the wealth, 1 open test" in site.run("check")
