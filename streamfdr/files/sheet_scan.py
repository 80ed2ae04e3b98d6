"""What calamine does not tell of a sheet in .xlsx or .ods, read from its XML as a stream.

calamine gives a formula's stored value, calculated or not, and knows no merged cells in .ods. It
also allocates the whole rectangle around a sheet's cells, so that must be measured first.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import IO
from xml.etree import ElementTree
from zipfile import ZipFile

from streamfdr.errors import InputError

MAX_CELLS = 10_000_000  # from A1 to a sheet's last row and column

Place = tuple[int, int]  # a row and a column, from 0

_BLOCK = 1 << 20  # bytes of XML
_FILLED = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*+(?<!/)><(?!/)')
# What only a parser can judge: a cell that is not written as usual, a comment or declaration, a
# formula that has no value, and a cell or formula with a prefix.
_UNUSUAL = (
    re.compile(rb'<c(?=[\s/>])(?! r="[A-Z]+[1-9]\d*"(?: (?!r=)\w+="\w*")*+(?: ?/>|><))'),
    re.compile(rb"<(?:!|\?(?!xml )|f(?=[\s/>])(?![^<>]*+>(?:[^<]*+</f>)?<v>[^<]))"),
    re.compile(rb":[cf][\s/>]"),
)
_FORMULA = re.compile(rb"<f[\s/>]")


@dataclass
class Scan:
    name: str  # of the file and the sheet, for messages
    height: int = 0
    width: int = 0
    columns: set[int] = field(default_factory=set)  # those with anything in them
    uncalculated: dict[int, list[int]] = field(default_factory=dict)  # the columns, by row
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # the first and last cells

    def reach(self, row: int, column: int) -> None:
        self.columns.add(column)
        if row >= self.height or column >= self.width:
            self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)
            if self.height * self.width > MAX_CELLS:
                raise InputError(
                    f"{self.name} reaches row {self.height:,} and column {_letters(self.width)}, "
                    f"which is over the limit of {MAX_CELLS:,} cells, empty ones included. Delete "
                    "any stray cell far from the table, or save the table as CSV or Parquet."
                )


def xlsx(archive: ZipFile, sheet: str, scan: Scan) -> None:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    entry = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
    link = next(value for name, value in entry.items() if name.endswith("}id"))
    target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    # Libraries store 0 or nothing for a formula, and ask the spreadsheet to calculate it.
    stale = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
    path, row = "xl/" + target.removeprefix("/").removeprefix("xl/"), -1
    with archive.open(path) as part:
        if _measure_usual(part, scan, (*_UNUSUAL, _FORMULA) if stale else _UNUSUAL):
            return
    with archive.open(path) as part:
        for element in _elements(part, "row"):
            row, column = int(element.get("r", row + 2)) - 1, -1
            formula = element.tag.removesuffix("row") + "f"
            for cell in element:
                row, column = _place(at) if (at := cell.get("r")) else (row, column + 1)
                if not len(cell):  # it has only a style
                    continue
                scan.reach(row, column)
                if cell[0].tag == formula and (
                    stale or not (cell.findtext("{*}v") or cell.get("t") == "str")
                ):
                    # An array's formula is in its first cell alone.
                    last = cell[0].get("ref", "") if cell[0].get("t") == "array" else ""
                    bottom, right = _place(last.split(":")[-1]) if last else (row, column)
                    scan.reach(bottom, right)
                    for below in range(row, bottom + 1):
                        scan.uncalculated.setdefault(below, []).extend(range(column, right + 1))


def _measure_usual(part: IO[bytes], scan: Scan, unusual: Sequence[re.Pattern[bytes]]) -> bool:
    """Measure a sheet by searching its bytes, which is several times as quick as parsing them.

    Returns False, with `scan` unchanged, if the sheet is unusual or over the limit.
    """
    columns: set[int] = set()
    height, rest = 0, b""
    while text := rest + (block := part.read(_BLOCK)):
        cut = text.rfind(b"<c ") if len(block) == _BLOCK else len(text)
        text, rest = text[:cut], text[cut:]
        if cut <= 0 or any(pattern.search(text) for pattern in unusual):
            return False
        if cells := _FILLED.findall(text):
            letters, rows = zip(*cells, strict=True)
            columns.update(_column(x.decode()) for x in set(letters))
            height = max(height, *map(int, set(rows)))
            if height * (max(columns) + 1) > MAX_CELLS:
                return False
    for column in columns:
        scan.reach(height - 1, column)
    return bool(columns)


def ods(archive: ZipFile, file: str) -> dict[str, Scan]:
    """All the sheets, since calamine loads them all on opening the file."""
    scans: dict[str, Scan] = {}
    scan, row = Scan(file), 0
    with archive.open("content.xml") as part:
        for element in _elements(part, "table-row", "table"):
            if _local(element.tag) == "table":
                scans[_attributes(element)["name"]], scan, row = scan, Scan(file), 0
                continue
            rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
            for cell in map(_attributes, element):
                end = column + int(cell.get("number-columns-repeated", 1))
                down, across = (
                    int(cell.get(f"number-{x}-spanned", 1)) for x in ("rows", "columns")
                )
                for at in range(column, end) if "value-type" in cell or "formula" in cell else ():
                    scan.reach(row + rows - 1, at)
                    if "value-type" not in cell:
                        scan.uncalculated.setdefault(row, []).append(at)
                    if down * across > 1:
                        scan.merged.append(((row, at), (row + down - 1, at + across - 1)))
                column = end
            row += rows
    return scans


def _elements(part: IO[bytes], *names: str) -> Iterator[ElementTree.Element]:
    for _, element in ElementTree.iterparse(part):
        if _local(element.tag) in names:
            yield element
            element.clear()


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


@cache
def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _place(cell: str) -> Place:
    letters = cell.rstrip("0123456789")
    return int(cell[len(letters) :]) - 1, _column(letters)


@cache
def _column(letters: str) -> int:
    return sum((ord(x) - 64) * 26**i for i, x in enumerate(reversed(letters.upper()))) - 1


def _letters(count: int) -> str:
    return _letters((count - 1) // 26) + chr(65 + (count - 1) % 26) if count else ""
