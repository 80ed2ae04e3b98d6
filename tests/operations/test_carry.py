"""Changing a policy with tests open, on real servers, and the commands that must work across it."""

import json

import pytest

from streamfdr.engine.carry.lineage import lineage
from tests.engine.driving import answers, partition, records

OLD = {"procedure": "saffron-async"}
NEXT = {"epoch": 2, "carry_from": 1}
RENAMED = {"fields": {"p_value": "p", "old_names": {"p": "p_value"}}}
BEFORE = [
    {"id": "won", "p_value": 1e-9},
    b"junk",
    *({"type": "start", "id": id} for id in ("a", "b", "c")),
]
AFTER = [
    {"type": "result", "id": "a", "p_value": 1e-9},
    {"type": "start", "id": "d"},
    {"id": "won", "p_value": 1e-9},
]
LAST = [{"type": "result", "id": id, "p_value": 0.7} for id in ("b", "d")]


def figures(found):
    return [(x["offset"], x["type"], x["id"], x["threshold"], x["wealth"]) for x in found]


def uninterrupted(events):
    return answers(partition("saffron-async").step(records(events)))


def open_ids(site, *flags):
    listed = site.run("decisions", "--open", *flags, "--format", "jsonl").splitlines()
    return [json.loads(line)["id"] for line in listed if line.startswith("{")]


def test_a_renamed_field_changes_no_threshold(make_site, tmp_path):
    site = make_site(**OLD)
    site.send(BEFORE)
    site.work(save=False)
    site.run("state", "export", tmp_path / "old.state")
    site.policy |= NEXT | RENAMED
    site.run("check")
    site.send([{"type": "result", "id": "a", "p": 1e-9}, *AFTER[1:]])
    site.work()
    site.lose_state(markers=True)
    site.send(LAST)
    site.work()
    assert figures(site.answers()) == figures(uninterrupted(BEFORE + AFTER + LAST))
    assert [answer["epoch"] for answer in site.answers()] == [1] * 4 + [2] * 4

    assert "9 answers and dead letters match, from offset 0" in site.run("audit")
    site.run("audit", "--from", tmp_path / "old.state")
    for flags in ((), ("--epoch", 1)):
        assert open_ids(site, *flags) == ["c"]
        story = site.run("explain", "a", *flags)
        assert "Started, with the threshold" in story
        assert "A discovery" in story
    site.run("decisions", "--report", page := tmp_path / "report.html")
    assert "Epoch 2 carried the wealth of epoch 1" in page.read_text()
    assert "No guarantee spans two" not in page.read_text()
    assert "the wealth, open tests and ids of epoch 1" in site.run("state", "show")

    site.send([site.answers()[4] | {"epoch": 1}], topic=site.output)
    assert "epoch 1 instead of 2" in site.run("audit", status=1)


def test_a_new_alpha_cancels_nothing(make_site, tmp_path):
    site = make_site(**OLD)
    site.send(BEFORE)
    site.work()
    site.policy |= NEXT | {"alpha": 0.1}
    site.send(AFTER)
    site.work()
    assert "It belongs to epoch 1" in site.run("explain", "a")
    site.run("state", "export", tmp_path / "old.state", "--epoch", 1)

    # Redis and the old epoch's input are lost, so only the old epoch's export can bring it back.
    site.lose_state()
    site.trim(site.input, before=len(BEFORE))
    assert "state import" in site.run("check", status=1)
    site.run("state", "import", tmp_path / "old.state")
    assert "has no state of its own" in site.run("state", "delete", "--epoch", 1, "--yes", status=2)
    site.send(LAST)
    site.work()
    assert "4 answers and dead letters match, from offset 5" in site.run("audit")

    found = site.answers()
    old = [answer for answer in found if answer["epoch"] == 1]
    assert figures(old) == figures(uninterrupted([*BEFORE, AFTER[0], None, None, LAST[0]]))
    fresh = partition("saffron-async", alpha=0.1).step(records([AFTER[1], None, None, LAST[1]], 6))
    assert figures(x for x in found if x["epoch"] == 2) == figures(answers(fresh))
    assert open_ids(site) == ["c"]

    # Lost offsets are found again, though the last answer has the old epoch's number.
    site.send([{"type": "cancel", "id": "c"}])
    site.work(save=False)
    seals = site.seals()
    site.lose_offsets()
    site.run("state", "rebuild")
    assert site.seals() == seals
    site.lose_offsets()
    site.lose_state(markers=True)
    assert "export of epoch 2" in site.run("state", "rebuild", status=2)


@pytest.mark.parametrize("change", [{}, {"alpha": 0.1}], ids=["wealth", "tests"])
def test_results_that_were_dead_letters_are_decided_after_the_fix(make_site, change):
    site = make_site(**OLD)
    site.send([*BEFORE, {"type": "result", "id": "a", "p": 1e-9}, AFTER[1]])
    site.work()
    site.policy |= NEXT | RENAMED | change
    assert "already part of" in site.run("state", "rebuild", "--offset", 0, status=2)
    assert "4 open tests" in site.run("state", "rebuild", "--offset", "undecided")
    site.lose_state()
    site.work()
    started = next(x for x in site.answers() if x["id"] == "a")
    [decided] = site.answers()[5:]
    assert (decided["id"], decided["discovery"]) == ("a", True)
    assert decided["threshold"] == started["threshold"]
    site.run("audit")


def test_a_seal_that_has_dropped_epochs_is_warned_of_and_the_latest_export_restores_it(
    make_site, tmp_path
):
    site = make_site(**OLD)
    site.send(BEFORE)
    site.work()
    warning = "The input alone can no longer restore"
    while site.seals()[0].epoch < 12:
        epoch = site.seals()[0].epoch
        site.policy |= {"epoch": epoch + 1, "carry_from": epoch}
        foretold = warning in site.run("check")
        site.work(readable=False)
        *_, oldest = lineage(site.seals()[0])
        assert foretold == (oldest.epoch > 1)
        if foretold:
            break
    assert warning in site.run("check", "--strict", status=1)

    site.run("state", "export", latest := tmp_path / "latest.state")
    site.lose_state(markers=True)
    assert f"latest export, of epoch {oldest.epoch} or later" in site.run("check", status=1)
    assert f"export of epoch {oldest.epoch} or later" in site.run("audit", status=2)
    site.run("state", "import", latest)
    site.send(AFTER)
    site.work()
    assert figures(site.answers()) == figures(uninterrupted(BEFORE + AFTER))


def test_check_says_when_retention_has_made_exports_necessary(site):
    site.send(BEFORE[:2])
    site.work()
    assert "input alone" not in site.run("check")
    site.trim(site.input, before=1)
    assert "input alone can no longer restore" in site.run("check")
