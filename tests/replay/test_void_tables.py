"""A table that is sorted by its results, or rounded to 0, is refused before any decision."""

import math

import numpy as np
import pandas as pd
import pytest

import streamfdr
from streamfdr.errors import InputError
from tests.replay.running import answers, p_values, replay, run

NULLS = np.random.default_rng(0).random(5000).tolist()
SORTED = {
    "nulls": sorted(NULLS),
    "short": sorted(p_values(10)),
    "falling": sorted(p_values(5000), reverse=True),
    "in groups": [p for seed in range(3) for p in sorted(p_values(100, seed))],
    "by padj": sorted(p_values(3000), key=lambda p: round(p, 1)),
    "by a signed score": sorted(NULLS[:200]) + sorted(NULLS[200:400], reverse=True),
    "discrete": [0.0123] * 10 + [0.25] * 30 + [1.0] * 500,
}


def column(values, name="p"):
    return f"{name}\n" + "".join(f"{x}\n" for x in values)


def refusals(folder, values):
    """What each way of deciding the values says, having decided none."""
    (folder / "f.csv").write_text(column(values))
    with pytest.raises(InputError) as error:
        streamfdr.decide(pd.DataFrame({"p": values}))
    yield str(error.value)
    for result in (
        run("replay", folder / "f.csv", "--format", "csv"),
        replay(column(values), procedure=None),
        run("demo", folder / "f.csv"),
    ):
        assert (result.exit_code, result.stdout) == (2, "")
        yield result.stderr


@pytest.mark.parametrize("name", SORTED)
def test_a_sorted_table_is_refused_unless_the_rule_ignores_order(tmp_path, name):
    values = SORTED[name]
    for said in refusals(tmp_path, values):
        assert "is sorted by p_value" in said
        assert "Restore the order" in said
        assert "`bh`" in said
    shuffled = np.random.default_rng(1).permutation(values)
    for result in (replay(column(values), procedure="bh"), replay(column(shuffled))):
        assert len(answers(result)) == len(values)
        assert "sorted by" not in result.stderr


@pytest.mark.parametrize("values", [sorted(NULLS[:9]), [0.001] + [0.5] * 500, [0.5] * 500])
def test_a_table_that_may_be_in_order_by_chance_is_decided(values):
    assert len(answers(replay(column(values)))) == len(values)


@pytest.mark.filterwarnings("ignore")
def test_short_tables_in_a_fair_order_are_not_refused():
    rng = np.random.default_rng(0)
    for size in list(range(2, 42)) * 3:
        assert len(streamfdr.decide(pd.DataFrame({"p": rng.random(size)}), "lond")) == size


def test_a_sorted_covariate_is_no_result():
    rows = (f"{(1 + row) ** 0.5},{p}" for row, p in enumerate(NULLS[:400]))
    assert replay(column(rows, "prior_score,p")).exit_code == 0


def test_a_batch_rule_takes_any_order_inside_a_batch_but_not_across_them():
    def exit_code(values, size):
        rows = (f"{p},{row // size}" for row, p in enumerate(values))
        return replay(column(rows, "p,batch"), procedure="batch-bh").exit_code

    assert exit_code(SORTED["nulls"], 5000) == exit_code(SORTED["in groups"], 100) == 0
    assert exit_code(SORTED["nulls"], 100) == 2


def test_results_are_judged_in_the_order_of_their_starts():
    tests = list(enumerate(NULLS[:100]))
    by_result = sorted(tests, key=lambda test: test[1])

    def exit_code(starts, results):
        rows = [f"start,{i}," for i, _ in starts] + [f"result,{i},{p}" for i, p in results]
        return replay(column(rows, "type,id,p"), procedure=None).exit_code

    assert exit_code(tests, by_result) == 0
    assert exit_code(by_result, tests) == 2


def test_a_fault_that_shows_late_stops_a_file_at_once_and_a_pipe_when_it_shows(tmp_path):
    (tmp_path / "f").write_text(data := column([round(p, 2) or 0.01 for p in NULLS] + [0, 0.5]))
    of_file, of_pipe = run("replay", tmp_path / "f"), replay(data)
    assert (of_file.exit_code, of_file.stdout) == (2, "")
    assert (of_pipe.exit_code, len(answers(of_pipe))) == (2, 4096)
    assert "Discard the decisions" in of_pipe.stderr


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("decimals", [0, 2, 3])
def test_p_values_rounded_to_zero_are_refused(tmp_path, decimals, kind):
    for said in refusals(tmp_path, np.round(NULLS, decimals).astype(kind)):
        assert "has rounded p-values" in said


@pytest.mark.parametrize("last", ["0.5", "null", '"x"'])
def test_p_values_in_quotes_are_checked_too(last):
    def said(values):
        return replay("".join(f'{{"p": "{p}"}}\n' for p in values) + f'{{"p": {last}}}').stderr

    assert "is sorted by p_value" in said(sorted(p / 3 for p in NULLS[:200]))
    assert "has rounded" in said(round(p, 2) for p in NULLS[:200])


def test_a_zero_is_seen_in_json_beside_a_value_that_is_no_number():
    lines = [f'{{"p": {p:.2f}}}' for p in NULLS[:30]] + ['{"p": 0}', '{"p": "x"}']
    assert "has rounded" in replay("\n".join(lines).replace("0.00", "0.01")).stderr


@pytest.mark.parametrize(
    "values",
    [
        [*NULLS[:100], 0],
        [*np.round(NULLS[:100], 2).clip(0.01), "1e-400"],
        np.round(NULLS[:100], 2).clip(0.01),
        [0, *np.round(NULLS[:18], 2)],
    ],
    ids=["among precise ones", "written as an underflow", "no zero", "too few to tell"],
)
def test_other_zeros_and_short_decimals_are_decided(values):
    assert len(answers(replay(column(values)))) == len(values)


@pytest.mark.parametrize("cut_off", [0.01, 0.05, 0.1])
def test_a_table_of_only_the_significant_tests_is_refused(tmp_path, cut_off):
    kept = [p for p in p_values(2000) if p < cut_off]
    (tmp_path / "f.csv").write_text(column(kept))
    result = run("replay", tmp_path / "f.csv")
    assert (result.exit_code, result.stdout) == (2, "")
    assert f"none is above {cut_off}." in result.stderr
    with pytest.raises(InputError, match="only the significant tests"):
        streamfdr.decide(pd.DataFrame({"p": kept}))
    assert len(answers(replay(column([*kept, 1])))) == len(kept) + 1


def test_a_table_in_which_every_effect_is_real_is_decided():
    z = np.random.default_rng(1).normal(6, 1, 300)
    values = [math.erfc(x / 2**0.5) for x in z]
    assert max(values) < 0.01
    assert len(answers(replay(column(values)))) == 300


def test_tests_that_started_may_report_only_once_they_are_significant():
    rows = [f"start,{i}," for i in range(300)] + [f"result,{i},{NULLS[i] / 20}" for i in range(40)]
    assert replay("\n".join(["type,id,p_value", *rows, ""]), procedure=None).exit_code == 0
    assert "seems to hold only" not in replay("\n".join(["type,id,p_value", *rows[300:]])).stderr
