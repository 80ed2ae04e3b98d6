"""Finding a table's separator and header from its first lines.

The header is the last row that names the value's column before the first row of data. The
standard library's sniffer knows no such thing, and fails on titles and on decimal commas.
"""

import math
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from streamfdr.errors import InputError
from streamfdr.files import cells, columns
from streamfdr.files.columns import RequiredColumns

SEPARATORS = ("\t", ";", ",", "|", cells.SPACES)
ROW_NAMES = "row_names"
SAMPLE = 200
# A ruled line, and the count of rows, as SQL shells and Markdown print them.
FURNITURE = re.compile(r"(?=.*--)[-+|: ]++|\([0-9]+ rows?( affected)?\)")

Rows = list[tuple[int, list[str]]]


class Layout(NamedTuple):
    separator: str
    line: int  # the header's
    written: list[str]  # the header as the file has it
    header: list[str]  # a name for each cell of a row
    sample: list[list[str]]
    fit: float
    longest: int  # the cells that a row may have, if those past the header's are empty
    in_doubt: bool  # many rows are longer than the header, and we cannot tell why


def find(head: list[tuple[int, str]], wanted: RequiredColumns, file: str) -> Layout:
    tables = {
        separator: _rows(head, separator)
        for separator in SEPARATORS
        if separator == ";" or any(separator in line for _, line in head)  # ";" for one column
    }
    texts = dict(head)
    layouts = [_layout(rows, separator, wanted, texts) for separator, rows in tables.items()]
    found = [layout for layout in layouts if layout]
    if found and found[-1].separator == cells.SPACES and _cuts_a_name(found[-1], tables, wanted):
        del found[-1], tables[cells.SPACES]
    if found:
        best = max(found, key=lambda layout: (layout.fit, len(layout.header) > 1))
        if best.in_doubt:
            raise InputError(
                f"{file}, line {best.line}: many rows have more cells than this header, so a "
                "column could be taken for its neighbour. Name every column, also one of row "
                f"names. {quoting(best.separator)}"
            )
        return best
    header = max((_likely_header(rows) for rows in tables.values()), key=len)
    if any("\0" in line for _, line in head):
        raise InputError(f"{file} is not text. Save it as CSV, TSV or JSON lines.")
    if any(map(_is_fraction, header)):
        raise InputError(
            f"{file} has no header above its numbers. Add a first line that names the columns, "
            f"one of them {wanted.values[0]}."
        )
    raise columns.no_values(header, wanted, file)


def quoting(separator: str) -> str:
    """The remedy for rows of the wrong length."""
    return {
        ",": "Put quotes around any cell that has a comma, and use a decimal point.",
        cells.SPACES: "Put quotes around any cell that has a space, and write NA in empty ones.",
    }.get(separator, "Put quotes around any cell that has the separator in it.")


def _cuts_a_name(spaced: Layout, tables: dict[str, Rows], wanted: RequiredColumns) -> bool:
    """Whether its `p` is a word of a name such as `adjusted p`, by another separator."""
    word = wanted.value_columns(spaced.header)[0]
    for separator, rows in tables.items():
        header = dict(rows).get(spaced.line, [])
        if separator == cells.SPACES or len(header) < 2:
            continue
        below = [row for number, row in rows if number > spaced.line and len(row) == len(header)]
        for column, name in enumerate(header):
            if word in name.split() and any(cells.is_number(row[column]) for row in below):
                return True
    return False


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


def _layout(
    rows: Rows, separator: str, wanted: RequiredColumns, texts: dict[int, str]
) -> Layout | None:
    found = None
    names: list[str] = []
    column = 0
    named_widths: set[int] = set()  # of the rows so far that could be some table's header
    for index, (_, row) in enumerate(rows):
        if found is not None and _is_data(row, names, column):
            break
        named = _uncommented(row, separator)
        if values := wanted.value_columns(named):
            # A cell of data may read `P` too, and a column of quantiles may be called 0.025.
            below_a_header = len(row) in named_widths and not is_words(row)
            surely_a_header = index == 0 and len(values[0]) > 1 and separator != cells.SPACES
            if surely_a_header or not (below_a_header or any(map(_is_fraction, named))):
                found, names, column = index, named, named.index(values[0])
        if len(row) > 1 and is_words(row) and not row[0].startswith("#"):
            named_widths.add(len(row))
    if found is None:
        return None
    below = (row for _, row in rows[found + 1 :] if not is_remark(row, len(names)))
    sample = list(islice(below, SAMPLE))
    number, written = rows[found]
    longest, in_doubt = len(names), False
    longer = [row for row in sample if len(row) > len(names)]
    # Between spaces, an empty cell leaves no trace, so a row may fit the header by chance.
    if 2 * len(longer) > len(sample) or (
        separator == cells.SPACES and len(longer) > max(len(sample) / 4, 1)
    ):
        longest = Counter(map(len, longer)).most_common(1)[0][0]
        usual = [row for row in longer if len(row) == longest]
        top = 1 if columns.candidates(wanted.fields.p_value, [names[column]]) else math.inf
        here, beside = (_holds_values(usual, at, top, separator) for at in (column, column + 1))
        ends_empty = not any(cell for row in usual for cell in row[len(names) :])
        as_from_r = texts[number].startswith('"') and not ends_empty
        if _may_have_row_names(sample, len(names)) and beside and (as_from_r or not here):
            names, column = ["", *names], column + 1
        else:
            in_doubt = not (ends_empty and here and not beside)
    fits = [
        (len(row) == len(names)) + (len(row) > column and cells.is_number(row[column]))
        for row in sample
    ]
    fit = sum(fits) / len(fits) if fits else 0
    return Layout(separator, number, written, _complete(names), sample, fit, longest, in_doubt)


def is_remark(row: list[str], width: int) -> bool:
    """A comment, a code fence or furniture. An id may begin with `#`, in a complete row."""
    if not row[0].startswith(("#", "```")):
        return row[0][:1] in "-+|:(" and FURNITURE.fullmatch(" ".join(row)) is not None
    if len(row) == 1 < width:
        return True
    return re.match("# |##|#$|```", row[0]) is not None and not any(map(cells.is_number, row))


def is_words(row: list[str]) -> bool:
    """As in a header: no number, and no gap but above row names."""
    return all(row[1:]) and not any(cells.is_number(x) or x.lower() in cells.MISSING for x in row)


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


def _may_have_row_names(sample: list[list[str]], width: int) -> bool:
    """R's write.table names no column for them."""
    longer = [row for row in sample if len(row) == width + 1]
    return len(longer) > 0.9 * len(sample) and not any(
        cells.is_number(row[0]) and "." in row[0] for row in longer
    )


def _holds_values(rows: list[list[str]], column: int, top: float, separator: str) -> bool:
    """Whether most of a column's numbers are in range, and are not the halves of `0,05`."""
    numbers = [row[column] for row in rows if cells.is_number(row[column])]
    if separator == "," and not any("." in cell for cell in numbers):
        return False
    values = (cells.number(cell, None) for cell in numbers)
    return sum(isinstance(x, float) and 0 <= x <= top for x in values) > 0.7 * len(numbers)


def _complete(names: list[str]) -> list[str]:
    return [
        name or (f"column_{index + 1}" if index else ROW_NAMES) for index, name in enumerate(names)
    ]


def _likely_header(rows: Rows) -> list[str]:
    widths = Counter(len(row) for _, row in rows).most_common(1)
    return next((row for _, row in rows if len(row) == widths[0][0]), [])
