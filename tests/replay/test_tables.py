"""One table gives the same decisions as CSV, Parquet, a workbook and both kinds of frame."""

import gc
import io
import json
import math
import re
import sys
from datetime import UTC, datetime
from decimal import Decimal
from statistics import NormalDist

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamfdr
from streamfdr.config.settings import Fields
from streamfdr.errors import InputError
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.event_file import EventFile
from tests.data import data_file
from tests.replay.running import answers, config, p_values, replay, run, screen, table

KINDS = [pd.DataFrame, pl.DataFrame]
SPANS = """id,began,ended,p
late,2026-01-05,2026-01-06,0.3
long,2026-01-01,2026-01-09,0.0001
short,2026-01-02,2026-01-05,0.0001
running,2026-01-07,,0.001
dropped,2026-01-03,2026-01-04,
"""
AS_EVENTS = """type,id,p
start,long,\nstart,short,\nstart,dropped,\ncancel,dropped,\nstart,late,
result,short,0.0001\nresult,late,0.3\nstart,running,\nresult,long,0.0001
"""
SPAN_FIELDS = {"start": "began", "end": "ended"}
SPAN_FLAGS = "--field", "start=began", "--field", "end=ended"


def timeless(result):
    assert '"time":1767225600000' in result.stdout
    return re.sub(r',"time":\d+', "", result.stdout)


def frame_of(text):
    return pd.read_csv(io.StringIO(text), dtype={"batch": str})


def decisions(rows):
    """From the rows of `--format csv`, or of a frame."""
    rows = rows.to_dicts() if isinstance(rows, pl.DataFrame) else rows
    rows = rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows
    return [
        (x["outcome"], repr(float(x["threshold"] or "nan")), x["discovery"] in (True, "true"))
        for x in rows
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", ["generated", "asos"])
@pytest.mark.parametrize(
    ("procedure", "by_team"), [("steady", False), ("saffron-minibatch", True), ("bh", False)]
)
def test_every_form_of_a_table_gives_the_same_decisions(tmp_path, source, procedure, by_team):
    text = data_file("asos.csv").read_text() if source == "asos" else screen(300)
    frame = frame_of(text.replace("team,", "family,", 1))
    frame["p_value"] = frame["p_value"].map(lambda p: float(f"{p:.15g}"))  # a workbook's digits
    frame.to_csv(tmp_path / "csv", index=False)
    frame.to_parquet(tmp_path / "parquet", row_group_size=100)
    frame.to_excel(tmp_path / "book.xlsx", index=False, startrow=2, startcol=1)
    flags = "--procedure", procedure, *["--family", "field:family"] * by_team
    expected = run("replay", tmp_path / "csv", *flags).stdout
    assert '"discovery":true' in expected
    assert run("replay", tmp_path / "parquet", *flags).stdout == expected
    assert run("replay", tmp_path / "book.xlsx", *flags).stdout == expected
    rows = decisions(table(run("replay", tmp_path / "csv", *flags, "--format", "csv")))
    for given in (frame, pl.read_parquet(tmp_path / "parquet")):
        decided = streamfdr.decide(given, procedure, family="family" if by_team else "topic")
        assert type(decided) is type(given)
        assert decisions(decided) == rows


def test_parquet_keeps_its_numbers_times_and_nested_columns(tmp_path):
    columns = {"id": [7], "stats": [{"p": Decimal("0.25")}], "lift": [-0.02], "code": ["007"]}
    columns["user"] = [2**62 + 1]
    frame = pl.DataFrame(columns | {"at": [datetime(2026, 3, 1, tzinfo=UTC)]})
    frame.with_columns(pl.col("at").dt.cast_time_unit("ns")).write_parquet(tmp_path / "f")
    fields = {"p_value": "stats.p", "time": "at"}
    policy = {"procedure": "saffron", "fields": fields, "passthrough": ["lift", "code", "user"]}
    [answer] = answers(run("replay", tmp_path / "f", "-c", config(tmp_path, policy)))
    assert (answer["id"], answer["p_value"]) == ("7", 0.25)
    assert answer["data"] == {"lift": -0.02, "code": "007", "user": 2**62 + 1}


def test_a_workbooks_totals_are_no_test_wherever_its_table_begins(tmp_path):
    frame = pd.DataFrame({"id": ["a", "Average"], "p": [0.1, 0.1]})
    frame.to_excel(tmp_path / "f.xlsx", index=False, startrow=3, startcol=2)
    assert (
        "line 6: malformed: This looks like a row of" in run("replay", tmp_path / "f.xlsx").stderr
    )


def test_a_workbooks_sheet_is_never_guessed(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["read me"]}).to_excel(book, sheet_name="About")
        pd.DataFrame({"p": [0.1, "x"]}).to_excel(book, sheet_name="March", index=False)
    assert "sheet 'March', line 3: invalid_value" in run("replay", path).stderr
    with pd.ExcelWriter(path, mode="a") as book:
        pd.DataFrame({"p": [0.2]}).to_excel(book, sheet_name="April", index=False)
    assert "Pick one of 'March', 'April' with --sheet" in run("replay", path).stderr
    assert answers(run("replay", path, "--sheet", "April"))[0]["p_value"] == 0.2
    assert "no sheet 'May'" in run("replay", path, "--sheet", "May").stderr


@pytest.mark.parametrize(
    ("start", "module"), [(b"PAR1\x15", "pyarrow.parquet"), (b"PK\x03\x04", "python_calamine")]
)
def test_a_damaged_file_and_a_missing_extra_are_named(tmp_path, monkeypatch, start, module):
    (tmp_path / "f").write_bytes(start + bytes(100))
    assert "save it again" in run("replay", tmp_path / "f").stderr
    monkeypatch.setitem(sys.modules, module, None)
    result = run("replay", tmp_path / "f")
    assert result.exit_code == 2
    assert "pip install 'streamfdr[tables]'" in result.stderr


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_starts_and_ends_become_events_in_the_order_of_their_times(form):
    text = SPANS if form == "csv" else frame_of(SPANS).to_json(orient="records", lines=True)
    result = replay(text, *SPAN_FLAGS, procedure="saffron-async")
    assert timeless(result) == replay(AS_EVENTS, procedure="saffron-async").stdout
    assert "Warning" not in result.stderr


@pytest.mark.parametrize("kind", KINDS)
def test_a_test_with_a_start_and_an_end_keeps_its_one_row(kind):
    rows = table(replay(SPANS, *SPAN_FLAGS, "--format", "csv", procedure="saffron-async"))
    assert [row["id"] for row in rows] == ["late", "long", "short", "running", "dropped"]
    assert [row["outcome"] for row in rows] == [*["decision"] * 3, "open", "cancelled"]
    dated = pd.read_csv(io.StringIO(SPANS), parse_dates=["began", "ended"]).drop(columns="id")
    decided = streamfdr.decide(kind(dated), "saffron-async", fields=SPAN_FIELDS)
    assert decisions(decided) == decisions(rows)


def test_a_test_expires_by_its_start_and_end():
    with pytest.warns(UserWarning) as caught:
        given = frame_of(SPANS)
        decided = streamfdr.decide(given, "lord-async", fields=SPAN_FIELDS, expire_after="4d")
    assert decided["outcome"].tolist()[:3] == ["decision", "expired", "decision"]
    assert "expired" in str(caught[0].message)


@pytest.mark.parametrize(
    ("times", "says"),
    [
        (",2026-01-02", "`began` is null"),
        ("01/02/2026,", "ISO"),
        ("2026-01-02,2026-01-01", "before"),
    ],
)
def test_a_row_with_impossible_times_starts_nothing(times, says):
    result = replay(f"{SPANS}bad,{times},0.5\n", *SPAN_FLAGS, procedure="saffron-async")
    assert result.stdout.count('"type"') == 9
    assert "line 7" in result.stderr
    assert says in result.stderr


@pytest.mark.parametrize("form", ["%Y/%m/%d", "%d.%m.%Y %H:%M", "%d %b %Y", '"%B %d, %Y"'])
def test_a_date_may_be_spelt_in_any_way_that_leaves_no_doubt(form):
    text = re.sub(r"2026-..-..", lambda x: datetime.fromisoformat(x[0]).strftime(form), SPANS)
    result = replay(text, *SPAN_FLAGS, procedure="saffron-async")
    assert timeless(result) == replay(AS_EVENTS, procedure="saffron-async").stdout


def test_starts_and_ends_need_each_other_and_an_async_rule():
    assert "Use saffron-async" in replay(SPANS, *SPAN_FLAGS).stderr
    assert "go together" in replay(SPANS, *SPAN_FLAGS[:2], procedure="saffron-async").stderr


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_of_looks_is_decided_as_its_events_are(kind):
    sizes = [1000, 10_000, 100_000, 200_000]
    columns = {"id": ["a"] * 4, "n0": sizes, "n1": sizes}
    columns |= {"s0": [n // 20 for n in sizes], "s1": [n * 6 // 100 for n in sizes]}
    fields = {
        "control": {"n": "n0", "successes": "s0"},
        "treatment": {"n": "n1", "successes": "s1"},
    }
    decided = streamfdr.decide(kind(columns), evidence="arms", fields=fields)
    assert list(decided["outcome"]) == ["threshold", "progress", "decision", "update"]
    events = (
        {"id": "a", "control": {"n": n, "successes": s0}, "treatment": {"n": n, "successes": s1}}
        for n, s0, s1 in zip(sizes, columns["s0"], columns["s1"], strict=True)
    )
    last = answers(replay("\n".join(map(json.dumps, events)), "--evidence=arms", procedure=None))[2]
    for name in ("p_value", "threshold", "discovery", "effect", "low", "high"):
        assert decided[name][2] == last[name]


@pytest.mark.parametrize("kind", KINDS)
def test_a_frames_bad_rows_are_marked_and_warned_of(kind):
    given = kind({"id": [1.0, None, 3.0, 3.0], "p": [float("nan"), 0.0001, 0.5, 0.6]})
    with pytest.warns(UserWarning, match="2 of 4 rows were not tested"):
        decided = streamfdr.decide(given, "saffron")
    assert list(decided["reason"]) == ["missing_value", "", "", "conflicting_id"]
    assert list(decided["discovery"]) == [False, True, False, False]


def test_a_frame_keeps_its_index_and_its_own_columns():
    given = pd.DataFrame({"p": [0.0001, 0.0001, 0.5], "outcome": list("xyz")}, index=list("bba"))
    with pytest.warns(UserWarning, match="repeat an id"):
        decided = streamfdr.decide(given, "saffron", lambda_=0.25)
    assert list(given.columns) == ["p", "outcome"]
    assert decided.index.tolist() == list("bba")
    assert decided["outcome_input"].tolist() == list("xyz")
    assert decided["outcome"].tolist() == ["decision", "duplicate", "decision"]
    first = streamfdr.procedure("saffron", lambda_=0.25).test(0.0001)
    assert decided["threshold"].iloc[0] == first.threshold
    assert decided["wealth"].iloc[0] == first.wealth


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_frame_gains_the_columns(kind):
    assert "discovery" in streamfdr.decide(kind({"p": [0.5]})[:0], "saffron").columns


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ([0.1], "not a list"),
        (pl.LazyFrame({"p": [0.1]}), "Collect"),
        (pd.DataFrame({"score": [0.1]}), 'fields={"p_value": "NAME"}'),
        (pd.DataFrame([[0.1, 0.2]], columns=["p", "p"]), "cannot be read"),
    ],
)
def test_what_is_no_table_of_tests_is_refused(given, says):
    with pytest.raises(streamfdr.StreamfdrError, match=says):
        streamfdr.decide(given, "saffron")


def test_parquet_reads_an_unused_column_only_to_print_it(tmp_path, monkeypatch):
    frame = pl.DataFrame({"s": [{"p": 0.4, "note": "x"}], "text": ["long"], "n": [1]})
    frame.write_parquet(tmp_path / "f")
    read, batches = set(), pq.ParquetFile.iter_batches

    def watched(*given, **settings):
        for batch in batches(*given, **settings):
            read.update(pa.table(batch).flatten().column_names)
            yield batch

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", watched)
    command = "replay", tmp_path / "f", "--field", "p_value=s.p"
    assert "Unused columns: 's.note', 'text', 'n'" in run(*command).stderr
    assert read == {"s.p"}
    assert table(run(*command, "--format", "csv"))[0]["text"] == "long"


def test_long_cells_in_parquet_make_short_chunks(tmp_path):
    pl.DataFrame({"p": p_values(200), "text": ["x" * 150_000] * 200}).write_parquet(tmp_path / "f")
    with EventFile(str(tmp_path / "f"), RequiredColumns.by_any_rule(Fields(), "topic")) as file:
        assert [len(chunk) for chunk in file.chunks()] == [64, 64, 64, 8]


@pytest.mark.parametrize("name", ["lift", "unheard_of"])
def test_parquet_that_is_sorted_by_an_unused_column_is_noticed(tmp_path, name):
    zs = sorted(NormalDist(0, 1.5).samples(400, seed=1))
    pl.DataFrame(
        {
            name: zs,
            "p": [math.erfc(abs(z) * (0.2 + p)) for z, p in zip(zs, p_values(400), strict=True)],
        }
    ).write_parquet(tmp_path / "f")
    pl.read_parquet(tmp_path / "f").write_csv(tmp_path / "g")
    said = [re.findall("sorted by .*", run("replay", tmp_path / x).stderr) for x in "fg"]
    assert said[0] == said[1]
    assert repr(name) in said[0][0]


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")])
def test_an_infinite_date_is_not_copied_as_a_real_one(tmp_path, kind):
    top = 2 ** (kind.bit_width - 1) - 1
    pq.write_table(pa.table({"p": [0.4, 0.1], "to": pa.array([top, -top], kind)}), tmp_path / "f")
    rows = table(run("replay", tmp_path / "f", "--format", "csv"))
    assert [row["to"] for row in rows] == ["(out of range)"] * 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_frames_structs_are_opened_to_any_depth(kind):
    given = kind({"result": [{"test": {"p": 0.4}}, {"test": {"p": 1e-9}}]})
    decided = streamfdr.decide(given, "saffron", fields={"p_value": "result.test.p"})
    assert list(decided["discovery"]) == [False, True]


@pytest.mark.parametrize(
    ("row", "meant"),
    [
        ("20,000;1,000;20,000;1,240", "20000;1000;20000;1240"),
        ("1.200.000;60.000;250.000;12.400", "1200000;60000;250000;12400"),
        ("250.000;12.0;150.000;7.0", "250;12;150;7"),
        ("250,000;12,0;150,000;7,0", "250;12;150;7"),
        ("250.000;120;150.000;75", None),
        ("250,000;120;150,000;75", None),
        ("20000;1.240;20000;1.000", None),
    ],
)
def test_counts_are_read_as_thousands_only_where_that_is_certain(row, meant):
    header = "control.n;control.successes;treatment.n;treatment.successes\n"
    result = replay(f"{header}{row}\n", "--evidence", "arms")
    if meant:
        assert answers(result) == answers(replay(f"{header}{meant}\n", "--evidence", "arms")) != []
    else:
        assert "could be thousands" in result.stderr


def test_a_stored_decimal_is_never_thousands():
    names = "control.n", "control.successes", "treatment.n", "treatment.successes"
    counts = dict(zip(names, [250, 10, 250, 90], strict=True))
    given = pd.DataFrame({name: [Decimal(f"{x}.000")] for name, x in counts.items()})
    assert streamfdr.decide(given, "saffron", evidence="arms")["discovery"][0]


def test_a_sorted_frame_is_refused_only_as_a_whole_and_the_collector_is_restored(monkeypatch):
    monkeypatch.setattr("streamfdr.replay.frames.LONGEST_STEP", 40)
    ps, before = np.random.default_rng(0).random(4000) ** 4, gc.get_threshold()
    ps[:40].sort()
    assert len(streamfdr.decide(pd.DataFrame({"p_value": ps}))) == len(ps)
    with pytest.raises(InputError, match="is sorted by") as refusal:
        streamfdr.decide(pd.DataFrame({"p_value": np.sort(ps)}))
    assert "Discard" not in str(refusal.value)
    assert gc.get_threshold() == before


def test_a_void_frame_is_refused_as_such_though_its_replay_would_stop():
    frame = pd.DataFrame({"p_value": np.linspace(0.001, 0.999, 99), "team": np.arange(99) % 3})
    with pytest.raises(InputError, match="is sorted by p_value"):
        streamfdr.decide(frame, family="team", limits={"families": 2})
