"""The report tells of A/B tests as their owner means them."""

import io
import json
from csv import DictReader

import pytest

from streamfdr.events import Answer
from streamfdr.report import listing
from streamfdr.report.headline import retraction_warning
from streamfdr.report.of_topic import TopicReport
from streamfdr.report.standing import effect, level
from tests.replay.running import answers, config, replay
from tests.replay.test_experiments import figures
from tests.replay.test_report import Page
from tests.serve.running import answer, policy


def look(id, day, n, control, treatment, treated=None, **more):
    arms = {"control": {"n": n, "successes": control}}
    arms["treatment"] = {"n": treated or n, "successes": treatment}
    return {"id": id, "at": f"2024-03-{day:02}", **arms, **more}


def report(tmp_path, events, **policy):
    path, data = config(tmp_path, policy), "\n".join(map(json.dumps, events))
    result = replay(data, "-c", path, "--report", tmp_path / "r.html", procedure=None)
    assert result.exit_code == 0, result.stderr
    return Page(tmp_path / "r.html").texts, answers(result)


@pytest.mark.parametrize("procedure", ["relay", "saffron-async"])
def test_wins_and_harms_lead_with_their_latest_effects_and_own_dates(tmp_path, procedure):
    better = {"faded": "high", "errors": "low", "latency": "low", "wrong": "high", "open": "high"}
    events = [look(id, 1, 1000, 100, 100, better=x) for id, x in better.items()]
    events += [
        look("ramped", 1, 9000, 900, 100, treated=1000),
        look("faded", 2, 10_000, 1000, 1500),
        look("errors", 2, 10_000, 1000, 1400),
        look("latency", 3, 10_000, 1000, 700),
        look("wrong", 3, 10_000, 1000, 2000),
        look("open", 3, 2000, 200, 202),
        look("open", 4, 3000, 300, 306),
        look("open", 3, 2000, 200, 202),
        look("ramped", 4, 14_000, 1400, 600, treated=6000),
        look("faded", 5, 100_000, 10_000, 9000),
        {"type": "retract", "id": "wrong", "at": "2024-03-06", "note": "<b>twice</b>"},
    ]
    rules = {"procedure": procedure, "evidence": "arms", "fields": {"time": "at"}}
    texts, written = report(tmp_path, events, **rules)

    def row(id):
        return texts[texts.index(id) + 1 :]

    assert "2 wins and 1 harm in 6 tests so far." in texts
    assert texts.index("latency") < texts.index("Harms: the treatment did worse")
    assert texts.index("errors") > texts.index("Harms: the treatment did worse")
    won = next(x for x in written if x["id"] == "faded" and x["type"] == "decision")
    interval = f"{won['low'] * 1000:+.1f}% to\xa0{won['high'] * 1000:+.1f}%"
    assert row("faded")[:6] == [
        *("+50.0%", interval, level(won["confidence"])),
        *("−10.0% ", "turned", "2 Mar 2024"),
    ]
    assert (row("latency")[0], row("open")[0]) == ("−30.0%", "+2.0%")
    assert texts.count("wrong") == 1 and row("wrong")[1].endswith("The note says: <b>twice</b>")
    assert "Begin a new test" in row("ramped")[1]
    page = " ".join(texts)
    assert "1 Mar 2024 to 6 Mar 2024" in page and "Retracted discoveries do not count: 1" in page
    assert ("also covers the wins alone" in page) == (procedure == "relay")
    assert ("covers wins and harms together" in page) == (procedure != "relay")


def test_a_retracted_p_value_leaves_the_discoveries(tmp_path):
    events = [{"id": f"t{i}", "p_value": 0.5 if i > 1 else 1e-9} for i in range(50)]
    texts, _ = report(tmp_path, [*events, {"type": "retract", "id": "t0"}])
    assert "1 of 50 tests holds up." in texts
    assert texts.index("t1") < texts.index("Tests with no result, and why") < texts.index("t0")


def test_figures_are_never_shown_as_more_than_they_are():
    levels = [level(x) for x in (0.9, 0.95, 0.99894, 0.99999, 1.0, 0.0)]
    assert levels == ["90%", "95%", "99.89%", "99.999%", "99.99999999%", "0%"]
    effects = [effect(0.5, -10), effect(-2e-5, 1), effect(0.5, 0), effect(0.5, None)]
    assert effects == ["+5.0%", "−0.002%", "+0.500", "+0.500"]


def test_listed_text_is_no_formula_and_stays_in_its_cell():
    cells = {"=1": "'=1", "a;-b": "a;'-b", '"+x': "'\"+x", "a\n=b": "a\n'=b", 7: "7", None: ""}
    cells |= {text: text for text in ("-1", "a,b", "null", "")}
    for id, cell in cells.items():
        listed, line = io.BytesIO(), json.dumps({"id": id, "data": {"x": id}}).encode()
        listing.write_as_csv(listed, [([line], [-1])], ["x"])
        [row] = DictReader(io.StringIO(listed.getvalue().decode(), newline=""))
        assert (row["id"], row["data.x"]) == (cell, cell)


@pytest.mark.parametrize("retracts_first", [False, True])
def test_a_retraction_with_another_key_withdraws_its_test(tmp_path, retracts_first):
    """The keys `a` and `d` reach different partitions, and each has forgotten some ids."""
    filler = [f",{key}{i},0.5,{key}" for key in "ad" for i in range(5)]
    tests = [",won,1e-12,a", ",kept,1e-12,a", "start,open,,a"]
    retractions = ["retract,won,,d", "retract,open,,d"]
    rows = filler + (retractions + tests if retracts_first else tests + retractions)
    words = "--partitions", 2, "--key", "k", "--format", "csv", "--report", tmp_path / "r.html"
    path = config(tmp_path, {"dedup_window": 3})
    result = replay("\n".join(["type,id,p_value,k", *rows]), "-c", path, *words, procedure=None)
    assert result.exit_code == 0, result.stderr
    found = [x["id"] for x in DictReader(io.StringIO(result.stdout)) if x["discovery"] == "true"]
    assert found == ["kept"]
    assert [figures(result).get(x) for x in ("Discoveries", "Retracted")] == ["1", "2"]
    assert not any("open" in name.lower() for name in figures(result))
    texts = Page(tmp_path / "r.html").texts
    undecided = texts.index("Tests with no result, and why")
    assert texts.index("kept") < undecided < min(texts.index("won"), texts.index("open"))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (0, 2, 3)])
def test_a_topics_report_withdraws_what_another_partition_retracted(order):
    written = [
        answer(0, "decision", "won", discovery=True, p_value=1e-9),
        answer(0, "retracted", "won", partition=1),
        answer(1, "retracted", "won", partition=2, epoch=2),
        answer(1, "decision", "kept", discovery=True, p_value=1e-9, epoch=2),
    ]
    page = TopicReport(policy(), lambda _: policy(), False, {}, sequels=True)
    page.add([Answer(**written[i]) for i in order], [0] * len(order), True)
    assert retraction_warning(1).split(". ")[0] + "." in page.page([], [])


def test_a_retraction_withdraws_a_discovery_that_the_window_has_forgotten(tmp_path):
    rows = ["type,id,p_value", *(f",t{i},1e-12" for i in range(9)), "retract,t0,"]
    result = replay("\n".join(rows), "-c", config(tmp_path, {"dedup_window": 3}), procedure=None)
    assert [figures(result)[x] for x in ("Discoveries", "Retracted")] == ["8", "1"]


def test_each_compared_rule_finds_what_it_would_alone(tmp_path):
    events = [
        look(f"t{test}", day, 1000 * day, 100 * day, (100 + test) * day)
        for day in range(1, 11)
        for test in range(40, 0, -1)
    ]
    texts, _ = report(tmp_path, events, evidence="arms")
    for name in ("saffron-async", "lord-async", "lond-async"):
        _, alone = report(tmp_path, events, evidence="arms", procedure=name)
        found = sum(x["type"] == "decision" and x["discovery"] for x in alone)
        assert 0 < found < 40
        assert texts[texts.index(name) + 2] == str(found)
