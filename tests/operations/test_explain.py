"""`explain` tells what the output shows, and what it does not."""

import socket

from tests.evidence.events import look
from tests.operations.site import tests


def test_explain_describes_a_decision_a_duplicate_and_dead_letters(make_site, tmp_path):
    site = make_site(family={"field": "team"})
    site.send(tests(0, 6, team="a"))
    site.work()
    site.run("state", "export", export := tmp_path / "export")
    site.send(
        [
            *tests(6, 9, team="a"),
            *tests(8, 9, team="a"),
            {"id": "t8", "p_value": 0.5, "team": "a"},
            {"id": "t8", "p_value": 0.5, "team": "b"},
            {"id": "\x1b[2J[red]", "p_value": 7, "team": "a"},
        ]
    )
    site.work()
    site.send(tests(9, 10, team="a"))

    threshold = f"{site.answers()[8]['threshold']:.6g}"
    explanation = site.run("explain", "t8", "--in-family", "a")
    decision, duplicate, letter = explanation.split("\n\n")
    assert f"A discovery: p = 1e-09 is within its threshold of {threshold}." in decision
    assert f"That gives test 9 a threshold of {threshold}." in decision
    assert "offset 9" in duplicate
    assert "A duplicate" in duplicate
    assert "offset 10" in letter
    assert "conflicting_id" in letter
    assert "No discovery: p = 0.5" in site.run("explain", "t8")

    output = site.run("explain", "\x1b[2J[red]")
    assert "invalid_value" in output
    assert "[red]" in output
    assert "\x1b" not in output
    assert "Not decided yet" in site.run("explain", "t9")
    assert "no test 'absent'" in site.run("explain", "absent", status=1)

    site.trim(site.input, before=6)
    assert "Retention has deleted" in site.run("explain", "t8", status=2)
    assert site.run("explain", "t8", "--in-family", "a", "--from", export) == explanation


def test_explain_shows_a_test_joining_its_batch_and_being_decided(make_site):
    site = make_site(procedure="batch-bh")
    site.send([*tests(0, 4, batch="a"), {"type": "close_batch", "batch": "a"}])
    site.work()
    joined, decided = site.run("explain", "t0").split("\n\n")
    assert "joined a batch" in joined
    assert f"the level {site.answers()[0]['batch_level']:.6g}" in decided


def test_explain_shows_the_start_and_the_result_of_an_async_test(make_site):
    site = make_site(procedure="saffron-async")
    site.send([{"type": "start", "id": 7}, *tests(0, 2), {"type": "result", "id": 7, "p_value": 1}])
    site.work()
    started, decided = site.run("explain", "7").split("\n\n")
    assert f"{site.answers()[0]['threshold']:.6g} reserved" in started
    assert "No discovery" in decided
    assert "its start, at offset 0" in decided


def test_an_earlier_epoch_is_explained_under_its_own_settings(make_site, tmp_path):
    site = make_site(procedure="saffron-async", alpha=0.1)
    site.send(tests(0, 2))
    site.work()
    site.run("state", "export", export := tmp_path / "export")
    site.send([*tests(2, 5), {"type": "start", "id": "open"}])
    site.work(save=False)  # so the saved state stops short of the epoch's end
    before = {id: site.run("explain", id) for id in ("t0", "t4")}
    assert before["t0"].startswith("Test 't0' holds up")
    site.policy |= {"epoch": 2, "carry_from": "none", "procedure": "lond", "alpha": 0.01}
    assert site.run("explain", "t4", "--epoch", 1) == before["t4"]
    site.work()
    site.send(tests(5, 6))
    site.work()

    assert "add --epoch" in site.run("explain", "t0", status=1)
    assert {id: site.run("explain", id, "--epoch", 1) for id in before} == before
    assert "no test 't5'" in site.run("explain", "t5", "--epoch", 1, status=1)
    assert "lond" in site.run("explain", "t5", "--epoch", 2)
    cancelled = site.run("explain", "open", "--epoch", 1)
    assert cancelled.startswith("Test 'open' was cancelled")
    assert "The epoch ended while it was open" in cancelled

    site.run("state", "delete", "--epoch", 1, "--yes")
    assert "its settings are unknown" in site.run("explain", "t0", "--epoch", 1, status=2)
    assert site.run("explain", "t0", "--epoch", 1, "--from", export) == before["t0"]


def test_the_seal_gives_an_earlier_epochs_settings_without_redis(make_site):
    site = make_site(alpha=0.1)
    site.send(tests(0, 2))
    site.work()
    before = site.run("explain", "t1")
    for change in ({"epoch": 2, "carry_from": 1, "alpha": 0.01}, {"epoch": 3, "carry_from": 2}):
        site.policy |= change
        site.work()
    site.policy |= {"epoch": 4, "carry_from": "none", "procedure": "lond"}  # not yet begun
    site.lose_state(markers=True)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for redis in (site.redis.url, f"redis://127.0.0.1:{deaf.getsockname()[1]}"):
            site.settings["redis"] = redis
            assert site.run("explain", "t1", "--epoch", 1) == before


def test_explain_tells_each_look(make_site):
    site = make_site(procedure="steady-async", evidence="arms")
    site.send([look(1000, 50, 55), look(5000, 250, 251), look(10, 11, 0)])
    site.send([look(10_000, 500, 700), look(20_000, 1000, 1400)])
    site.work()
    first, progress, letter, decision, late = site.run("explain", "a").split("\n\n")
    assert "first look, which starts it" in first
    assert "has not reached its threshold of 0.00293238" in progress
    assert "11 successes among 10 units" in letter
    assert "A discovery" in decision
    assert f"from {site.answers()[-2]['low']:.6g} to" in decision
    assert "A look after the decision" in late


def test_a_retraction_is_written_even_if_only_discoveries_are(make_site):
    site = make_site(emit="discoveries")
    site.send([{"id": "won", "p_value": 1e-9}, {"id": "lost", "p_value": 0.9}])
    site.send([{"type": "retract", "id": "won"}])
    site.work()
    assert "not written to the output" in site.run("explain", "lost")
    assert "was retracted" in (text := site.run("explain", "won"))
    assert "not written to the output" not in text
