"""A workbook's sheet as lines of TSV, since it may have a title, notes and totals as text may."""

from collections.abc import Iterator
from itertools import chain, islice, repeat
from typing import Any
from zipfile import ZipFile

from streamfdr.errors import InputError
from streamfdr.files import sheet_scan
from streamfdr.files.cells import MERGED, UNCALCULATED
from streamfdr.files.columns import RequiredColumns, listed
from streamfdr.files.header import SAMPLE
from streamfdr.files.lines import Lines
from streamfdr.files.sheet_scan import Place, Scan
from streamfdr.files.typed import reading, text

ZIP = b"PK\x03\x04"
WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")  # the second is OLE's, which .xls uses
MAX_UNPACKED = 512 << 20  # bytes
NEAR = 256  # empty columns past so many are left out


def blocks(lines: Lines, required: RequiredColumns) -> list[list[str]]:
    """A line's number is its row's."""
    with reading("python_calamine", "a workbook or a zip archive", lines) as library:
        book = _Book(library, lines)
        name, sheet, scan = book.pick(required)
        if len(book.visible) + len(book.hidden) > 1:
            lines.name += f", sheet {name!r}"
            hidden = [x for x in book.hidden if x != name]
            lines.notes.append(f"The sheet {name!r} is read.")
            lines.notes += [f"Hidden sheets are not: {listed(hidden)}."] * bool(hidden)
        rows = _unmerged(_rows(sheet, scan), scan.merged, required)
        left = min(scan.columns, default=0)
        kept = sorted(scan.columns.union(range(left, min(scan.width, left + NEAR))))
        spelt = ["\t".join([_quoted(row[x]) for x in kept]) if row else "" for row in rows]
    return [spelt[first : first + 32] for first in range(0, len(spelt), 32)]


class _Book:
    def __init__(self, library: Any, lines: Lines) -> None:
        self._file = file = lines.name
        self._archive = ZipFile(lines.bytes) if lines.text.head.startswith(ZIP) else None
        self._parts = (
            {x.filename: x.file_size for x in self._archive.filelist} if self._archive else {}
        )
        if sum(self._parts.values()) > MAX_UNPACKED:
            raise InputError(
                f"{file} unpacks to over the limit of {MAX_UNPACKED >> 20} MiB for a workbook. "
                "Save the table as CSV or Parquet."
            )
        if not self._archive and "EncryptedPackage".encode("utf-16-le") in lines.bytes.read():
            raise InputError(f"{file} has a password. Save a copy without one.")
        self._ods: dict[str, Scan] = {}
        if self._archive and "content.xml" in self._parts:
            self._ods = sheet_scan.ods(self._archive, file)
        lines.bytes.seek(0)
        self._book = library.CalamineWorkbook.from_filelike(lines.bytes)
        shown = library.SheetVisibleEnum.Visible
        self.visible = [x.name for x in self._book.sheets_metadata if x.visible == shown]
        self.hidden = [x.name for x in self._book.sheets_metadata if x.visible != shown]

    def pick(self, required: RequiredColumns) -> tuple[str, Any, Scan]:
        """The sheet that was named, or else the one visible sheet that has tests."""
        named = [x for x in self.visible + self.hidden if x == required.sheet]
        names = self.visible if required.sheet is None else named
        fitting: list[str] = []
        chosen = None
        for name in names:
            sheet, scan = self._load(name)
            top = islice(_rows(sheet, scan), SAMPLE)
            if any(required.evidence_columns(list(map(text, filter(None, row)))) for row in top):
                fitting.append(name)
            if fitting == [name] or not chosen or not chosen[2].height:
                chosen = name, sheet, scan
        if len(fitting) > 1:
            cause, choice = "several sheets of tests", fitting
        elif not fitting and self.hidden and required.sheet is None:
            column = required.paths[required.values[0]][0]
            raise InputError(
                f"{self._file} has no column {column} in {listed(names)}, and hidden sheets are "
                f"not read: {listed(self.hidden)}. Pick a sheet with --sheet, and name the right "
                f"column with --field {required.values[0]}=NAME."
            )
        elif not chosen:
            cause, choice = f"no sheet {required.sheet!r}", self.visible + self.hidden
        else:
            return chosen
        raise InputError(f"{self._file} has {cause}. Pick one of {listed(choice)} with --sheet.")

    def _load(self, name: str) -> tuple[Any, Scan]:
        scan = self._ods.get(name) or Scan(self._file)
        scan.name += f", sheet {name!r}"
        if self._archive and "xl/workbook.xml" in self._parts:
            sheet_scan.xlsx(self._archive, name, scan)
        sheet = self._book.get_sheet_by_name(name, load_merged_cells=not self._ods)
        if not self._ods:
            scan.merged = sheet.merged_cell_ranges
        if sheet.end:
            if not scan.columns:  # .xls and .xlsb are not scanned
                scan.columns.update(range(sheet.start[1], sheet.end[1]))
            scan.reach(*sheet.start)
            scan.reach(*sheet.end)
        return sheet, scan


def _rows(sheet: Any, scan: Scan) -> Iterator[list[Any]]:
    """From A1 on. An empty row has no cells."""
    left = [""] * (sheet.start or (0, 0))[1]
    rows: Iterator[list[Any]] = chain(sheet.iter_rows(preserve_errors=True), repeat([]))
    for number in range(scan.height):
        try:
            cells = next(rows)
        except OverflowError:
            raise InputError(
                f"{scan.name}, line {number + 1}: a cell's number is too large for its format, "
                "which is a duration or a date. Give it the format General, or delete it."
            ) from None
        if cells.count("") == len(cells) and number not in scan.uncalculated:
            yield []
            continue
        row = left + cells + [""] * (scan.width - len(left) - len(cells))
        for column in scan.uncalculated.get(number, ()):
            row[column] = UNCALCULATED
        yield row


def _unmerged(
    rows: Iterator[list[Any]], merged: list[tuple[Place, Place]], required: RequiredColumns
) -> Iterator[list[Any]]:
    """Below the header, a merged cell holds for each of its rows.

    A p-value or e-value would then be tested twice, and no cell holds for another column, so
    there the covered cells are marked instead.
    """
    waiting = sorted(merged, reverse=True)
    spans: list[tuple[int, int, int, Any]] = []  # a last row, first and last column, and value
    result: int | None = None  # the column of p-values or e-values, or -1, once past the header
    for number, row in enumerate(rows):
        spans = [x for x in spans if x[0] >= number]
        for _, first, _, value in spans if row else ():
            row[first] = MERGED if first == result else value
        while waiting and waiting[-1][0][0] == number:
            (_, first), (bottom, last) = waiting.pop()
            if result is not None and first < len(row) and row[first] != "":
                spans.append((bottom, first, min(last, len(row) - 1), row[first]))
        for _, first, last, _ in spans if row else ():
            row[first + 1 : last + 1] = [MERGED] * (last - first)
        if result is None and waiting and (found := required.evidence_columns([*map(text, row)])):
            result = -1 if "control.n" in required.values else [*map(text, row)].index(found[0])
        yield row


def _quoted(value: Any) -> str:
    cell = " ".join(text(value).splitlines())
    return '"' + cell.replace('"', '""') + '"' if '"' in cell or "\t" in cell else cell
