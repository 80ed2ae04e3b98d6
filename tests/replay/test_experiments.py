"""Dates, estimates, verdicts, updates and retractions through `replay` and `decide`."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import streamfdr
from streamfdr.files import records
from tests.data import data_file
from tests.docs.pages import blocks
from tests.replay.running import answers, run, table

HEADER = "type,id,day,planned,ends,control.n,control.successes,treatment.n,treatment.successes\n"
SHORT = HEADER + (
    ",a,2026-03-02,40000,16 Mar 2026,1000,50,1000,55\n"
    ",a,2026-03-16,40000,16 Mar 2026,19990,1000,19990,1170\n"
)
FADED = ",a,2026-03-23,,,40000,2100,40000,2050\n"
RETRACT = "retract,a,2026-03-24,,,,,,\n"
DATED = ("--evidence", "arms", "--field", "time=day")
ESTIMATES = "id,day,estimate,standard_error,n\na,1,0.5,1.0,2000\na,2,-1.5,0.25,32000\n"


@pytest.fixture
def replay(tmp_path):
    def replay(text, *flags):
        (tmp_path / "f").write_text(text)
        return run("replay", tmp_path / "f", *flags)

    return replay


def figures(result):
    lines = (line.split() for line in result.stderr.splitlines() if line.startswith("  "))
    return {" ".join(words[:-1]): words[-1] for words in lines}


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_fields_of_a_look_that_mean_something_else_can_be_turned_off(replay, kind):
    def text(frame):
        return frame.to_csv(index=False) if kind == "csv" else frame.to_json(None, **as_lines)

    as_lines = {"orient": "records", "lines": True}
    plain = pd.read_csv(io.StringIO(SHORT)).drop(columns=["type", "planned", "ends"])
    words = dict.fromkeys(("planned", "ends", "share", "side", "better", "final"), "soon")
    others = words | {"estimate": 1.5, "standard_error": 0.5, "n": 7}
    flags = [word for name in others for word in ("--field", f"{name}=none")]
    result = replay(text(plain.assign(**others)), *DATED, *flags)
    assert result.exit_code == 0, result.stderr
    assert [answer["type"] for answer in answers(result)] == ["threshold", "progress"]
    assert answers(result) == answers(replay(text(plain), *DATED))


@pytest.mark.parametrize(("better", "verdict"), [("high", "win"), ("low", "harm")])
def test_a_test_ends_on_its_date(replay, better, verdict):
    result = replay(SHORT, *DATED, "--better", better, "--format", "csv")
    row = table(result)[-1]
    assert float(row["p_value"]) == pytest.approx(0.000109363, rel=1e-5)
    assert (row["verdict"], row["n"], float(row["baseline"])) == (verdict, "39980", 1000 / 19990)
    assert figures(result)[f"{verdict.title()}s"] == "1"
    frames = [
        pd.read_csv(io.StringIO(SHORT), parse_dates=["day", "ends"]),
        pl.read_csv(io.StringIO(SHORT.replace("16 Mar 2026", "2026-03-16")), try_parse_dates=True),
    ]
    for frame in frames:
        decided = streamfdr.decide(frame, evidence="arms", better=better, fields={"time": "day"})
        assert list(decided["verdict"]) == ["", verdict]
        assert decided["n"][1] == 39980


def test_ends_needs_the_looks_dates(replay):
    result = replay(SHORT, "--evidence", "arms")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "--field time=NAME" in result.stderr


def test_only_two_accounts_promise_anything_for_the_wins(replay):
    assert "also covers the wins alone" in replay(SHORT, *DATED).stderr
    said = replay(SHORT, *DATED, "--procedure", "steady-async").stderr
    assert "also covers" not in said
    assert "Among the wins alone" in said


def test_an_update_is_no_test_and_a_turned_sign_is_told(replay):
    result = replay(SHORT + FADED, *DATED, "--format", "csv")
    row = table(result)[-1]
    assert [row[x] for x in ("outcome", "reason", "threshold", "discovery", "n")] == [
        *("update", "turned", "0.0", "", "80000")
    ]
    assert (figures(result)["Tests"], figures(result)["Wins"]) == ("1", "1")
    assert "other sign" in result.stderr
    back = ",a,2026-03-24,,,50000,2500,50000,2600\n"
    assert "other sign" not in replay(SHORT + FADED + back, *DATED).stderr


def test_a_retracted_test_is_no_discovery(replay, monkeypatch):
    monkeypatch.setattr(records, "CHUNK_ROWS", 1)
    result = replay(SHORT + FADED + RETRACT * 2, *DATED, "--format", "csv")
    rows = table(result)
    assert [x["outcome"] for x in rows[1:]] == ["decision", "update", "retracted", "duplicate"]
    assert [rows[1][x] for x in ("discovery", "verdict", "reason")] == ["false", "", "retracted"]
    assert [figures(result).get(x) for x in ("Discoveries", "Wins", "Retracted")] == [
        "0",
        None,
        "1",
    ]
    assert "other sign" not in result.stderr

    text = "type,id,p_value,why\n,a,1e-9,\n,b,1e-9,\n,c,0.5,\nretract,a,,bots\nretract,c,,\n"
    result = replay(text, "--field", "note=why")
    assert (figures(result)["Discoveries"], answers(result)[3]["note"]) == ("1", "bots")
    with pytest.warns(UserWarning, match="Retracted discoveries"):
        decided = streamfdr.decide(pd.read_csv(io.StringIO(text)))
    assert list(decided[decided["discovery"]]["id"]) == ["b"]


def test_estimates_stand_in_for_arms(replay):
    row = table(replay(ESTIMATES, *DATED, "--format", "csv"))[-1]
    assert [row[x] for x in ("verdict", "effect", "n", "baseline")] == ["harm", "-1.5", "32000", ""]
    frame = pd.read_csv(io.StringIO(ESTIMATES))
    assert list(streamfdr.decide(frame, evidence="arms")["n"]) == [2000, 32000]
    # The policy names the columns of arms, which this file does not have.
    arms = ["--field", "control.n=n_a", "--field", "treatment.n=n_b", "--field", "estimate=lift"]
    for text in ESTIMATES, frame.to_json(orient="records", lines=True):
        result = replay(text.replace("estimate", "lift"), *DATED, *arms)
        assert answers(result)[-1]["verdict"] == "harm"
    named = ["--field", "standard_error=var"]
    assert (
        "square root" in replay(ESTIMATES.replace("standard_error", "var"), *DATED, *named).stderr
    )


def test_estimates_of_variants_that_share_an_id(replay):
    others = "a,1,0.1,1.0,2011\na,2,0.2,0.25,32090\n"
    assert "own id" in replay(ESTIMATES + others, *DATED).stderr


def recipe(word):
    [block] = [x for x in blocks("how-to/ab-tests.md") if word in x.text and x.kind == "python"]
    return block.text


def test_the_manuals_recipe_pairs_upworthys_arms(tmp_path, monkeypatch):
    arms = pd.read_csv(data_file("upworthy_counts.csv"), nrows=5000)
    monkeypatch.chdir(tmp_path)
    arms.to_csv("arms.csv", index=False)
    exec(recipe("KEYS"), {})
    flags = [
        "--evidence",
        "arms",
        "--fixed-size",
        "--field",
        "id=test,arm",
        "--field",
        "batch=test",
    ]
    result = run("replay", "pairs.csv", *flags, "--format", "csv")
    assert (result.exit_code, "Warning" in result.stderr) == (0, False)
    rates = {(x.test, x.arm): x.successes / x.n for x in arms.itertuples()}
    effects = {(x["test"], int(x["arm"])): float(x["effect"] or 0) for x in table(result)}
    expected = {(test, arm): x - rates[test, 0] for (test, arm), x in rates.items() if arm}
    small = {(x.test, x.arm) for x in arms.itertuples() if x.n < 100}  # these give no effect
    expected |= {(test, arm): 0 for test, arm in expected if small & {(test, arm), (test, 0)}}
    assert effects == pytest.approx(expected)


def test_the_manuals_error_of_a_ratio_is_right():
    exec(recipe("def ratio"), names := {})
    rng = np.random.default_rng(1)
    orders = rng.poisson(0.5, (2000, 500))
    revenue = orders * rng.gamma(4, 15, orders.shape)
    values, variances = np.transpose(list(map(names["ratio"], revenue, orders)))
    assert variances.mean() == pytest.approx(values.var(), rel=0.1)


def test_looks_in_batches_are_decided_from_a_pipe_as_from_a_file(replay):
    text = (
        "id,batch,control.n,control.successes,treatment.n,treatment.successes\n"
        "a,x,1000,50,1000,55\n"
        "a,x,20000,1000,20000,1400\n"
    )
    piped = answers(run("replay", "-", "--evidence", "arms", stdin=text))
    assert [answer["type"] for answer in piped] == ["threshold", "decision"]
    assert piped[1]["discovery"]
    assert piped == answers(replay(text, "--evidence", "arms"))


@pytest.mark.parametrize(
    ("win", "warning"), [(8, "can still find wins, but only an"), (0, "almost no power left")]
)
def test_a_stream_that_keeps_finding_wins_is_not_said_to_have_no_power(win, warning):
    rng = np.random.default_rng(0)
    z = rng.standard_normal(30_000) + win * (rng.random(30_000) < 0.1)
    tests = {"type": "test", "id": range(len(z)), "estimate": z, "standard_error": 1.0, "n": 1000}
    with pytest.warns(UserWarning, match=warning):
        streamfdr.decide(pd.DataFrame(tests), evidence="arms")
