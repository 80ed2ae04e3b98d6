import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest

from streamfdr.events import Answer
from streamfdr.procedures import catalog
from streamfdr.replay import comparison
from streamfdr.report import charts, tally
from streamfdr.report.chart_data import ChartData
from streamfdr.report.page import About, render
from tests.evidence.events import look
from tests.replay.running import answers, config, p_values, replay, run, screen


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)
        assert not any(re.search(r"\b(nan|inf)\b", value) for _, value in attributes)

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_gives_what_each_rule_finds(tmp_path):
    result = replay(screen(500), "--report", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert result.stdout == replay(screen(500)).stdout
    assert page.tags.count("svg") == 5
    assert "voids its guarantee" in " ".join(page.texts)
    for name, shown in [("saffron", "saffron (this run)"), ("addis", "addis"), ("lond", "lond")]:
        found = sum(answer["discovery"] for answer in answers(replay(screen(500), procedure=name)))
        assert page.texts[page.texts.index(shown) + 2] == str(found)
    assert {x["id"] for x in answers(result) if x["discovery"]} == {
        text for text in page.texts if re.fullmatch(r"t\d+", text)
    }


def test_users_text_stays_text_and_nothing_is_fetched(tmp_path):
    markup = "<img src=x onerror=alert(1)>$rule"
    path = tmp_path / f"{markup}.csv"
    path.write_text(f"id,p,{markup},<script>\n{markup},0,{markup},a\nb,1,b,b\n")
    flags = "--procedure", "saffron", "--family", f"field:{markup}"
    run("replay", path, *flags, "--report", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert page.texts.count(markup) == 3
    assert not {"img", "script", "link"} & set(page.tags)
    assert not {"src", "href", "onerror"} & page.attributes


@pytest.mark.parametrize(
    ("procedure", "data", "drawn"),
    [
        ("saffron", "id,p\n", 0),
        ("saffron", "p\n1\n", 3),
        ("e-lond", "e_value\n0\n1e300\n", 2),
        ("bh", screen(50), 2),
        ("batch-bh", screen(100), 2),
    ],
    ids=["no tests", "one test", "e-values", "offline", "batches"],
)
def test_any_run_has_a_report(tmp_path, procedure, data, drawn):
    assert replay(data, "--report", tmp_path / "r.html", procedure=procedure).exit_code == 0
    assert Page(tmp_path / "r.html").tags.count("svg") >= drawn


def test_a_report_never_replaces_the_input(tmp_path):
    (path := tmp_path / "f.csv").write_text(screen(3))
    assert run("replay", path, "--procedure", "saffron", "--report", path).exit_code == 2
    assert path.read_text() == screen(3)


def test_compared_rules_have_the_same_mode():
    for mode, names in comparison.COMPARABLE_RULES.items():
        assert {catalog.build(name, 0.05, {}).mode for name in names} == {mode}


def test_the_report_opens_with_its_conclusion_and_ends_with_its_terms(tmp_path):
    result = replay(screen(300), "--family", "field:team", "--report", tmp_path / "r.html")
    texts = [text for text in Page(tmp_path / "r.html").texts if text.strip()]
    found = [answer["family"] for answer in answers(result) if answer["discovery"]]
    opening = texts.index(f"{len(found)} of 300 tests hold up.")
    assert texts[opening + 1].startswith("No limit covers the families together")
    assert "at most 5% of its discoveries are false" in texts[opening + 3]
    assert (
        opening < texts.index("By family") < texts.index("Technical details") < texts.index("Terms")
    )
    families = texts[texts.index("By family") :]
    for team in ("team0", "team1", "team2"):
        assert families[families.index(team) :][1:3] == ["100", str(found.count(team))]


@pytest.mark.parametrize(("procedure", "shown"), [("saffron", True), ("decay-lord", False)])
def test_wealth_is_shown_only_if_the_rule_has_any(tmp_path, procedure, shown):
    replay(screen(50), "--report", tmp_path / "r.html", procedure=procedure)
    assert ("Wealth" in Page(tmp_path / "r.html").texts) == shown


@pytest.mark.parametrize("procedure", ["saffron", "batch-bh", "bh"])
def test_a_discovery_has_its_own_rows_date(tmp_path, monkeypatch, procedure):
    monkeypatch.setattr("streamfdr.files.records.CHUNK_ROWS", 1)
    data = "id,p,batch,at\nx,0.9,1,2025-11-30\ny,0,1,2026-01-02\nz,0.9,1,2026-03-04\n"
    path = config(tmp_path, {"procedure": procedure, "fields": {"time": "at"}})
    replay(data, "-c", path, "--report", tmp_path / "r.html", procedure=None)
    texts = Page(tmp_path / "r.html").texts
    assert texts[texts.index("y") + 1] == "2 Jan 2026"
    assert "30 Nov 2025 to 4 Mar 2026" in " ".join(texts)
    assert "Dec 2025" in texts


def test_wins_harms_and_open_tests_are_shown_apart_with_their_effects(tmp_path):
    ends = {"up": 1500, "down": 500, "unsure": 1010}
    looks = [look(1000, 100, 100, id=id) for id in ends] + [look(5000, 500, 400, id="unsure")]
    looks += [look(10_000, 1000, treatment, id=id) for id, treatment in ends.items()]
    path = config(tmp_path, {"evidence": "arms"})
    data = "\n".join(map(json.dumps, looks))
    result = replay(data, "-c", path, "--report", tmp_path / "r.html", procedure=None)
    texts, win = Page(tmp_path / "r.html").texts, answers(result)[4]
    assert texts[texts.index("up") :][1:3] == [
        "+50.0%",
        f"{1000 * win['low']:+.1f}% to\xa0{1000 * win['high']:+.1f}%",
    ]
    assert texts[texts.index("down") + 1] == "−50.0%"
    assert texts[texts.index("unsure") + 1] == "+1.0%"
    order = ["Wins: the treatment did better", "up", "Harms: the treatment did worse", "down"]
    order += ["Tests that are still open", "unsure"]
    assert [text for text in texts if text in order] == order
    assert "also covers the wins alone" in " ".join(texts)
    assert "addis-async" not in texts
    assert "1 win and 1 harm in 3 tests so far." in result.stderr
    assert ["Harms", "1"] in map(str.split, result.stderr.splitlines())
    assert "Warning" not in result.stderr


def decisions(ps, family=lambda index: "", id=lambda index: index):
    same = {"policy": "", "epoch": 1, "procedure": "", "guarantee": "", "partition": 0}
    same |= {"type": "decision", "threshold": 0.01}
    return [
        Answer(
            id=id(i), family=family(i), p_value=p, discovery=p <= 0.01, wealth=i, offset=i, **same
        )
        for i, p in enumerate(ps)
    ]


def test_no_test_is_lost_as_columns_merge_and_families_overflow(monkeypatch):
    monkeypatch.setattr(tally, "MAX_FAMILIES", 150)
    ps, totals = p_values(5000), tally.Tally(sequels=False)
    all_answers = decisions(ps, family=lambda index: f"f{index % 200}")
    for start in range(0, 5000, 333):
        totals.add(some := all_answers[start : start + 333], [-1] * len(some))
    data = totals.chart_data
    assert data.width == 16
    assert data.dots[:312].sum(axis=(1, 2)).tolist() == [16] * 312
    assert data.dots[:, :, 1].sum() == sum(p <= 0.01 for p in ps)
    assert data.wealth.mean[:312].tolist() == (np.arange(312) * 16 + 7.5).tolist()
    assert [found.value for found in totals.strongest(None)] == sorted(ps)[:500]
    assert len(totals.families) == 150
    page = render(totals, About(command="", source="", policies={1: None}))
    assert 'all other families</i></td><td class="number">2,500<' in page


def test_the_fullest_chart_and_table_leave_a_report_under_3_mb():
    data, totals = ChartData(), tally.Tally(sequels=False)
    data.tests, data.width, data.dots[:] = 512 * 1024, 1024, 1
    totals.add(decisions([0] * 600, lambda i: f"{i}" + '"' * 99, lambda i: '"' * 99), [0] * 600)
    page = render(totals, About(command="", source="", policies={1: None}))
    assert len(charts.thresholds(data, "p")) + len(page) < 3_000_000
