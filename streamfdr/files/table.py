"""CSV, TSV and their kin, as R, pandas and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain

from streamfdr.engine.inputs import rows_of
from streamfdr.files import cells, columns, header
from streamfdr.files.cells import SPACES, is_number
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import NEED_NO_VALUE, RequiredColumns
from streamfdr.files.convert import Converter
from streamfdr.files.header import cell_at
from streamfdr.files.lines import Lines
from streamfdr.files.shifts import Shifts

ROW_NAMES = "row_names"
TWO_WORDS = re.compile(r"(?<!\S)(p (adj|val)(usted|ue)?|(adj|adjusted|-?log10) p)(?!\S)", re.I)
PADDING = " \t\v\f\x1c\x1d\x1e\x1f"  # what `str.strip` removes from a line of ASCII
TOTALS = re.compile(r"(totals?|grand total|sum|mean|average):*", re.IGNORECASE)


class Table:
    """The rows below a header. No row is tested whose cells may be in the wrong columns."""

    def __init__(
        self, lines: Lines, head: list[str], required: RequiredColumns, key: str | None
    ) -> None:
        self._lines, self._required = lines, required
        self._found = found = header.find(head, required, lines.name)
        self._separator, self._value = found.separator, found.value
        self.header = [
            x or (f"column_{i + 1}" if i else ROW_NAMES) for i, x in enumerate(found.names)
        ]
        # Whole numbers are the index that pandas and R write, which repeats from file to file.
        sample = list(found.below.values())
        named = self.header[0] == ROW_NAMES and any(x[0] and not x[0].isdigit() for x in sample)
        self.columns = columns.match(self.header, required, key, lines.name, ROW_NAMES * named)
        self.columns.notes += lines.notes
        typed = self.columns.roles.get("type")
        self._type = self.header.index(typed) if typed in self.header else None
        self._first = int(self.header[0] == ROW_NAMES and not named)  # the first column of labels
        if any(map(str.strip, lines.take(found.line - 1))):
            self.columns.notes.append(
                f"The header is on line {found.line}; those above are skipped."
            )
        _, text = next(iter(lines))
        if self._separator == SPACES and (name := TWO_WORDS.search(text)):
            raise lines.error(
                found.line,
                f"{name[0]!r} could be one name or two, so a column could be taken for its "
                "neighbour. Save the table with commas or tabs.",
            )
        self._written = self._split(found.line, text, iter(lines))
        # R quotes all text, the header too, so there a bare NA is no name.
        self._quotes_text = text.startswith('"')
        self._converter = Converter(self.columns, required, sample, self._quotes_text)
        self._named_width = len(_trimmed(found.names))
        used = {*self.columns.sources.values(), *self.columns.roles.values()}
        last = max((at for at, name in enumerate(self.header) if name in used), default=0)
        names = {at for at, name in enumerate(self.header) if name in self._converter.names}
        self._shifts = Shifts(sample, self._named_width, names | {self._value}, last)
        short = {line: row for line, row in found.below.items() if len(row) < self._named_width}
        doubts = [(line, doubt) for line, row in short.items() if (doubt := self._shift(row))]
        if 2 * len(doubts) > len(sample):  # then the whole rows may be those with a stray separator
            raise lines.error(doubts[0][0], f"most rows are like this one. {doubts[0][1]}")

    def chunks(self, size: int) -> Iterator[Chunk]:
        while block := self._lines.take(size):
            numbers = range(self._lines.taken - len(block) + 1, self._lines.taken + 1)
            if chunk := self._plain_chunk(block, numbers):
                yield chunk
            elif rows := self._rows(block, numbers.start):
                yield self._checked(rows)

    def _plain_chunk(self, block: list[str], numbers: range) -> Chunk | None:
        """The fast path, for lines that are all whole rows of data."""
        separator, step = self._separator, len(self.header) + 1
        text = f"{separator}\n{separator}".join([*block, ""])  # a cell "\n" ends each row
        if '"' not in text and separator != SPACES:
            flat = text.split(separator)
            flat.pop()
        else:
            rows = cells.reader(block, separator) if separator != SPACES else map(str.split, block)
            try:
                flat = [cell for row in rows for cell in (*row, "\n")]
            except csv.Error:
                return None
        if flat[step - 1 :: step] != ["\n"] * len(block) or len(flat) != step * len(block):
            return None
        table: list[Sequence[str]] = [flat[place::step] for place in range(step - 1)]
        if not text.isascii() or any(x in text for x in PADDING if x != separator):
            table = [list(map(str.strip, column)) for column in table]
        name = self.header[self._value]
        if (
            self._lines.unended == self._lines.taken
            or self._is_totals([column[-1] for column in table])
            or ("#" in text and any(cell[:1] == "#" for cell in table[0]))
            or (separator == SPACES and '"' in text)
            or (separator == SPACES and self._shifts.word_among_fractions(table) is not None)
            or (self._quotes_text and '"NA"' in text)
            or not (values := cells.plain_numbers(table[self._value], self._converter.mark(name)))
        ):
            return None
        if self._quotes_text and "NA" in text:
            table = [["" if cell == "NA" else cell for cell in column] for column in table]
        gaps = [] if all(table[self._value]) else rows_of("", table[self._value])
        if gaps and self._type is not None:
            types = table[self._type]
            gaps = [row for row in gaps if types[row] not in NEED_NO_VALUE]
        if not all(self._row(numbers[row], block[row], iter(())) for row in gaps):
            return None
        return self._converter.chunk(numbers, table, {name: values})

    def _rows(self, block: list[str], first: int) -> header.Rows:
        """The rows of data. If the last is called "Total", read on to see if it ends the file."""
        rows: header.Rows = {}
        lines = chain(enumerate(block, first), self._lines)
        row = [""]
        for number, line in lines:
            if found := self._row(number, line, lines):
                rows[number] = row = found
            if number >= first + len(block) - 1 and not self._is_totals(row):
                break
        return rows

    def _split(self, number: int, line: str, more: Iterator[tuple[int, str]]) -> list[str]:
        try:
            return cells.split(line, self._separator, more)
        except csv.Error:
            raise self._lines.error(
                number,
                "a quote opens here, and is not closed within the limit of 1 MiB for a row. "
                "Close it, and double any quote that is part of the text.",
            ) from None

    def _row(self, number: int, line: str, more: Iterator[tuple[int, str]]) -> list[str] | None:
        separator, width = self._separator, len(self.header)
        comment = separator == SPACES and re.match(r"\s*#(\s|$)", line)
        row = self._split(number, line, more)
        if '"' in line and self._joins_rows(row):
            raise self._lines.error(
                number,
                "a quote opens here, and runs over several lines that look like rows. Put quotes "
                "around each cell that has one, and double any quote that is part of the text.",
            )
        if comment or not is_number(cell_at(row, self._value)):
            if not any(row) or row == self._written:
                return None
            if self._is_another_header(row) and not self._needs_no_value(row):
                raise self._lines.error(
                    number,
                    "another table begins here, with its columns in other places. Give the file "
                    "one header, and every row its order of columns.",
                )
            if comment or header.is_remark(row, width, self._value):
                return None
        if self._quotes_text and "NA" in row and '"NA"' not in line:
            return ["" if cell == "NA" else cell for cell in row]
        return row

    def _needs_no_value(self, row: list[str]) -> bool:
        """Whether it is a whole row with no value, of a type such as `start`."""
        if self._type is None or len(row) != len(self.header):
            return False
        return row[self._type] in NEED_NO_VALUE and not row[self._value]

    def _is_totals(self, row: list[str]) -> bool:
        """By its id, or by its first label, wherever the table begins."""
        id_column = self.columns.roles.get("id")
        labels = [row[0], next(filter(None, row[self._first :]), "")]
        labels += [cell_at(row, self.header.index(id_column))] if id_column else []
        return any(map(TOTALS.fullmatch, labels))

    def _joins_rows(self, row: list[str]) -> bool:
        """Whether two stray quotes, such as inch marks, have made one row of several."""
        first, *later = (x.split(self._separator) for x in self._separator.join(row).split("\n"))
        values = [x[self._value].strip() for x in (first, *later) if len(x) == len(self.header)]
        if not later or len(first) != len(self.header):
            return False
        return not cells.is_words(["", values[0]]) and any(map(is_number, values[1:]))

    def _is_another_header(self, row: list[str]) -> bool:
        """A row of units or labels is none: it leaves the values where they are."""
        names = _trimmed(header.uncommented(row, self._separator))
        own = _trimmed(header.uncommented(self._written, self._separator))
        if len(names) < 2 or not cells.is_words(names):
            return False
        if header.COMMENT.match(row[0]):  # then it is a header only if it is much like ours
            alike = len(set(names) & set(own)) > 1 or header.COMMENT.match(self._written[0])
            if len(names) != len(own) or not alike:
                return False
        if found := self._required.evidence_columns(names):
            place = own.index(self._found.names[self._value])
            return names.index(found[0]) != place and (len(found[0]) > 1 or found[0] in own)
        return row[0] == self._written[0] == own[0] != ""

    def _checked(self, rows: header.Rows) -> Chunk:
        width, last = len(self.header), max(rows)
        whole = (
            # A row that is too long keeps its text, in the last column.
            [*row[: width - 1], ",".join(row[width - 1 :])]
            if any(row[width:])
            else (row + [""] * (width - len(row)))[:width]
            for row in rows.values()
        )
        chunk = self._converter.chunk(list(rows), list(zip(*whole, strict=True)))
        for index, (number, row) in enumerate(rows.items()):
            if problem := self._problem(number, row, number == last):
                chunk.reject(index, problem, row)
        return chunk

    def _problem(self, number: int, row: list[str], is_last: bool) -> str | None:
        separator, width = self._separator, len(self.header)
        # A stray comma moves the cells after it, even if only an empty one falls off the end.
        too_long = len(row) > self._found.longest and separator != "\t"
        if too_long or any(row[width:]) or (separator == SPACES and len(row) != width):
            remedy = header.QUOTING[separator]
            return f"The row has {len(row)} cells, and the header {width}. {remedy}"
        if row[0].startswith("# "):
            return "This may be a comment or a test. Remove the row, or its `# `."
        if is_last and self._is_totals(row):
            return "This looks like a row of totals. Remove it, or if it is a test, rename it."
        if doubt := self._shift(row):
            return doubt
        ends_in_value = number == self._lines.unended and len(row) == self._value + 1
        if ends_in_value and re.fullmatch("0[.,]?0*|[.,]0+", row[-1]):
            return (
                "The file seems to be cut short within this number. Copy or save it again, or if "
                "the number is whole, end the line."
            )
        return None

    def _shift(self, row: list[str]) -> str | None:
        """Why a test's cells may stand in their neighbours' columns."""
        shifts = self._shifts
        if not is_number(cell_at(row, self._value)):
            return None
        if self._separator == SPACES and len(row) == len(self.header):
            if (at := shifts.word_among_fractions([[cell] for cell in row])) is None:
                return None
            return (
                f"{self.header[at]!r} holds numbers, but here it has {row[at][:60]!r}, so the "
                f"cells may have moved. {header.QUOTING[SPACES]} If the row is right, separate the "
                "cells with commas or tabs."
            )
        short = len(row) < self._named_width and shifts.may_lack_a_middle_cell(row)
        if short or (len(row) > self._found.longest and shifts.may_have_a_stray_separator(row)):
            return (
                f"The row has {len(row)} cells, and the header {len(self.header)}, so a column "
                "could be taken for its neighbour. Give every row one cell for each column, even "
                "if it is empty."
            )
        return None


def _trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]
