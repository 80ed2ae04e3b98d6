"""Finding a table's separator and header: a row that names the value's column, above the data.

The standard library's sniffer knows no such thing, and fails on titles and on decimal commas.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

from streamfdr.errors import InputError
from streamfdr.files import cells, columns
from streamfdr.files.cells import SPACES, is_number
from streamfdr.files.columns import RequiredColumns

SAMPLE = 200  # rows
COMMENT = re.compile("# |##|#$|```")
# A ruled line, and the count of rows, as SQL shells and Markdown print them.
FURNITURE = re.compile(r"(?=.*--)[-+|: ]++|\([0-9]+ rows?( affected)?\)")
QUOTING = {
    ",": "Put quotes around any cell that has a comma, and use a decimal point.",
    SPACES: "Put quotes around any cell that has a space, and write NA in empty ones.",
    **dict.fromkeys("\t;|", "Put quotes around any cell that has the separator in it."),
}

Rows = dict[int, list[str]]  # by line
Marks = Callable[[Sequence[str]], list[str]]  # gives the names that mark a row as the header


class Header(NamedTuple):
    """One reading of a table's first lines, by one separator."""

    separator: str
    line: int
    names: list[str]  # one for each cell of a row
    value: int  # the place of the value's column
    below: Rows  # the first rows of data
    longest: int  # the cells that a row may have, if those past the header's are empty
    in_doubt: bool  # many rows are longer than the header, and we cannot tell why

    def fit(self) -> tuple[float, bool]:
        """How well the rows fit, for choosing among separators."""
        rows, width = self.below.values(), len(self.names)
        fits = sum((len(x) == width) + is_number(cell_at(x, self.value)) for x in rows)
        return fits / max(len(rows), 1), width > 1


def find(head: list[str], required: RequiredColumns, file: str) -> Header:
    used = [x for x in ("\t", ";", ",", "|", SPACES) if x == ";" or x in "".join(head)]
    tables = {separator: _rows(head, separator) for separator in used}  # ";" for one column

    def known_by(marks: Marks) -> Header | None:
        found = [
            x for sep, rows in tables.items() if (x := _header(rows, sep, required, head, marks))
        ]
        if found and found[-1].separator == SPACES and _has_separator(found[-1], tables):
            del found[-1], tables[SPACES]
        best = max(found, key=Header.fit, default=None)
        if best and (doubt := _doubt(best, head)):
            raise InputError(f"{file}, line {best.line}: {doubt}")
        return best

    if best := known_by(required.evidence_columns):
        return best
    widths = [(rows, _width(rows)) for rows in tables.values()]
    names = max((next((x for x in y.values() if len(x) == n), []) for y, n in widths), key=len)
    if any("\0" in line for line in head):
        raise InputError(f"{file} is not text. Save it as CSV, TSV, JSON lines or Parquet.")
    if any(map(_is_fraction, names)):
        raise InputError(
            f"{file} has no header above its numbers. Add a first line that names the columns, "
            f"one of them {required.values[0]}."
        )
    for rows in tables.values():
        for (line, top), (_, below) in pairwise(islice(rows.items(), SAMPLE)):
            groups: Iterable[str] = accumulate(top, lambda last, cell: cell or last)  # if merged
            joined = [f"{x}.{y}" for x, y in zip(groups, below, strict=False) if x and y]
            if found_joined := required.evidence_columns(joined):
                raise InputError(
                    f"{file}, line {line}: the header has two rows. Make it one row, with names "
                    f"such as {found_joined[0]!r}."
                )
    if best := known_by(required.value_columns):  # a table of starts and cancels
        return best
    raise columns.no_values(names, required, file)


def _rows(head: list[str], separator: str) -> Rows:
    """A stray quote in a title or a comment must not swallow the header."""
    rows: Rows = {}
    lines = more = enumerate(head, 1)
    while (numbered := next(lines, None)) is not None:
        number, line = numbered
        try:
            rows[number] = cells.split(line, separator, iter(()) if line[:1] == "#" else more)
        except csv.Error:
            lines = more = enumerate((x.replace('"', "") for x in head[number:]), number + 1)
    return {number: row for number, row in rows.items() if any(row)}


def _header(
    rows: Rows, separator: str, required: RequiredColumns, head: list[str], marks: Marks
) -> Header | None:
    named: Rows = {}  # the rows above the data that name the value's column
    widths: set[int] = set()  # of the rows so far that could be some table's header
    at = 0
    for index, (line, row) in enumerate(rows.items()):
        if named and not COMMENT.match(row[0]):
            shifted = len(row) > len(named[max(named)])  # by row names
            if any(is_number(cell) or cell == "NA" for cell in row[at : at + 1 + shifted]):
                break
        if values := marks(names := uncommented(row, separator)):
            # A cell of data may read `P` too, and a column of quantiles may be called 0.025.
            below_a_header = len(row) in widths and not cells.is_words(row)
            is_data = below_a_header or any(map(_is_fraction, row))
            if not is_data or (index == 0 and len(values[0]) > 1 and separator != SPACES):
                named[line], at = names, names.index(values[0])
        if len(row) > 1 and cells.is_words(row) and row[0][:1] != "#":
            widths.add(len(row))
    if not named:
        return None
    last = max(named)
    data = [x for x in rows.items() if x[0] > last and not is_remark(x[1], len(named[last]), at)]
    below = dict(data[:SAMPLE])

    def rank(line: int) -> tuple[bool, int]:
        """Titles come before the header, and comments may come after it too."""
        if not COMMENT.match(rows[line][0]):
            return len(named[line]) + 1 >= _width(below) >= len(named[line]), line
        return (True, -line) if len(named[line]) == _width(below) else (False, line)

    line = max(named, key=rank)
    names = named[line]
    at = names.index(marks(names)[0])
    header = Header(separator, line, names, at, below, len(names), False)
    top = 1 if columns.candidates(required.fields.p_value, [names[at]]) else math.inf
    return _explain_longer_rows(header, top, head[line - 1].startswith('"'))


def _explain_longer_rows(header: Header, top: float, quoted: bool) -> Header:
    """They may end in separators, or begin with row names, for which R's write.table has none."""
    separator, _, names, at, below, width, _ = header
    longer = {line: row for line, row in below.items() if len(row) > width}
    # Between spaces, an empty cell leaves no trace, so a row may fit the header by chance.
    many_between_spaces = separator == SPACES and len(longer) > max(len(below) / 4, 1)
    if 2 * len(longer) <= len(below) and not many_between_spaces:
        return header
    longest = _width(longer)
    usual = [row for row in longer.values() if len(row) == longest]

    def holds_values(column: int) -> bool:
        numbers = [row[column] for row in usual if is_number(row[column])]
        if separator == "," and not any("." in cell for cell in numbers):  # the halves of 0,05
            return False
        values = (cells.number(cell, None) for cell in numbers)
        return sum(isinstance(x, float) and 0 <= x <= top for x in values) > 0.7 * len(numbers)

    here, beside = holds_values(at), holds_values(at + 1)
    ends_empty = not any(cell for row in usual for cell in row[width:])
    one_more = longest == width + 1 and len(usual) > 0.9 * len(below)
    are_names = one_more and not any(is_number(row[0]) and "." in row[0] for row in usual)
    if are_names and beside and (not here or (quoted and not ends_empty)):
        return header._replace(names=["", *names], value=at + 1, longest=longest)
    return header._replace(longest=longest, in_doubt=not (ends_empty and here and not beside))


def _has_separator(spaced: Header, tables: dict[str, Rows]) -> bool:
    """Whether another separator splits the header and most rows. Spaces are then part of names."""
    others = (rows for separator, rows in tables.items() if separator != SPACES)
    return any(
        len(rows.get(spaced.line, ())) > 1
        and 2 * sum(len(rows.get(line, ())) > 1 for line in spaced.below) > len(spaced.below)
        for rows in others
    )


def _doubt(header: Header, head: list[str]) -> str | None:
    """Why the value's column could be mistaken for its neighbour."""
    if header.in_doubt:
        return (
            "many rows have more cells than this header, so a column could be taken for its "
            f"neighbour. Name every column, also one of row names. {QUOTING[header.separator]}"
        )
    aligned = re.search(r"\S\t\t+\S", head[header.line - 1]) and header.separator == "\t"
    if aligned and len(set(map(len, header.below.values()))) > 1:
        return (
            "tabs are used for alignment, so rows differ in their number of cells. Put exactly "
            "one tab between cells, or save the table as CSV."
        )
    if header.separator == SPACES and _is_misaligned(header, head):
        return (
            f"{header.names[header.value]!r} is not alone above its column of cells. A column's "
            "name, or a cell such as a date and time, has a space in it, so columns cannot be "
            "told apart. Save the table with commas or tabs."
        )
    return None


def _is_misaligned(header: Header, head: list[str]) -> bool:
    """In a printed table, whether counting words and looking down the page disagree."""
    text, width, at = head[header.line - 1], len(header.names), header.value
    lines = [head[line - 1] for line, row in header.below.items() if len(row) == width]
    whole = "\n".join([text, *lines])
    if '"' in whole or not re.search("(?m)^ |  ", whole):
        return False
    words = [word.span() for word in cells.WORD.finditer(text)]
    start, end = own = words[at - width]  # from the right, past any `#` or row names
    # R and pandas align on the right, so a name that goes on after a space may end no cell.
    right_aligned = all(len(line) == len(text) for line in lines)
    goes_on = re.match(r" \S", text[end:])

    def disagrees(line: str) -> bool:
        spans = [word.span() for word in cells.WORD.finditer(line)]
        above = [(a, b) for a, b in words if a < spans[at][1] and spans[at][0] < b]
        if right_aligned and (goes_on or any(b == end for _, b in spans)):
            return above != [own]
        return own not in above and any(a == start or b == end for a, b in spans)

    return sum(map(disagrees, lines)) > 0.9 * len(lines)


def is_remark(row: list[str], width: int, value: int) -> bool:
    """A comment, a code fence or furniture. An id or a value may begin with `#`, in a whole row."""
    if not row[0].startswith(("#", "```")):
        return row[0][:1] in "-+|:(" and FURNITURE.fullmatch(" ".join(row)) is not None
    if len(row) == 1 < width:
        return True
    cell = row[value] if len(row) == width and (width == 1 or any(row[1:])) else "words"
    like_a_value = re.fullmatch(r"[<≤>≥= ]*[-.,]?[0-9]\S*|##+|#[A-Z]\S+|nan", cell, re.I)
    is_row = like_a_value or cell.lower() in cells.MISSING or any(map(is_number, row))
    return COMMENT.match(row[0]) is not None and not is_row


def uncommented(row: list[str], separator: str) -> list[str]:
    """numpy and PLINK put a `#` before the header."""
    if row[0] == "#":
        return row[1:] if separator == SPACES else row
    return [row[0].lstrip("# "), *row[1:]]


def cell_at(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def _is_fraction(cell: str) -> bool:
    return cell.startswith(("0.", "0,")) and is_number(cell)


def _width(rows: Rows) -> int:
    """The number of cells that most rows have."""
    return Counter(map(len, rows.values())).most_common(1)[0][0] if rows else 0
