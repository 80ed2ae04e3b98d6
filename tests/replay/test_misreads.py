"""Files that invite a reader to test the wrong number. `misread/cases.json` has their outcomes."""

import json
import random
from pathlib import Path

import pytest

from tests.data import data_file
from tests.replay.running import answers, config, p_values, replay, run, table

FOLDER = Path(__file__).parent / "misread"
CASES = json.loads((FOLDER / "cases.json").read_text())


def values(result):
    return [answer["p_value"] for answer in answers(result)]


@pytest.mark.parametrize("name", CASES)
def test_the_file_is_read_rightly_or_its_fault_is_named(name):
    case = CASES[name]
    result = run("replay", FOLDER / name, "--procedure", "saffron", *case.get("args", []))
    assert result.exit_code == case["exit"]
    assert case.get("says", "") in result.stderr
    assert ("Warning" in result.stderr) == case.get("warns", False)
    if "values" in case:
        assert values(result) == case["values"]


@pytest.mark.parametrize(
    "text",
    [
        "     diff  adj p\nx  0.2000 0.4100\ny  0.3000 0.0100\n",
        "when                 r2    p      effect size\n2026-03-01 10:00:00  0.31  0.420  1.2\n",
        "    diff    upr  p adj\nx 0.2000 0.0004      1\n",
    ],
    ids=["adj p", "aligned on the left", "a narrow cell"],
)
def test_a_printed_table_whose_words_and_columns_disagree_is_refused(text):
    assert "has a space in it" in replay(text).stderr


@pytest.mark.parametrize(
    "text",
    [
        "    metric    r2  p_value\n0   clicks  3.12     0.41\n1  revenue  7.81     0.01\n",
        "id          r2    p\nclicks      0.12  0.41\nrevenue     0.81  0.01\n",
        "chr  pos  p\n1  123456789  0.41\n1  123456790  0.01\n",
        "identifier p q\na 0.410000 0.22\nb 0.010000 0.22\n",
        'id,note,p\na,"x, y\nz, w",0.41\nb,,0.01\n',
        "r2 p n\n0.3 0.41 5\n# p from now\n0.3 0.01 5\n",
        "r2,p,n\n# p, from, permutation\n0.3,0.41,5\n0.3,0.01,5\n",
        "team   pval   id\nweb-a   0.41   a\nweb-b   0.01   b\n",
        "team   pval   the_id\nlong_name   0.41   a\nlong_name   0.01   b\n",
        "id,p,\na,0.41\nb,0.01\n",
        "id,p,note\na,0.41,late\nb,0.01\n",
        "id,p,n\na,0.41,500\nb,0.01\n",
        "id,p,unused\na,0.41,\nb,0.01\n",
        "id or p\na 0.5 0.41\nb Inf 0.01\n",
    ],
)
def test_a_file_that_only_resembles_those_is_read(text):
    result = replay(text)
    assert values(result) == [0.41, 0.01]
    assert "Warning" not in result.stderr


def test_a_name_that_may_have_a_space_is_refused_where_nothing_is_aligned():
    result = replay("upr p adj\nb-a 0.0004 0.41\n")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "'p adj' could be one name or two" in result.stderr


@pytest.mark.parametrize(
    "text",
    [
        "id,p,effect\na,0.41,0.2\nb,0.00001\nc,0.01,0.3\n",
        "id\tr2\tp\tnote\na\t0.2\t0.41\tx\nb\t\t0.00001\t0.6\t\nc\t0.3\t0.01\ty\n",
        "id effect p se\na 0.2 0.41 0.1\nmy test 0.00001 0.6\nc 0.3 0.01 0.1\n",
        "id p se r2 note\na 0.41 0.1 0.2 x\nb 0.00001 0.3 very good\nc 0.01 0.1 0.2 y\n",
    ],
    ids=["a cell too few", "a stray tab", "a space before the gap", "a space after the gap"],
)
def test_a_row_whose_cells_may_have_moved_is_not_tested(text):
    result = replay(text)
    assert (result.exit_code, values(result)) == (1, [0.41, 0.01])
    assert "line 3" in result.stderr


@pytest.mark.parametrize(
    "text",
    [
        "id p\n1.1 0.41\n1.2 0.2\nA1 0.01\n",
        "p id batch\n0.41 a 2026.1\n0.2 b 2026.2\n0.01 c pilot\n",
    ],
)
def test_names_may_mix_fractions_and_words_between_spaces(text):
    result = replay(text, procedure="relay")
    assert (result.exit_code, values(result)) == (0, [0.41, 0.2, 0.01])


def test_a_space_in_a_name_does_not_make_up_for_unnamed_row_labels():
    result = replay("se\tp\tq value\n0\t0.84\t0.06\t0.44\n1\t0.77\t0.7\t0.45\n")
    assert "more cells than this header" in result.stderr


@pytest.mark.parametrize("text", ["p,id\n########,a\n0.5,b\n", "p\n########\n0.5\n"])
def test_a_value_too_wide_for_its_cell_is_no_comment(text):
    result = replay(text)
    assert result.exit_code == 1
    assert "line 2" in result.stderr


@pytest.mark.parametrize("cut", ["0", "0.", "0.00"])
def test_a_last_column_that_is_cut_short_is_not_zero(cut):
    result = replay(f"id,p\na,0.5\nb,{cut}")
    assert values(result) == [0.5]
    assert "cut short" in result.stderr


@pytest.mark.parametrize("name", ["LOG10P", "-log10(p)", "neg_log10_p_value", "mlogp", "LP"])
def test_a_logarithm_is_not_tested(name):
    assert replay(f"{name}\n0.3\n", "--field", f"p_value={name}").exit_code == 2
    assert "like a logarithm" in replay(f"{name}\n0.3\n").stderr


@pytest.mark.parametrize("zone", [" UTC", " +0000", " -08:00", " Z"])
def test_a_warehouses_times_are_read_in_a_table(zone):
    assert replay(f"p,at\n0.5,2026-03-01 10:00:00.000{zone}\n", "--field", "time=at").exit_code == 0


def test_an_id_that_r_quoted_is_no_placeholder():
    assert [x["id"] for x in answers(replay('"id","p"\n"NA",0.5\nNA,0.5\n'))] == ["NA", None]


@pytest.mark.parametrize("name", ["lift", "unheard_of"])
def test_a_file_sorted_by_any_result_is_refused_or_warned_of(name):
    rng = random.Random(1)
    rows = [(rng.choice([-1, 1]) * (2 - p + rng.random() * 2), p) for p in p_values(400)]

    def said(rows):
        return replay(f"{name},p\n" + "".join(f"{x},{p}\n" for x, p in rows)).stderr

    assert f"sorted by '{name}'" in said(sorted(rows))
    assert f"sorted by '{name}'" in said(sorted(rows, key=lambda row: abs(row[0])))
    assert "sorted" not in said(rows)


def test_a_file_sorted_by_its_times_is_not_warned_of():
    rows = "".join(f"{(1 + day) ** 0.5},{p}\n" for day, p in enumerate(p_values(400)))
    assert "sorted" not in replay(f"days,p\n{rows}").stderr


@pytest.mark.parametrize("name", ["airway", "bottomly", "upworthy", "asos", "impc_male"])
def test_public_data_are_not_called_sorted(name):
    assert "sorted by" not in run("replay", data_file(f"{name}.csv")).stderr


def test_a_table_without_ids_says_that_repeats_go_unchecked():
    assert "There are no ids" in replay("name,p\na,0.5\n").stderr
    assert "no ids" not in replay("name,p\na,0.5\n", "--field", "id=name").stderr
    assert "no ids" not in replay("name,p\na,0.5\n", "--field", "id=none").stderr


def test_passthrough_keeps_the_numbers_that_are_named(tmp_path):
    policy = {"procedure": "saffron", "passthrough": ["effect", "n", "code"]}
    text = "p;effect;n;code\n0,5;-0,02;12;007\n0,5;NA;few;1\n"
    flags = "-c", config(tmp_path, policy)
    assert answers(replay(text, *flags, procedure=None))[0]["data"]["effect"] == "-0,02"
    result = replay(text, *flags, "--numbers", "effect,n", procedure=None)
    assert b'"data":{"effect":-0.02,"n":12,"code":"007"}' in result.stdout_bytes
    assert answers(result)[1]["data"] == {"n": "few", "code": "1"}
    assert "Did you mean 'effect'?" in replay(text, "--numbers", "efect").stderr


def test_an_unusable_row_keeps_its_cells_in_csv_output():
    rows = table(replay("id,p\na,0.5,x\nb,0.5\nc,0.5\n", "--format", "csv"))
    assert (rows[0]["id"], rows[0]["p"], rows[0]["outcome"]) == ("a", "0.5,x", "dead_letter")


def test_a_header_with_an_unclosed_quote_is_refused_with_its_line():
    result = replay('"id\n"\t"team"\t"p_\t""\n"a"\t"x"\t"0.5"\t""\n"b"c\t"x"\t"0.2"\t""\n')
    assert result.exit_code == 2
    assert "line 2: a quote opens here" in result.stderr
