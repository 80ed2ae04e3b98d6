import csv
import io
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import streamfdr
from streamfdr.cli import main
from streamfdr.cli.simulate import files
from streamfdr.simulate import presets
from streamfdr.simulate.study import measure
from tests.data import data_file

SMALL = ("--tests", "200", "--trials", "3")


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


def rows(*arguments):
    result = simulate(*arguments, "--format", "csv")
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_a_rule_with_parameters_gives_what_the_library_does():

    rule = "saffron:lambda=0.3,gamma.values=[0.3,0.2,0.2,0.1]"
    row, baseline = rows("-p", rule, *SMALL, "--share", 0.8, "--alpha", 0.2, "--seed", 7)
    powers = []
    for trial in range(3):
        random = np.random.default_rng([7, trial])
        effect = random.random(200) < 0.8
        params = {"lambda": 0.3, "gamma": {"values": [0.3, 0.2, 0.2, 0.1]}}
        ps = norm.sf(random.standard_normal(200) + 3 * effect)
        found = streamfdr.procedure("saffron", 0.2, **params).test_many(ps).discovery
        powers.append((found & effect).sum() / effect.sum())
    assert row["rule"] == rule
    assert baseline["rule"] == "uncorrected"
    assert float(row["power"]) == pytest.approx(np.mean(powers))
    assert np.mean(powers) > 0.5


def test_the_seed_decides_the_output():
    once, again, other = (rows("-p", "bh", *SMALL, "--seed", seed) for seed in (0, 0, 1))
    assert once == again
    assert once != other


def test_the_table_has_both_baselines_and_no_power_without_effects():
    output = simulate("-p", "batch-bh", *SMALL, "--batch", 20, "--share", 0).stdout
    *_, repeated, uncorrected = output.splitlines()
    assert repeated.startswith("  bh on each batch of 20 ")
    assert uncorrected.split()[:8] == ["uncorrected", *["1.0000", "±", "0.0000"] * 2, "-"]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("-p safron", "saffron"),
        ("-p saffron:lambda=2", "lambda"),
        ("-p saffron:lambda", "-p saffron: takes NAME=VALUE"),
        ("-p batch-bh", "Add --batch"),
        ("-p toad --batch 5 --partitions 2", "Leave out --partitions"),
        ("-p bh --partitions 2", "an online rule"),
        ("-p saffron --delay 3", "-async"),
        ("-p saffron --weights", "-p relay"),
        ("--stream discrete --null-mean -1", "--null-mean is only for --stream z"),
        ("--stream discrete -p e-lond", "Only --stream z has e-values"),
        ("--stream always-valid -p tandem", "Use -p relay"),
        ("--stream always-valid --batch 5", "Leave out --batch"),
        ("--stream always-valid --tests 300001", "up to 300,000"),
        ("-p saffron --features", "-p contextual"),
        ("--correlation 0.5", "Add --batch"),
        ("--alpha nan", "alpha"),
        ("--alpha 0", "alpha"),
        ("--mean nan", "not a number"),
        ("--share 0.1,2", "range"),
        ("--share 10%", "10%"),
        ("--trials 1", "range"),
        ("--preset steady --null-mean 0", "--null-mean has no meaning"),
        ("--preset papers --data .", "steady or contextual"),
        ("--preset steady --data nowhere", "none of airway.csv"),
        ("--preset papers --plot one.png", "a folder"),
        ("--plot picture.gif", ".png, .svg or .pdf"),
        ("--suggest nowhere.csv", "nowhere.csv"),
        ("--suggest a.csv --trials 5", "--trials has no meaning"),
        ("--suggest a.csv --field weight=w", "only p-values"),
        ("--field p_value=p", "--suggest"),
    ],
)
def test_refusals_name_a_remedy(arguments, says, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = simulate(*arguments.split())
    assert result.exit_code == 2
    assert result.stdout == ""
    assert says in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("count", [2, 3])
def test_a_model_must_be_for_the_features_that_are_drawn(count, tmp_path):
    rule, path = streamfdr.procedure("contextual"), tmp_path / "model.json"
    rule.test(0.5, features=[0.0] * count)
    path.write_text(json.dumps(rule.model()))
    result = simulate("-p", f"contextual:model={path}", "--features", *SMALL)
    assert result.exit_code == (2 if count == 2 else 0)
    assert ("is for 2. Use another file" in result.stderr) == (count == 2)


def test_plots_go_to_a_file_or_a_folder(tmp_path):
    assert (
        simulate("-p", "bh", *SMALL, "--share", "0,0.5", "--plot", tmp_path / "a.svg").exit_code
        == 0
    )
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert rows("--preset", "producers", "--trials", 2, "--plot", tmp_path / "new")
    assert (tmp_path / "new" / "producers.png").read_bytes().startswith(b"\x89PNG")


def test_plot_without_matplotlib_names_the_extra_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = simulate("--plot", tmp_path)
    assert result.exit_code == 2
    assert "streamfdr[plot]" in result.stderr


def test_help_does_not_import_heavy_modules():
    code = (
        "import sys; from streamfdr.cli import main; "
        "main(['simulate', '--help'], standalone_mode=False); "
        "sys.exit(bool({'numba', 'matplotlib', 'scipy'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_a_suggestion_finds_the_gap_and_warns(tmp_path):
    ps = [p for p in (np.arange(1000) + 0.5) / 1000 if not 0.2 < p <= 0.45]
    path = tmp_path / "past.csv"
    path.write_text("id,chance\nx,NA\ny,7\n" + "".join(f"{p},{p}\n" for p in ps))
    result = simulate("--suggest", path, "--field", "p_value=chance")
    assert "From 750 p-values" in result.stdout
    assert "--param lambda=0.2 --param tau=0.45" in result.stdout
    assert "voids the guarantee" in result.stdout
    assert "2 of 752 rows" in result.stderr


def test_a_suggestion_counts_only_events_with_results(tmp_path):
    path = tmp_path / "past.jsonl"
    pair = '{"type": "start", "id": 1}\n{"type": "result", "id": 1, "p_value": 0.5}\n'
    path.write_text(pair * 60)
    result = simulate("--suggest", path)
    assert result.exit_code == 2
    assert result.stderr.startswith("Error: 60 p-values are too few")


def found_in(folder):
    """Count the discoveries of `steady` and of `contextual`, in the file's order."""
    data = files.read_folder(str(folder), ["bottomly"], ["x_log_count"])
    (study,) = presets.PRESETS["contextual"](data)
    case = study.cases[-2]
    case = replace(case, methods=case.methods[-2:])
    results = measure(replace(study, cases=[case]).with_trials(5))
    assert all(np.isnan([result.fdr.mean, result.discoveries.error]).all() for result in results)
    return [result.discoveries.mean for result in results]


def test_a_data_folder_gives_the_librarys_discoveries(tmp_path):
    ps, counts = np.random.default_rng(1).random((2, 900)) ** 4
    lines = "".join(f"{count},{p}\n" for p, count in zip(ps, counts, strict=True))
    (tmp_path / "bottomly.csv").write_text("x_log_count,p_value\n" + lines)
    assert found_in(tmp_path) == [
        streamfdr.procedure("steady", 0.1).test_many(ps).discovery.sum(),
        streamfdr.procedure("contextual", 0.1)
        .test_many(ps, features=counts[:, None])
        .discovery.sum(),
    ]


def test_discoveries_on_the_bottomly_data_are_unchanged():
    assert found_in(data_file("bottomly.csv").parent) == [1687, 1917]
