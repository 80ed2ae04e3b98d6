"""Workbooks as people and libraries save them."""

import re
from unittest.mock import Mock
from zipfile import ZipFile

import openpyxl
import pytest
from openpyxl.chart import BarChart
from openpyxl.worksheet.formula import ArrayFormula

from streamfdr.files import sheet_scan, workbook
from streamfdr.files.sheet_scan import Scan
from tests.replay.running import answers, replay, run, table

BATCHED = "--procedure", "saffron-minibatch"
ROWS = [["id", "batch", "weight", "p"], ["a", "x", 1, 0.4], ["b", "x", 1, 0.001]]


@pytest.fixture
def book(tmp_path):
    def save(rows=ROWS, merged=(), hidden=None, **cells):
        made = openpyxl.Workbook()
        for row in rows:
            made.active.append(row)
        for place, value in cells.items():
            made.active[place] = value
        for span in merged:
            made.active.merge_cells(span)
        if hidden:
            old = made.create_sheet("old")
            old.sheet_state, old["A1"], old["A2"] = hidden, "p", 0.9
        made.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def values(result, field="p_value"):
    return [x[field] for x in answers(result) if x["type"] == "decision"]


def rewritten(path, pattern, replacement):
    with ZipFile(path) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    assert any(re.search(pattern, x) for x in parts.values())
    with ZipFile(path, "w") as new:
        for name, part in parts.items():
            new.writestr(name, re.sub(pattern, replacement, part))
    return path


def ods(folder, rows):
    """Each cell is its attributes and its text."""
    urn = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{x}="{urn}:{x}:1.0"' for x in ("office", "table", "text", "calcext"))
    cell = "<table:table-cell {}><text:p>{}</text:p></table:table-cell>"
    spelt = (
        "".join(cell.format(*x) if x else "<table:covered-table-cell/>" for x in r) for r in rows
    )
    body = "".join(f"<table:table-row>{x}</table:table-row>" for x in spelt)
    with ZipFile(folder / "book.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        file.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="S">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return folder / "book.ods"


@pytest.mark.parametrize("place", ["A2", "B2", "C2", "D2"])
@pytest.mark.parametrize(("cell", "says"), [("#REF!", "#REF!"), ("=1+0", "not been calculated")])
def test_a_cell_without_a_value_spoils_its_row_in_any_column_that_is_read(book, place, cell, says):
    rule = ("--procedure", "weighted-saffron") if place == "C2" else BATCHED
    result = run("replay", book(**{place: cell}), *rule)
    assert (result.exit_code, values(result)) == (1, [0.001])
    assert re.search(f"line 2: .*{says}", result.stderr)


def test_an_error_is_no_name_in_a_csv_file_either():
    result = replay("team,p\n#N/A,0.4\nx,0.001\n", "--family", "field:team")
    assert values(result) == [0.001]
    assert "column 'team' has the error #N/A" in result.stderr


def test_a_cell_without_a_value_is_harmless_in_an_unused_column(book):
    result = run("replay", book(E1="note", E2="#REF!", E3="=1+0"), *BATCHED, "--format", "csv")
    assert result.exit_code == 0
    assert [row["note"] for row in table(result)] == ["#REF!", "#UNCALCULATED!"]


def test_a_last_row_of_nothing_but_formulas_is_not_lost(book):
    result = run("replay", book([["p"], [0.4], ["=1/2"]]))
    assert "line 3: malformed: The cell in column 'p' has a formula" in result.stderr


def test_a_formula_counts_once_a_spreadsheet_has_calculated_it(book):
    path = rewritten(book(D2="=0*1"), r"<v ?/>|<v></v>", "<v>0</v>")
    assert values(run("replay", path, *BATCHED)) == [0.001]
    assert values(run("replay", rewritten(path, ' fullCalcOnLoad="1"', ""), *BATCHED)) == [0, 0.001]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_its_name(book, state):
    result = run("replay", book(hidden=state), *BATCHED)
    assert values(result) == [0.4, 0.001]
    assert "The sheet 'Sheet' is read.\nHidden sheets are not: 'old'." in result.stderr
    assert values(run("replay", book(hidden=state), "--sheet", "old")) == [0.9]
    assert "hidden sheets are not read: 'old'" in run("replay", book(D1="x", hidden=state)).stderr


def test_a_merged_cell_holds_for_its_rows_but_a_title_does_not(book):
    result = run("replay", book([["Title"], *ROWS], ["A1:D1", "B3:B4"]), *BATCHED)
    assert (result.exit_code, values(result, "batch")) == (0, ["x", "x"])


@pytest.mark.parametrize(("span", "left"), [("D2:D3", 0.4), ("A2:B2", 0.001)])
def test_a_merged_cell_repeats_no_p_value_and_fills_no_other_column(book, span, left):
    result = run("replay", book(merged=[span]), *BATCHED)
    assert values(result) == [left]
    assert "is merged with another cell" in result.stderr


def test_an_ods_file_has_the_same_checks(tmp_path):
    word, number = 'office:value-type="string"', 'office:value-type="float" office:value="{}"'
    rows = [
        [(word, "batch"), (word, "p")],
        [(word + ' table:number-rows-spanned="3"', "x"), (number.format(0.4), "")],
        [None, (number.format(0.001), "")],
        [None, ('table:formula="of:=1/2"', "")],
    ]
    result = run("replay", ods(tmp_path, rows), *BATCHED)
    assert (values(result), values(result, "batch")) == ([0.4, 0.001], ["x", "x"])
    assert re.search("line 4: .*not been calculated", result.stderr)
    far = [[]] * 2000 + [[('table:number-columns-repeated="16383"', ""), (word, "x")]]
    assert "limit of 10,000,000 cells" in run("replay", ods(tmp_path, rows + far)).stderr


def test_an_error_in_an_ods_file_is_not_empty(tmp_path):
    """As LibreOffice writes one."""
    word = 'office:value-type="string"'
    error = f'{word} office:string-value="" table:formula="of:=1/0" calcext:value-type="error"'
    rows = [[(word, "batch"), (word, "p")], [(error, "#DIV/0!"), (word, "0.4")]]
    assert "has the error #DIV/0!" in run("replay", ods(tmp_path, rows), *BATCHED).stderr


def test_every_cell_of_an_uncalculated_array_is_known(book):
    result = run("replay", book(D2=ArrayFormula("D2:D3", "=C2:C3/2"), D3=0), *BATCHED)
    assert (values(result), result.stderr.count("not been calculated")) == ([], 2)


def test_a_chart_may_have_a_sheet_of_its_own(book):
    made = openpyxl.load_workbook(path := book())
    made.create_chartsheet("Chart", 0).add_chart(BarChart())
    made.save(path)
    assert values(run("replay", path, *BATCHED)) == [0.4, 0.001]


def test_a_stray_cell_is_refused_past_the_limit_and_adds_one_column_below_it(book):
    result = run("replay", book(XFD2000="x"))
    assert result.exit_code == 2
    assert "row 2,000 and column XFD, which is over the limit of 10,000,000" in result.stderr
    result = run("replay", book(XFD1="note"), *BATCHED, "--format", "csv")
    assert [row["p"] for row in table(result)] == ["0.4", "0.001"]
    assert list(table(result)[0]).index("note") == workbook.NEAR


def test_a_workbook_that_unpacks_past_the_limit_is_refused(book, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 1000)
    assert "unpacks to over the limit" in run("replay", book()).stderr


def test_running_out_of_memory_is_not_blamed_on_the_file(book, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(workbook, "_rows", fail)
    result = run("replay", book())
    assert "memory" in result.stderr
    assert "save it again" not in result.stderr


@pytest.mark.parametrize("block", [600, 1 << 20])
@pytest.mark.parametrize(
    ("pattern", "replacement", "is_usual"),
    [
        ("<v ?/>|<v></v>", "<v>0.5</v>", True),
        ("<f>1/2</f>(<v ?/>|<v></v>)", '<f t="shared" si="0"/><v>1</v></c><c r="Z4" s="0">', True),
        ("<f>1/2</f>", "<f>1/2</f>", False),
        ("<f>1/2</f>(<v ?/>|<v></v>)", '<f t="shared" si="0"/>', False),
        ('<c r="D3"><f>1/2</f>', '<c s="0" r="K3"><v>1</v>', False),
        ('<c r="D3"><f>1/2</f>', "<c r='K3'><v>1</v>", False),
        ('<c r="D3"><f>1/2</f>', '<c r="K3">\n<v>1</v>', False),
        ('<c r="D3"><f>1/2</f>', "<c><v>1</v>", False),
        ("<f>1/2</f>", '<!-- <c r="Z9"><v>1</v></c> -->', False),
        ('<c r="D3">.*?</c>', '<x:c xmlns:x="x" r="K3"><x:v>1</x:v></x:c>', False),
    ],
)
def test_searching_a_sheet_finds_what_parsing_it_does(
    book, monkeypatch, block, pattern, replacement, is_usual
):
    path = rewritten(rewritten(book(D3="=1/2"), pattern, replacement), ' fullCalcOnLoad="1"', "")
    searched, parsed = Scan("book"), Scan("book")
    monkeypatch.setattr(sheet_scan, "_BLOCK", block)
    monkeypatch.setattr(sheet_scan, "_elements", parser := Mock(wraps=sheet_scan._elements))
    with ZipFile(path) as archive:
        sheet_scan.xlsx(archive, "Sheet", searched)
        assert parser.called != is_usual
        monkeypatch.setattr(sheet_scan, "_measure_usual", lambda *_: False)
        sheet_scan.xlsx(archive, "Sheet", parsed)
    assert searched == parsed


def test_a_far_cell_is_refused_whichever_row_holds_it(book):
    path = rewritten(book(), '<c r="D3"', '<c r="D9000000"')
    assert "row 9,000,000 and column D, which is over the limit" in run("replay", path).stderr
