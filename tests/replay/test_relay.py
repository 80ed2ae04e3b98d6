"""Files and frames under the default rule: batches, weights, lags and every kind of event."""

import io
import json

import pandas as pd
import pytest

import streamfdr
from streamfdr.files import records
from tests.data import data_file
from tests.replay.running import answers, p_values, run, table


def replay(data, *flags):
    return run("replay", "-", *flags, stdin=data)


def thresholds(result):
    return {answer["id"]: answer["threshold"] for answer in answers(result)}


def interleaved():
    """Two teams use the same names for batches that overlap. Every fourth row has none."""
    return [
        {"id": f"t{i}", "p_value": p, "team": f"team{i % 7 % 2}"}
        | ({"batch": f"{i // 90}-{i % 3}"} if i % 4 else {})
        for i, p in enumerate(p_values(400))
    ]


@pytest.mark.parametrize("rows_at_once", [7, 4096])
@pytest.mark.parametrize("by_team", [False, True])
def test_a_batch_stays_open_until_its_last_row(tmp_path, monkeypatch, by_team, rows_at_once):
    monkeypatch.setattr(records, "CHUNK_ROWS", rows_at_once)
    tests, events = interleaved(), []
    last = {(x["team"] * by_team, x.get("batch")): x for x in tests}
    for test in tests:
        events.append(test | {"type": "test"})
        if "batch" in test and last[test["team"] * by_team, test["batch"]] is test:
            events.append({"type": "close_batch", "batch": test["batch"], "team": test["team"]})
    flags = ["--family", "field:team"] * by_team
    expected = replay("\n".join(map(json.dumps, events)), *flags)
    frame = pd.DataFrame(tests)
    frame.to_csv(tmp_path / "f", index=False)
    assert run("replay", tmp_path / "f", *flags).stdout == expected.stdout
    assert replay((tmp_path / "f").read_text(), *flags).stdout == expected.stdout
    decided = streamfdr.decide(frame, family="team" if by_team else "topic")
    assert list(decided["threshold"]) == list(thresholds(expected).values())
    unbatched = replay((tmp_path / "f").read_text(), *flags, "--field", "batch=none")
    assert len(thresholds(unbatched)) == 400
    assert thresholds(unbatched) != thresholds(expected)


def test_upworthy_gives_1910_discoveries_with_its_batches_and_1938_without():
    def discoveries(*flags):
        result = run("replay", data_file("upworthy.csv"), *flags)
        assert "Warning" not in result.stderr
        return result.stdout.count('"discovery":true')

    assert (discoveries(), discoveries("--field", "batch=none")) == (1910, 1938)


@pytest.mark.parametrize("name", ["weight", "batch", "lag"])
def test_the_summary_says_that_a_column_was_used_and_how_to_turn_it_off(name):
    data = f"p,{name.title()}\n0.5,2\n"
    said = replay(data).stderr
    assert f"Column {name.title()!r} was used as each test's {name}" in said
    assert f"--field {name}=none" in said
    off = replay(data, "--field", f"{name}=none", "--field", "id=none")
    assert off.stdout == replay("p\n0.5\n").stdout
    assert "was used" not in off.stderr + replay(data, "--procedure", "lond").stderr


MIXED = """type,id,p,weight,batch
test,first,0.001,,\nstart,a,,,\ntest,heavy,0.0001,2,b\ntest,null,0.5,,\nresult,a,0.002,,
close_batch,,,,b\ntest,last,0.01,,\nstart,dropped,,,\ncancel,dropped,,,\nstart,open,,,
"""


def test_every_kind_of_event_has_its_row_in_a_file_a_frame_and_the_report(tmp_path):
    result = replay(MIXED, "--param", "lag=1", "--format", "csv", "--report", tmp_path / "page")
    rows = table(result)
    assert [row["outcome"] for row in rows] == [
        *("decision", "threshold", "decision", "decision", "decision"),
        *("skipped", "decision", "threshold", "cancelled", "threshold"),
    ]
    assert float(rows[6]["threshold"]) == 0.023649060015437953
    assert (result.exit_code, "Warning" in result.stderr) == (0, False)
    for text in (result.stderr, (tmp_path / "page").read_text()):
        assert "4 of 7 tests hold up so far." in text
    decided = streamfdr.decide(pd.read_csv(io.StringIO(MIXED)), params={"lag": 1})
    assert list(decided["outcome"]) == [row["outcome"] for row in rows]
    assert decided["threshold"][6] == 0.023649060015437953


def test_a_lag_that_comes_too_late_has_its_reason_and_a_warning(tmp_path):
    data = "p,lag\n" + "".join(f"{p},0\n" for p in p_values(100)) + "1e-9,100\n"
    result = replay(data, "--format", "csv", "--report", tmp_path / "page")
    *others, last = table(result)
    assert (last["threshold"], last["discovery"], last["reason"]) == ("0.0", "false", "lag")
    assert {row["reason"] for row in others} == {""}
    for text in (result.stderr, (tmp_path / "page").read_text()):
        assert "1 test had a lag that" in text
    with pytest.warns(UserWarning, match="1 test had a lag that"):
        assert streamfdr.decide(pd.read_csv(io.StringIO(data)))["reason"].iloc[-1] == "lag"


def test_a_batch_of_tests_with_starts_and_ends_closes_after_its_last_end():
    spans = "id,began,ended,p,batch\na,1,2,1e-9,x\nb,3,5,0.5,x\nc,4,8,0.5,\nd,6,7,0.5,\n"
    events = (
        "type,id,p,batch\nstart,a,,x\nresult,a,1e-9,\nstart,b,,x\nstart,c,,\nresult,b,0.5,\n"
        "close_batch,,,x\nstart,d,,\nresult,d,0.5,\nresult,c,0.5,\n"
    )
    result = replay(spans, "--field", "start=began", "--field", "end=ended", "--param", "lag=0")
    timed = answers(result)
    assert [answer.pop("time") for answer in timed] == list(range(1000, 9000, 1000))
    assert timed == answers(replay(events, "--param", "lag=0"))
    assert thresholds(result)["d"] > thresholds(result)["c"]


@pytest.mark.parametrize(
    ("data", "rule", "compared", "left_out"),
    [
        ("p\n1e-9\n0.5\n", "relay", "lord++", "lord-async"),
        ("type,id,p\nstart,a,\nresult,a,1e-9\n", "relay", "lord-async", "lord++"),
        ("p,batch\n1e-9,a\n0.5,a\n", "relay", "uncorrected", "lord"),
        ("p\n1e-9\n0.5\n", "lond", "relay", "lord-async"),
    ],
)
def test_the_report_compares_the_rules_that_fit_the_file(tmp_path, data, rule, compared, left_out):
    replay(data, "--procedure", rule, "--report", tmp_path / "page")
    page = (tmp_path / "page").read_text().partition("What other rules would have found")[2]
    assert compared in page
    assert left_out not in page
