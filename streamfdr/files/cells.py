"""Cutting lines into cells, and reading the cells that are numbers."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from streamfdr.files.lines import MAX_LINE, NumberedLines

SPACES = " "  # as a separator: any run of spaces and tabs
WORD = re.compile(r'"((?:[^"\\]|\\.|"")*+)"(?!\S)|(\S+)')
MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n", ".", "-"])
DECIMAL = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # or three decimals
GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*")

# What a workbook's reader puts in place of a cell that has no value of its own.
UNCALCULATED, MERGED = "#UNCALCULATED!", "#MERGED!"
_ERRORS = "REF! DIV/0! VALUE! NAME? NUM! NULL! N/A SPILL! CALC! FIELD! BLOCKED! CONNECT! BUSY!"
_ERRORS += " UNKNOWN! PYTHON! ERROR! GETTING_DATA"
FAULTS = {f"#{x}": f"has the error #{x}. Mend its formula." for x in _ERRORS.split()} | {
    UNCALCULATED: "has a formula that has not been calculated. Open the workbook in a "
    "spreadsheet, recalculate it and save it.",
    MERGED: "is merged with another cell. Unmerge them, and give each test its own values.",
}

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))
_decode_floats = msgspec.json.Decoder(list[float | None]).decode


class Codes(list[str]):
    """Cells such as generated ids, which need no tidying, and are neither errors nor gaps.

    Each has from 5 to `LONGEST` characters of ASCII, and no space or #.
    """

    LONGEST = 256

    @classmethod
    def of(cls, column: Sequence[Any]) -> "Codes | None":
        try:
            text = np.frombuffer(" ".join(column).encode("ascii"), np.uint8)
        except (TypeError, UnicodeError):
            return None
        if len(ends := np.flatnonzero(text <= ord("#"))) != len(column) - 1:
            return None
        lengths = np.diff(ends, prepend=-1, append=len(text)) - 1
        return cls(column) if lengths.min() >= 5 and lengths.max() <= cls.LONGEST else None


def split(line: str, separator: str, more: NumberedLines) -> list[str]:
    """One row's cells, without padding. A quoted cell may take further lines from `more`.

    Raises `csv.Error` if a quote is not closed.
    """
    if separator == SPACES:
        return [bare or re.sub(r'["\\]"', '"', text).strip() for text, bare in WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    for spelling in (line, line.replace('\\"', '""')):  # R's write.table escapes with a backslash
        try:
            return [cell.strip() for cell in next(reader([spelling], separator))]
        except csv.Error:
            continue
    # Text after a closing quote, as in `"Free" shipping`, takes nothing from other rows.
    rows = list(reader([line, ""], separator, strict=False))
    row = rows[0] if len(rows) > 1 else next(reader(_continued(line, more), separator))
    return [cell.strip() for cell in row]


def reader(lines: Iterable[str], separator: str, strict: bool = True) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _continued(line: str, more: NumberedLines) -> Iterator[str]:
    size = len(line)
    yield line + "\n"
    for _, line in more:
        size += len(line) + 1
        if size > MAX_LINE:
            return
        yield line + "\n"


def _tidy(cell: str) -> str:
    if cell.isascii() or any(char.isdigit() and not char.isdecimal() for char in cell):
        return cell  # 10⁵ is not 105
    return unicodedata.normalize("NFKC", cell).replace("−", "-")


def is_number(cell: str) -> bool:
    return DECIMAL.fullmatch(_tidy(cell)) is not None


def is_words(row: list[str]) -> bool:
    """As in a header: no number, and no gap but above row names."""
    return not any(is_number(x) or x.lower() in MISSING for x in (row if row[0] else row[1:]))


def sure_marks(cells: Iterable[str]) -> set[str]:
    """The marks that are used where they can only be decimal ones."""
    sure = [cell for cell in cells if is_number(cell) and not THOUSANDS.fullmatch(cell)]
    return {mark for cell in sure for mark in ".," if mark in cell}


def thousands_mark(counts: Iterable[str], decimal: set[str]) -> str | None:
    """The mark that groups these counts' digits, if that is certain.

    20,000 may be 20 with three decimals, but no count is 1,240 with decimals. 1.240 shows nothing,
    since programs write weighted counts so.
    """
    for found in filter(None, map(GROUPED.fullmatch, counts)):
        certain = found[2] or decimal or (found[1] == "," and not found[0].endswith("000"))
        if certain and found[1] not in decimal:
            return found[1]
    return None


def plain_numbers(cells: Sequence[str], mark: str | None) -> list[float | None] | None:
    """What `number` gives for each cell, much faster; None unless all are absent or JSON's."""
    if mark == ",":
        return None
    cells = cells if all(cells) else [cell or "null" for cell in cells]
    text = ",".join(cells)
    if not mark and text.count(",") >= len(cells):  # decimal commas
        text = ",".join([cell.replace(",", ".") for cell in cells])
    try:
        numbers = _decode_floats(f"[{text.replace('NA', 'null')}]")
    except (msgspec.DecodeError, UnicodeError):
        return None
    return numbers if len(numbers) == len(cells) else None


def number(cell: str, mark: str | None) -> float | str | None:
    """The cell's number; None if it says there is none; else its text, for the codec to judge.

    `mark` is the decimal mark, which tells 1,234 from 1.234; None where there are no thousands.
    """
    text = _tidy(cell)
    if not DECIMAL.fullmatch(text):
        if text.startswith(("<", "≤")) and is_number(bound := text[1:].lstrip("= ")):
            return "<" + bound.replace(",", ".")
        return None if text.lower() in MISSING else cell
    if mark and mark not in text and THOUSANDS.fullmatch(text):
        raise ambiguous(cell)
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else cell


def ambiguous(cell: str) -> ValueError:
    return ValueError(
        f"{cell!r} could be thousands or a decimal. Save numbers with no thousands separator, "
        "counts with no decimals, and the rest with a decimal point."
    )
