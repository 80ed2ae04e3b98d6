"""Keeps users' text as text, in a terminal and in a spreadsheet."""

import json
import re
from collections.abc import Iterable, Sequence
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
    """Cells that neither a spreadsheet nor a terminal will run. One search clears most columns."""
    if on_terminal:
        cells = list(map(printable, cells))
    if not _MAY_NEED_CARE.search("\0" + "\0".join(cells)):
        return cells
    return [
        '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in ',"\r\n') else cell
        for cell in map(escape_formula, cells)
    ]


def write_csv(stream: BinaryIO, columns: Iterable[Sequence[str]]) -> None:
    """Write columns as rows. Any that holds users' text must have come from `csv_column`."""
    text = "\n".join([*map(",".join, zip(*columns, strict=True)), ""])
    stream.write(text.encode(errors="backslashreplace"))


def write_csv_header(stream: BinaryIO, names: Sequence[str]) -> None:
    write_csv(stream, ([name] for name in csv_column(names, stream.isatty())))
