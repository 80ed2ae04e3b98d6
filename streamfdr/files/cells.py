"""Cutting lines into cells, and reading the cells that are numbers."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator

from streamfdr.files.lines import MAX_LINE

NumberedLines = Iterator[tuple[int, str]]

SPACES = " "  # as a separator: any run of spaces and tabs
WORD = re.compile(r'"((?:[^"\\]|\\.|"")*+)"(?!\S)|(\S+)')
MISSING = frozenset(["na", "n/a", "#n/a", "<na>", "null", "none", "\\n", ".", "-"])
DECIMAL = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # or three decimals

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))


class OpenQuote(ValueError):
    """A quote is not closed, so nobody can tell where the row ends."""


def split(line: str, separator: str, more: NumberedLines) -> list[str]:
    """One row's cells, without padding. A quoted cell may take further lines from `more`."""
    if '"' not in line:
        if separator == SPACES:
            return line.split()
        return [cell.strip() for cell in line.split(separator)]
    if separator == SPACES:
        return [bare or re.sub(r'["\\]"', '"', text).strip() for text, bare in WORD.findall(line)]
    try:
        return _quoted([line], separator, strict=True)
    except csv.Error:
        # Text after a closing quote, as in `"Free" shipping`, takes nothing from other rows.
        cells = _quoted([line, "\n"], separator, strict=False)
        if not _ends_in_quotes(line, separator):
            return cells
    try:
        return _quoted(_continued(line, more), separator, strict=True)
    except csv.Error:
        raise OpenQuote from None


def _quoted(lines: Iterable[str], separator: str, strict: bool) -> list[str]:
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    return [cell.strip() for cell in next(rows)]


def _ends_in_quotes(line: str, separator: str) -> bool:
    rows = csv.reader([line, ""], delimiter=separator, skipinitialspace=True)
    next(rows)
    return rows.line_num > 1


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


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell uses in a way that cannot be a thousands separator."""
    sure = (cell for cell in cells if is_number(cell) and not THOUSANDS.fullmatch(cell))
    return {mark for cell in sure for mark in ".," if mark in cell}


def number(cell: str, mark: str | None) -> float | str | None:
    """The cell's number; None if it says there is none; else its text, for the engine to judge.

    `mark` is the decimal mark, which tells 1,234 from 1.234; None where there are no thousands.
    """
    text = _tidy(cell)
    if not DECIMAL.fullmatch(text):
        if text.startswith(("<", "≤")) and is_number(bound := text[1:].lstrip("= ")):
            return "<" + bound.replace(",", ".")
        return None if text.lower() in MISSING else cell
    if mark and mark not in text and THOUSANDS.fullmatch(text):
        raise ValueError(
            f"{cell!r} could be thousands or a decimal. Save numbers with a decimal point "
            "and no thousands separator."
        )
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else cell
