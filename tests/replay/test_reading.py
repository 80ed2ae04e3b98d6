"""Files as people save them give the clean file's tests, or a message that names the cause."""

import bz2
import gzip
import json
import lzma

import pytest
from confluent_kafka import murmur2

from tests.replay import fuzz
from tests.replay.running import answers, replay, run, table

CLEAN = "id,p_value\ngröße,0.000015\n058875,0.5\n"
TESTS = [("größe", 1.5e-5), ("058875", 0.5)]
LINES = '{"id":"größe","p_value":0.000015}\n{"id":"058875","p_value":0.5}\n'

FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{packer.__name__: packer.compress(CLEAN.encode()) for packer in (gzip, bz2, lzma)},
    "bzip2 -1": bz2.compress(CLEAN.encode(), 1),
    "mixed line ends": "id,p_value\r\ngröße,0.000015\r058875,0.5",
    "decimal commas": "id;p_value\ngröße;1,5E-05\n058875;0,5\n",
    "quoted decimal commas": 'id,p_value\ngröße,"1,5E-05"\n058875,"0,5"\n',
    "sep line": "sep=;\nid;p_value\ngröße;1,5E-05\n058875;,5\n",
    "aligned": "    id   p_value\n größe   1.5e-05\n058875\t     0.5\n",
    "title": 'My "big, test\np-value,two-sided\n,\nid,p_value\ngröße,0.000015\n058875,0.5\n',
    "title with an open quote": '"Results\nid,p_value\ngröße,0.000015\n058875,0.5\n',
    "comments": "# id, p_value\nid,p_value\n# one, two\ngröße,0.000015\n#x\n058875,0.5\n",
    "numpy": "# id p_value\ngröße 1.5e-05\n058875 5e-01\n",
    "empty rows": "id,p_value\n\ngröße,0.000015\n,\n  \n058875,0.5\n,,\n",
    "padded": " ID , P_Value \n größe , 0.000015\n058875,\xa00.5 \n",
    "wrapped header": 'id,"p\nvalue"\ngröße,0.000015\n058875,0.5\n',
    "write.csv": '"","P.Value","adj.P.Val"\n"größe",1.5e-05,NA\n"058875",0.5,1\n',
    "write.table": '"logFC" "pvalue"\n"größe" 0.2 1.5e-05\n"058875" 0.1 0.5\n',
    "write.table, tabs": "pvalue\tpadj\ngröße\t1.5e-05\t0.1\n058875\t0.5\t0.9\n",
    "write.table, empty last column": "logFC\tp\tnote\ngröße\t0.2\t1.5e-5\t\n058875\t-3\t0.5\t\n",
    "quantiles": "id,0.025,0.975,p_value\ngröße,1,2,1.5e-05\n058875,3,4,0.5\n",
    "psql": " id | p_value\n----+-----\n größe | 1.5e-05\n 058875 | 0.5\n(2 rows)\n\n",
    "sqlcmd": "id,p_value\n--,-------\ngröße,1.5E-5\n058875,.5\n\n(2 rows affected)\n",
    "markdown": "| id | p |\n|:--|--:|\n| größe | 1.5e-05 |\n| 058875 | 0.5 |\n",
    "a stray tab": "id\tp\ngröße\t1.5e-05\t\n058875\t0.5\n",
    "pandas": ",id,p_value\n0,größe,1.5e-05\n0,058875,0.5\n",
    "trailing separators": "id,p_value\ngröße,0.000015,\n058875,0.5,\n",
    "joined": "\ufeffid,p_value\ngröße,0.000015\n\ufeffid,p_value\n058875,0.5\n",
    "typeset": "id,p_value\ngröße,1.5E−05\n058875,０.５\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "stray quotes": 'id\tp\tnote\ngröße\t1.5e-5\t"Free" post\n058875\t0.5\t5" wide\n',
    "json": LINES,
    "json from PowerShell": LINES.replace("\n", "\r\n").encode("utf-16"),
    "json, other names": LINES.replace("p_value", "pValue").replace("id", "ID"),
    "json with commas": "// results\n" + LINES.replace("}", ', "effect": NaN},'),
    "json in envelopes": "".join(f'{{"schema":{{}},"payload":{x}}}\n' for x in LINES.split()),
}


def read(result):
    return [(answer["id"], answer["p_value"]) for answer in answers(result)]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_answers(form):
    result = replay(FORMS[form])
    assert read(result) == TESTS
    assert result.exit_code == 0
    assert result.stdout == replay(CLEAN).stdout


def test_generated_files_are_read_rightly_and_damaged_ones_raise_nothing(tmp_path):
    still_read = sum(fuzz.check(seed, tmp_path) for seed in range(600))
    assert 100 < still_read < 500


@pytest.mark.parametrize(
    ("data", "says"),
    [
        ("", "is empty"),
        ("id,pval,P.Value\na,0.1,0.2\n", "'pval', 'P.Value'. Pick one with --field p_value="),
        ("p_value,p_value\n0.1,0.2\n", "more than one column"),
        ("id,padj,FDR,q\na,0.1,0.1,0.1\n", "'padj', 'FDR', 'q' looks adjusted"),
        ("id;-log10(p);p (%)\na;3;5\n", "no column p_value. It has 'id', '-log10(p)', 'p (%)'"),
        ("0.1\n0.2\n", "no header"),
        ("test\tadjusted p\nExp 1\t0.001\n", "'adjusted p' looks adjusted"),
        ("test, log10 p\nExp 1, 0.001\n", "It has 'test', 'log10 p'"),
        ("id,score,arm\na,3,P\nb,5,0\n", "It has 'id', 'score', 'arm'"),
        ("id,p,note\na,0,45,\nb,0,71,\n", "more cells than this header"),
        ("id,p\na,4,5E-05\nb,7,1E-02\n", "more cells than this header"),
        ("id,p,se,place\na,0.5,0.001,Austin, TX\n", "more cells than this header"),
        ("id p se at\na 0.5 0.001 2026-01-01 10:00\n", "more cells than this header"),
        ("id\tp\tse\na\t0.5\t0.001\tunnamed\n", "more cells than this header"),
        ('"se";"p";"note"\n"a";0.001;0.5;\n', "more cells than this header"),
        ("se p\na 0.1 0.5\nb 0.1 0.6\nx\na 0.001\nb 0.002\n", "more cells than this header"),
        ("id,p,se\na,0.5,0.001\nid,se,p\nb,0.001,0.6\n", "line 3: another table"),
        ("id,p,se\na,0.5,0.001\n\nname,se,pval\nb,0.001,0.6\n", "line 4: another table"),
        ("id,p,se\na,0.5,0.001\n,,\nid,rate,\nb,0.001,\n", "line 4: another table"),
        ('id,p_value\n"a,0.1\nb,0.2\n"c,0.3\n', "line 2: a quote opens"),
        ('[{"p_value": 0.1}]', "jq -c"),
        ('{\n  "p_value": 0.1\n}', "jq -c"),
        ("{'p_value': 0.1}", "line 1: The record is not valid JSON"),
        (b"PK\x03\x04....", "a workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_its_cause(data, says):
    result = replay(data)
    assert result.exit_code == 2
    assert result.stdout == ""
    assert says in result.stderr


@pytest.mark.parametrize(
    ("row", "says"),
    [
        ("x,NA", "missing_value"),
        ("x", "missing_value"),
        ("#7,", "missing_value"),
        ("x,NaN", "invalid_value"),
        ("x,#DIV/0!", "invalid_value"),
        ("x,0_1", "invalid_value"),
        ("x,1e999", "invalid_value"),
        ("x,5%", "invalid_value"),
        ("x,<0.001", "accept_bounds"),
        ("x,0,05", "The row has 3 cells, and the header 2"),
        ("x,0.01,", "The row has 3 cells, and the header 2"),
        ("x,1e-2²", "invalid_value"),
        ("ID,P value", "invalid_value"),
        ("058875,0.01", "conflicting_id"),
        ("# x,0.001", "a comment or a test"),
        ("Total,0.500015", "a row of totals"),
        ("x" * 1025 + ",0.1", "limit is 1,024"),
    ],
)
def test_an_unusable_row_is_listed_and_changes_nothing(row, says):
    result = replay(CLEAN + row)
    assert result.exit_code == 1
    assert result.stdout == replay(CLEAN).stdout
    assert "standard input, line 4: " in result.stderr
    assert says in result.stderr


def test_a_test_may_be_called_total():
    assert read(replay("id,p\nTotal,0.1\nb,0.2\n")) == [("Total", 0.1), ("b", 0.2)]


def test_unquoted_decimal_commas_are_not_taken_for_row_names():
    assert [x["p_value"] for x in answers(replay("p_value\n0,1\n0,05\n"))] == [0.1, 0.05]
    result = replay("id,p_value\na,0,1\nb,0,05\n")
    assert result.exit_code == 2
    assert result.stdout == ""
    assert "use a decimal point" in result.stderr


@pytest.mark.parametrize("row", ["b,1,0,71,", "Smith, J,0.001,0.6,"])
@pytest.mark.parametrize("end", ["", ","])
def test_a_stray_comma_is_seen_though_the_last_column_is_empty(row, end):
    result = replay(f"id,se,p,note\na,7,0.4,{end}\n{row}{end}\nc,9,0.3,x{end}\n")
    assert read(result) == [("a", 0.4), ("c", 0.3)]
    assert result.exit_code == 1


def test_a_number_that_is_cut_short_is_not_zero():
    result = replay("id,p,se\na,0.5,1\nb,0.0")
    assert read(result) == [("a", 0.5)]
    assert "cut short" in result.stderr
    assert read(replay("id,p,se\na,0.5,1\nb,0.0\n")) == [("a", 0.5), ("b", 0)]


def test_decimal_commas_in_a_lone_column_may_be_mixed_with_whole_numbers():
    assert [x["p_value"] for x in answers(replay("p\n1\n0,05\n#N/A\n0\n"))] == [1, 0.05, 0]


def test_a_missing_cell_does_not_shift_columns_that_spaces_separate():
    result = replay("id p_value x\na 0.5 0.7\nb 0.001\n")
    assert read(result) == [("a", 0.5)]
    assert result.exit_code == 1


@pytest.mark.parametrize(
    ("data", "values"),
    [
        ("e_value;id\n1,234;a\n0,5;b\n", [1.234, 0.5]),
        ("e_value,id\n1.234,a\n0.5,b\n", [1.234, 0.5]),
        ("e_value;id\n1.234;a\n0,5;b\n", [0.5]),
        ('e_value,id\n"1,234",a\n0.5,b\n', [0.5]),
        ("e_value;id\n1,234;a\n2;b\n", [2]),
    ],
)
def test_thousands_are_never_guessed(data, values):
    result = replay(data, procedure="e-lond")
    assert [answer["e_value"] for answer in answers(result)] == values
    assert ("could be thousands" in result.stderr) == (len(values) == 1)


def test_na_is_a_name_unless_r_wrote_it_bare():
    flags = "--family", "field:region"
    assert answers(replay("p,region\n0.1,NA\n", *flags))[0]["family"] == "NA"
    rows = table(replay('"p","region"\n0.1,"NA"\n0.2,NA\n', *flags, "--format", "csv"))
    assert [row["reason"] for row in rows] == ["", "missing_family"]


@pytest.mark.parametrize("other", ["SÜD", "Su\u0308d", "Ｓüｄ", "Süd."])
def test_one_family_under_two_spellings_is_warned_of(other):
    flags = "--family", "field:team"
    assert "on line 3 is not the family" in replay(f"p,team\n1,Süd\n1,{other}\n", *flags).stderr
    assert "Warning" not in replay("p,team\n1,Süd\n1,Sud\n1,Süd\n", *flags).stderr


@pytest.mark.parametrize(
    ("time", "doubted"), [("46082.5", True), ("20260301", True), ("1772323200", False)]
)
def test_a_date_that_would_pass_for_seconds_is_warned_of(time, doubted):
    assert (
        "looks like a date" in replay(f"p,at\n1,{time}\n", "--field", "time=at").stderr
    ) == doubted


@pytest.mark.parametrize("missing", ["NA", "", "NULL"])
def test_a_cell_that_reads_p_is_not_a_header(missing):
    assert read(replay(f"id,pvalue,arm\na,{missing},p\nb,0.5,0\n")) == [("b", 0.5)]


def test_the_summary_says_how_the_file_was_read():
    data = "Title\nid,pval,padj,family\nö,0.1,0.2,a\n".encode("cp1252")
    said = replay(data, "--format", "summary").stdout
    assert "Column 'pval' is read as p_value." in said
    assert "Unused columns: 'padj', 'family'." in said
    assert "Windows-1252" in said
    assert "header is on line 2" in said


def test_a_named_column_is_used_or_reported_missing():
    data = "gene,set,stats.p,padj\ng,1,0.1,0.2\n"
    assert read(replay(data, "--field", "p_value=stats.p", "--field", "id=gene,set")) == [
        ("g/1", 0.1)
    ]
    assert "looks adjusted" in replay(data, "--field", "p_value=padj").stderr
    assert "Did you mean 'stats.p'?" in replay(data, "--field", "p_value=stat.p").stderr
    nested = json.dumps({"id": 7, "stats": {"p": 0.1}})
    assert read(replay(nested, "--field", "p_value=stats.p")) == [(7, 0.1)]


def test_a_type_column_that_means_something_else_can_be_set_aside():
    data = "id,p,type\na,0.1,lincRNA\n"
    assert "--field type=none" in replay(data).stderr
    assert read(replay(data, "--field", "type=none")) == [("a", 0.1)]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN + "x" * (2**20 + 1),
        CLEAN + "é" * (2**19 + 1),
        CLEAN + '"' + "x\n" * 2**20,
        CLEAN + "\0" * 2**18 + ",0.1",
    ],
    ids=["line", "bytes", "quoted", "record"],
)
def test_a_row_past_the_limit_is_refused(data):
    result = replay(data)
    assert result.exit_code == 2
    assert "line 4" in result.stderr
    assert "limit of 1 MiB" in result.stderr


def test_a_file_that_is_not_there_is_named(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        result = run("replay", path, "--procedure", "saffron")
        assert result.exit_code == 2
        assert f"Cannot read {path}" in result.stderr


def test_keys_are_partitioned_as_by_the_java_client():
    """The values in Apache Kafka's UtilsTest."""
    known = {
        b"21": -973932308,
        b"foobar": -790332482,
        b"a-little-bit-long-string": -985981536,
        b"a-little-bit-longer-string": -1486304829,
        b"lkjh234lh9fiuh90y23oiuhsafujhadof229phr9h19h89h8": -58897971,
        b"abc": 479470107,
    }
    for key, digest in known.items():
        assert murmur2(key, 1009) == (digest & 0x7FFFFFFF) % 1009


@pytest.mark.parametrize(("count", "status"), [(1024, 0), (1025, 1)])
def test_the_limit_on_features_in_a_cell_is_exact(count, status):
    result = replay(f'p,features\n0.5,"{[1] * count}"\n', procedure="contextual")
    assert result.exit_code == status
    assert ("limit is 1,024" in result.stderr) == bool(status)


@pytest.mark.parametrize("remark", ["", "# so the rows are read one by one\n"])
def test_a_start_whose_id_is_like_a_columns_name_is_no_second_header(remark):
    data = f"id,type,p_value\na,start,\n{remark}id,start,\npval,start,\na,result,0.3\n"
    result = replay(data, procedure="relay")
    assert result.exit_code == 0, result.stderr
    assert [answer["id"] for answer in answers(result)] == ["a", "id", "pval", "a"]
