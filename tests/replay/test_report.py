import re
from html.parser import HTMLParser

import numpy as np
import pytest

from streamfdr.events import Answer
from streamfdr.procedures import catalog
from streamfdr.replay.report import charts, comparison
from streamfdr.replay.report.chart_data import ChartData
from tests.replay.running import answers, p_values, replay, run, screen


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
    assert page.tags.count("svg") == 3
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
    path.write_text(f"id,p,{markup},<script>\n{markup},0,{markup},a\n")
    flags = "--procedure", "saffron", "--family", f"field:{markup}"
    run("replay", path, *flags, "--report", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert page.texts.count(markup) == 2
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


def test_chart_data_loses_no_test_as_its_columns_merge():
    same = {
        "policy": "",
        "family": "",
        "epoch": 1,
        "procedure": "",
        "guarantee": "",
        "partition": 0,
    }
    ps, chart = p_values(5000), ChartData()
    decisions = [
        Answer(
            type="decision",
            p_value=p,
            threshold=0.01,
            discovery=p <= 0.01,
            wealth=i,
            offset=i,
            **same,
        )
        for i, p in enumerate(ps)
    ]
    for start in range(0, 5000, 333):
        chart.add(decisions[start : start + 333])
    assert chart.width == 16
    assert chart.dots[:312].sum(axis=(1, 2)).tolist() == [16] * 312
    assert chart.dots[:, :, 1].sum() == sum(p <= 0.01 for p in ps)
    assert chart.wealth.mean[:312].tolist() == (np.arange(312) * 16 + 7.5).tolist()
    assert [found.value for found in chart.strongest] == sorted(ps)[:500]


def test_the_fullest_chart_leaves_a_report_under_3_mb():
    chart = ChartData()
    chart.tests, chart.width, chart.dots[:] = 512 * 1024, 1024, 1
    longest_table = 500 * (2 * 80 * len("&quot;") + 200)
    assert len(charts.thresholds(chart, "p")) + longest_table < 2_900_000
