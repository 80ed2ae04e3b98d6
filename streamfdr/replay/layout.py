"""Finding a table's separator and header from its first lines.

The header is the last row that names the value's column before the first row of data. The
standard library's sniffer knows no such thing, and fails on titles and on decimal commas.
"""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from streamfdr.errors import InputError
from streamfdr.replay import cells, columns
from streamfdr.replay.columns import Wanted

SEPARATORS = ("\t", ";", ",", "|", cells.SPACES)
ROW_NAMES = "row_names"
SAMPLE = 200

Rows = list[tuple[int, list[str]]]


class Layout(NamedTuple):
    separator: str
    line: int  # the header's
    written: list[str]  # the header as the file has it
    header: list[str]  # a name for each cell of a row
    sample: list[list[str]]
    fit: float


def find(head: list[tuple[int, str]], wanted: Wanted, file: str) -> Layout:
    tables = {
        separator: _rows(head, separator)
        for separator in SEPARATORS
        if separator == ";" or any(separator in line for _, line in head)  # ";" for one column
    }
    layouts = [_layout(rows, separator, wanted) for separator, rows in tables.items()]
    if found := [layout for layout in layouts if layout]:
        return max(found, key=lambda layout: (layout.fit, len(layout.header) > 1))
    header = max((_likely_header(rows) for rows in tables.values()), key=len)
    if any("\0" in line for _, line in head):
        raise InputError(f"{file} is not text. Save it as CSV, TSV or JSON lines.")
    if any(map(_is_fraction, header)):
        raise InputError(
            f"{file} has no header above its numbers. Add a first line that names the columns, "
            f"one of them {wanted.values[0]}."
        )
    raise columns.no_values(header, wanted, file)


def _rows(head: list[tuple[int, str]], separator: str) -> Rows:
    rows: Rows = []
    lines = iter(head)
    for number, line in lines:
        try:
            # A stray quote in a comment must not swallow the header.
            row = cells.split(line, separator, iter(()) if line.startswith("#") else lines)
        except cells.OpenQuote:
            return rows + _rows_alone(head[number - head[0][0] + 1 :], separator)
        if any(row):
            rows.append((number, row))
    return rows


def _rows_alone(head: list[tuple[int, str]], separator: str) -> Rows:
    rows = ((n, cells.split(line.replace('"', ""), separator, iter(()))) for n, line in head)
    return [(number, row) for number, row in rows if any(row)]


def _layout(rows: Rows, separator: str, wanted: Wanted) -> Layout | None:
    found = None
    names: list[str] = []
    column = 0
    for index, (_, row) in enumerate(rows):
        if found is not None and _is_data(row, names, column):
            break
        named = _uncommented(row, separator)
        if (values := wanted.value_columns(named)) and not any(map(_is_fraction, named)):
            found, names, column = index, named, named.index(values[0])
    if found is None:
        return None
    below = (row for _, row in rows[found + 1 :] if not is_remark(row, len(names)))
    sample = list(islice(below, SAMPLE))
    if _has_row_names(sample, names, column, separator):
        names, column = ["", *names], column + 1
    fits = [
        (len(row) == len(names)) + (len(row) > column and cells.is_number(row[column]))
        for row in sample
    ]
    number, written = rows[found]
    fit = sum(fits) / len(fits) if fits else 0
    return Layout(separator, number, written, _complete(names), sample, fit)


def is_remark(row: list[str], width: int) -> bool:
    """A comment or a code fence. An id may begin with `#` too, but then the row is complete."""
    if not row[0].startswith(("#", "```")):
        return False
    if len(row) == 1 < width:
        return True
    return re.match("# |##|#$|```", row[0]) is not None and not any(map(cells.is_number, row))


def _is_data(row: list[str], names: list[str], column: int) -> bool:
    if re.match("# |##|#$", row[0]):
        return False
    shifted = len(row) > len(names)
    values = row[column : column + 1 + shifted]
    return any(cells.is_number(cell) or cell == "NA" for cell in values)


def _uncommented(row: list[str], separator: str) -> list[str]:
    """numpy and PLINK put a `#` before the header."""
    if row[0] == "#":
        return row[1:] if separator == cells.SPACES else row
    return [row[0].lstrip("# "), *row[1:]]


def _is_fraction(cell: str) -> bool:
    return cell.startswith(("0.", "0,")) and cells.is_number(cell)


def _has_row_names(sample: list[list[str]], names: list[str], column: int, separator: str) -> bool:
    """R's write.table names no column for them. `a,0,05` looks the same, but has no point."""
    longer = [row for row in sample if len(row) == len(names) + 1]
    return (
        len(longer) > 0.9 * len(sample)
        and any(row[-1] for row in longer)
        and not any(cells.is_number(row[0]) and "." in row[0] for row in longer)
        and (separator != "," or any("." in row[column + 1] for row in longer))
    )


def _complete(names: list[str]) -> list[str]:
    return [
        name or (f"column_{index + 1}" if index else ROW_NAMES) for index, name in enumerate(names)
    ]


def _likely_header(rows: Rows) -> list[str]:
    widths = Counter(len(row) for _, row in rows).most_common(1)
    return next((row for _, row in rows if len(row) == widths[0][0]), [])
