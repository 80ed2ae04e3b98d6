"""A warehouse table of looks, through `replay` with only a short config."""

import csv
import io
import json

import yaml
from click.testing import CliRunner

import streamfdr
from streamfdr.cli import main
from tests.data import data_file
from tests.evidence.events import decide
from tests.evidence.tables import FIELDS, table


def replay(file, *flags):
    policy = {"input": "looks", "output": "verdicts", "evidence": "arms", "fields": FIELDS}
    (config := file.with_name("ab.yaml")).write_text(yaml.safe_dump({"policies": {"ab": policy}}))
    result = CliRunner().invoke(main, ["replay", str(file), "-c", str(config), *flags])
    assert result.exit_code == 0, result.output
    return result


def test_each_row_gets_what_the_library_answers(tmp_path):
    result = replay(table(tmp_path), "--format", "csv")
    assert "Warning" not in result.stderr
    rule, outcomes = streamfdr.procedure(evidence="arms"), set()
    for row in csv.DictReader(io.StringIO(result.stdout)):
        control, treatment = (
            {total: float(row[column]) for total, column in FIELDS[arm].items()}
            for arm in ("control", "treatment")
        )
        name = row["experiment"] + row["metric"]
        look = rule.look(name, control, treatment, planned=float(row["planned"]))
        assert row["outcome"] == look.type
        for field in ("threshold", "p_value", "effect", "low", "high"):
            assert (float(row[field]) if row[field] else None) == getattr(look, field)
        outcomes.add((look.type, look.discovery))
    assert len(outcomes) >= 5


def test_asos_with_no_plan(tmp_path):
    answers = list(map(json.loads, replay(table(tmp_path, "public")).stdout.splitlines()))
    assert sum(answer["type"] == "threshold" for answer in answers) == 381
    assert sum(answer.get("discovery", False) for answer in answers) == 71


def test_the_split_check_fires_where_upworthys_randomisation_is_doubted():
    tests = {}
    with data_file("upworthy_counts.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            tests.setdefault(row["test"], []).append(row)
    events = [
        {"type": "test", "share": 0.5, "control": arms[0], "treatment": arms[1]}
        for arms in tests.values()
    ]
    fired = [events[x.offset]["control"]["suspect"] for x in decide(events).dead_letters]
    assert (fired.count("1"), fired.count("0")) == (368, 14)
