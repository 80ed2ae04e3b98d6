"""Keeps users' text as text, in a terminal and in a spreadsheet."""

import csv
import io
import json
import re
from typing import BinaryIO

from streamfdr.files.cells import is_number

# Where a spreadsheet would begin a formula. Some split cells at semicolons, even inside quotes.
FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[=+\-@＝＋－＠])")


def printable(text: str) -> str:
    """Escape control and invisible characters as JSON does, so that a terminal shows them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def escape_formula(cell: str) -> str:
    """Add an apostrophe wherever a spreadsheet would otherwise run the cell as a formula."""
    return cell if not FORMULA.search(cell) or is_number(cell) else FORMULA.sub("'", cell)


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
