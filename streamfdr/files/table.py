"""CSV, TSV and their kin, as R, pandas and spreadsheets save them."""

import re
from collections.abc import Iterator
from itertools import chain, dropwhile
from typing import Any

import msgspec

from streamfdr.events import MAX_FEATURES
from streamfdr.files import cells, columns, layout
from streamfdr.files.cells import NumberedLines
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.lines import Lines
from streamfdr.files.rows import Event, Row, with_copies

NUMERIC = ("p_value", "e_value", "weight", "features", "lag", "deadline", "time")
DATE_AS_NUMBER = re.compile(r"[3-5][0-9]{4}([.,][0-9]+)?|(19|20)[0-9]{2}[01][0-9][0-3][0-9]")
TOTALS = frozenset(["total", "totals", "grand total", "sum", "mean", "average"])

encode = msgspec.json.Encoder().encode


class Table:
    def __init__(
        self,
        lines: Lines,
        head: list[tuple[int, str]],
        rest: NumberedLines,
        wanted: RequiredColumns,
        key: str | None,
    ) -> None:
        self._lines = lines
        self._layout = found = layout.find(head, wanted, lines.name)
        self._body = chain(dropwhile(lambda line: line[0] < found.line, head), rest)
        self.header = found.header
        self.columns = columns.match(found.header, wanted, key, lines.name)
        self._wanted = wanted
        self._value = found.header.index(wanted.value_columns(found.header)[0])
        if "id" not in self.columns.roles and self._has_named_rows():
            self.columns.sources["id"] = self.columns.roles["id"] = layout.ROW_NAMES
            self.columns.notes.append("The row names are read as id.")
        if any(line.strip() for number, line in head if number < found.line):
            self.columns.notes.append(
                f"The header is on line {found.line}; those above are skipped."
            )
        # R quotes all text, the header too, so there a bare NA is no name.
        self._quotes_text = dict(head)[found.line].startswith('"')
        self._copies = self.columns.copies(wanted)
        self._features = self.columns.roles.get("features")
        self._numeric = self._numeric_columns(wanted)
        if "time" in self.columns.roles:
            self._warn_of_dates(self.columns.roles["time"])
        self.has_types = "type" in self.columns.roles

    def _has_named_rows(self) -> bool:
        """Whole numbers are the index that pandas and R write, which repeats from file to file."""
        return self.header[0] == layout.ROW_NAMES and any(
            row[0] and not row[0].isdigit() for row in self._layout.sample
        )

    def _warn_of_dates(self, column: str) -> None:
        """A spreadsheet's day numbers, and 20260301, would pass for seconds."""
        index = self.header.index(column)
        times = [row[index] for row in self._layout.sample if any(row[index : index + 1])]
        if times and all(map(DATE_AS_NUMBER.fullmatch, times)):
            self.columns.warnings.append(
                f"Column {column!r} is read as seconds, but {times[0]} looks like a date. "
                "If it is one, write it as 2026-03-01."
            )

    def _numeric_columns(self, wanted: RequiredColumns) -> list[tuple[str, str | None, bool]]:
        """Each one's name, its decimal mark (None for p-values), and whether it counts things."""
        sources = self.columns.sources
        roles = {sources[name]: role for role, name in reversed(wanted.names()) if name in sources}
        roles = {column: role for column, role in roles.items() if role in NUMERIC}
        marks = cells.decimal_marks(
            cell
            for row in self._layout.sample
            for column, cell in zip(self.header, row, strict=False)
            if column in roles
        )
        mark = "," if marks == {","} else "."
        return [
            (column, None if role == "p_value" else mark, role in ("lag", "deadline", "time"))
            for column, role in roles.items()
        ]

    def __iter__(self) -> Iterator[Row]:
        """Hold back a row called "Total": if it is the last, it is a spreadsheet's and no test."""
        held = None
        for row in self._rows():
            if held:
                yield held
            held = row if row.cells[0].lower().rstrip(":") in TOTALS else None
            if not held:
                yield row
        if held:
            problem = "This looks like a row of totals. Remove it, or if it is a test, rename it."
            yield _unusable(held.line, held.cells, problem)

    def output_cells(self, row: Row) -> list[str]:
        return row.cells

    def _rows(self) -> Iterator[Row]:
        separator, written, width = self._layout.separator, self._layout.written, len(self.header)
        for number, line in self._body:
            if separator == cells.SPACES and re.match(r"\s*#(\s|$)", line):
                continue
            try:
                row = cells.split(line, separator, self._body)
            except cells.OpenQuote:
                raise self._lines.error(
                    number,
                    "a quote opens here, and is not closed within the limit of 1 MiB for a row. "
                    "Close it, and double any quote that is part of the text.",
                ) from None
            if not any(row) or row == written or layout.is_remark(row, width):
                continue
            if self._quotes_text and "NA" in row and '"NA"' not in line:
                row = ["" if cell == "NA" else cell for cell in row]
            if self._is_another_header(row):
                raise self._lines.error(
                    number,
                    "another table begins here, with its columns in other places. Give the file "
                    "one header, and every row its order of columns.",
                )
            if len(row) != width and (problem := self._misfit(number, row)):
                yield _unusable(number, row, problem)
                continue
            if row[0].startswith("# "):
                problem = "This may be a comment or a test. Remove the row, or its `# `."
                yield _unusable(number, row, problem)
                continue
            try:
                event = self._event(row)
            except ValueError as error:
                yield _unusable(number, row, str(error))
            else:
                yield Row(number, row, encode(with_copies(event, self._copies)), event)

    def _is_another_header(self, row: list[str]) -> bool:
        """A row of units or labels is none: it leaves the values where they are."""
        if len(row) > self._value and cells.is_number(row[self._value]):
            return False
        row = list(dropwhile(lambda cell: not cell, reversed(row)))[::-1]
        if len(row) < 2 or not layout.is_words(row):
            return False
        written = self._layout.written
        if found := self._wanted.value_columns(row):
            place = self._value - (len(self.header) - len(written))
            return row.index(found[0]) != place and (len(found[0]) > 1 or found[0] in written)
        return row[0] == written[0] != ""

    def _misfit(self, number: int, row: list[str]) -> str | None:
        """Why a row that is longer or shorter than the header cannot be trusted."""
        separator, width = self._layout.separator, len(self.header)
        # A stray comma moves the cells after it, even if only an empty one falls off the end.
        too_long = len(row) > self._layout.longest and separator != "\t"
        if too_long or any(row[width:]) or separator == cells.SPACES:
            remedy = layout.quoting(separator)
            return f"The row has {len(row)} cells, and the header {width}. {remedy}"
        ends_in_value = number == self._lines.unended and len(row) == self._value + 1
        if ends_in_value and cells.number(row[-1], None) == 0:
            return "The file seems to be cut short within this number. Copy or save it again."
        return None

    def _event(self, row: list[str]) -> Event:
        event: Event = {name: cell for name, cell in zip(self.header, row, strict=False) if cell}
        for column, mark, whole in self._numeric:
            if (cell := event.get(column)) is None:
                continue
            value: Any = cells.number(cell, mark)
            if value is None:
                del event[column]
                continue
            if whole and type(value) is float and value.is_integer() and abs(value) < 2**53:
                value = int(value)
            event[column] = _as_list(value) if column == self._features else value
        return event


def _as_list(value: float | str) -> Any:
    """A cell of features may hold a whole list, as JSON and Python write it."""
    if isinstance(value, str) and value.startswith("[") and value.endswith("]"):
        items = [item.strip() for item in value[1:-1].split(",")]
        if len(items) > MAX_FEATURES:  # the engine will refuse it for its length alone
            return items
        return [cells.number(item, None) for item in items]
    return value


def _unusable(line: int, row: list[str], problem: str) -> Row:
    return Row(line, row, encode(row), {}, problem)  # a list is no event, and loses nothing
