"""Keeps users' text as text, in a terminal and in a spreadsheet."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import BinaryIO

from streamfdr.files.cells import is_number

# Where a spreadsheet would begin a formula. Some split cells at semicolons, even inside quotes.
FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[=+\-@＝＋－＠])")
_MAY_NEED_CARE = re.compile(r'[,"\r\n]|[\0;\t] *[=+\-@＝＋－＠]')  # in cells that follow a NUL each


def printable(text: str) -> str:
    """Escape control and invisible characters as JSON does, so that a terminal shows them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def escape_formula(cell: str) -> str:
    """Add an apostrophe wherever a spreadsheet would otherwise run the cell as a formula."""
    return cell if not FORMULA.search(cell) or is_number(cell) else FORMULA.sub("'", cell)


def csv_column(cells: Sequence[str], on_terminal: bool) -> Sequence[str]:
    """A column of text as `write_csv` would write it. One search clears most columns."""
    if on_terminal:
        cells = list(map(printable, cells))
    if not _MAY_NEED_CARE.search("\0" + "\0".join(cells)):
        return cells
    return [
        '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in ',"\r\n') else cell
        for cell in map(escape_formula, cells)
    ]


def write_csv(stream: BinaryIO, rows: list[list[str]]) -> None:
    """Write rows that neither a spreadsheet nor a terminal will take for commands."""
    if stream.isatty():
        rows = [list(map(printable, row)) for row in rows]
    text = io.StringIO()
    # The writer quotes only the line ends that it uses, so give it both, and drop one after.
    writer = csv.writer(text, lineterminator="\r\n")
    for row in rows:
        writer.writerow(map(escape_formula, row))
        text.seek(text.tell() - 2)
        text.write("\n")
        text.truncate()
    stream.write(text.getvalue().encode(errors="backslashreplace"))
