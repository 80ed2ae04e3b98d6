"""Keeps users' text as text, in a terminal and in a spreadsheet."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import BinaryIO

from streamfdr.files.cells import is_number

# Where a spreadsheet would begin a formula. Some split cells at semicolons, even inside quotes.
FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[=+\-@＝＋－＠])")
_SIGNS, _QUOTED = "=+-@＝＋－＠", ',"\r\n'


def printable(text: str) -> str:
    """Escape control and invisible characters as JSON does, so that a terminal shows them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def escape_formula(cell: str) -> str:
    """Add an apostrophe wherever a spreadsheet would otherwise run the cell as a formula."""
    return cell if not FORMULA.search(cell) or is_number(cell) else FORMULA.sub("'", cell)


def csv_column(cells: Sequence[str], on_terminal: bool) -> Sequence[str]:
    """Cells that neither a spreadsheet nor a terminal will run. Most columns pass as a whole."""
    if on_terminal:
        cells = list(map(printable, cells))
    text = "\0" + "\0".join(cells)
    starts = (x + sign for x in "\0;\t " if x in text for sign in _SIGNS if sign in text)
    if not any(mark in text for mark in (*_QUOTED, *starts)):
        return cells
    return [
        '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in _QUOTED) else cell
        for cell in map(escape_formula, cells)
    ]


def write_csv(stream: BinaryIO, columns: Iterable[Sequence[str]]) -> None:
    """Write columns as rows. Any that holds users' text must have come from `csv_column`."""
    text = "\n".join([*map(",".join, zip(*columns, strict=True)), ""])
    stream.write(text.encode(errors="backslashreplace"))


def write_csv_header(stream: BinaryIO, names: Sequence[str]) -> None:
    write_csv(stream, ([name] for name in csv_column(names, stream.isatty())))
