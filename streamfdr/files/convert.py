"""Columns of text to the fields of events. Every table passes through this, however stored."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import chain
from typing import Any

import numpy as np

from streamfdr.events import MAX_FEATURES
from streamfdr.files import cells
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import Columns, RequiredColumns
from streamfdr.files.numbers import Numbers
from streamfdr.procedures.inputs import ARMS_NUMBERS
from streamfdr.procedures.interface import Floats

# The roles that are not read as numbers.
TEXT = ("type", "id", "family", "batch", "side", "better", "final", "passthrough")
REAL = ("p_value", "e_value", "weight", "features")  # the rest are written as integers if whole
COUNTS = ("lag", "deadline", "n", "successes")  # the last parts of their roles
TIMES = ("time", "start", "end", "ends")
NO_ID = frozenset([".", "-", "NA", "N/A", "#N/A", "<NA>", "NULL", "null", "\\N", "NaN", "nan"])
DATE_AS_NUMBER = re.compile(r"[3-5][0-9]{4}([.,][0-9]+)?|(19|20)[0-9]{2}[01][0-9][0-3][0-9]")
SPACED_ZONE = re.compile(r"(?<=[0-9]) (?:UTC|GMT|Z|([-+][0-9:]{2,5}))$")
# Not 01/02/2026, which is one day in America and another in Europe.
OTHER_DATES = ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y")
DATE_AND_REST = re.compile(r"(?![0-9]{4}-)(.{8,18}?)((?: [0-9]{2}:.*)?)")


class Converter:
    """Makes chunks of one table's cells. `sample` has its first rows.

    If `quotes_text`, a cell that still reads NA was in quotes. `numbers` names the columns that
    are stored as numbers, and stay so unless the policy reads them as names. `has_points` says
    that a point is known to be the decimal mark.
    """

    def __init__(
        self,
        columns: Columns,
        required: RequiredColumns,
        sample: Sequence[Sequence[str]],
        quotes_text: bool = False,
        numbers: Sequence[str] = (),
        has_points: bool = False,
    ) -> None:
        self._columns = columns
        read = [(columns.sources[x], role) for role, x in required.names() if x in columns.sources]
        names = {column for column, role in read if role in TEXT and role != "passthrough"}
        self._numeric = {column: "numbers" for column in numbers if column not in names}
        self._numeric |= {column: role for column, role in reversed(read) if role not in TEXT}
        uses = Counter(column for column, role in read if role not in ("passthrough", "numbers"))
        self._shared = {column for column, count in uses.items() if count > 1}
        self._id = columns.roles.get("id") if len(required.fields.id) == 1 else None
        self._no_id = NO_ID - {"NA"} if quotes_text else NO_ID
        places = {name: columns.header.index(name) for name in self._numeric}
        seen = {name: [x[at] for x in sample if any(x[at : at + 1])] for name, at in places.items()}
        self._decimal = cells.sure_marks(chain(*seen.values())) | set("." * has_points)
        self._counts = {x for x, role in self._numeric.items() if role.split(".")[-1] in COUNTS}
        counts = (cell for name in seen if name in self._counts for cell in seen[name])
        self._thousands = cells.thousands_mark(counts, self._decimal)
        self._mark = "," if self._decimal == {","} or self._thousands == "." else "."
        self.names = names | {columns.roles[x] for x in ["key"] if x in columns.roles}
        self._decisive = self.names | {x for x, role in self._numeric.items() if role != "numbers"}
        times = seen.get(name := columns.roles.get("time", columns.roles.get("start", "")))
        if times and all(map(DATE_AS_NUMBER.fullmatch, times)):
            columns.warnings.append(
                f"Column {name!r} is read as seconds, but {times[0]} looks like a date. "
                "If it is one, write it as 2026-03-01."
            )

    def mark(self, column: str) -> str | None:
        """A numeric column's decimal mark; None for p-values, which have no thousands."""
        return None if self._numeric.get(column) == "p_value" else self._mark

    def chunk(
        self, lines: Sequence[int], table: list[Sequence[str]], plain: Mapping[str, list[Any]] = {}
    ) -> Chunk:
        """`plain` has the `plain_numbers` of any column for which the caller has them already."""
        chunk = Chunk(lines, table, {}, [None] * len(lines), [None] * len(lines))
        problems: dict[int, str] = {}
        for name, column in zip(self._columns.header, table, strict=True):
            if isinstance(column, cells.Codes) and name not in self._numeric:
                chunk.fields[name] = column.copy()
                continue
            if name in self.names:
                self._find_faults(name, column, problems)
            if name in self._numeric:
                chunk.fields[name] = self._numbers(name, column, plain.get(name), problems)
            elif name == self._id and not self._no_id.isdisjoint(column):
                chunk.fields[name] = [None if x in self._no_id else x or None for x in column]
            elif not any(column):
                chunk.fields[name] = [None] * len(column)
            else:
                chunk.fields[name] = list(column) if all(column) else [x or None for x in column]
        chunk.fields |= {name: chunk.fields[x] for name, x in self._columns.copies.items()}
        for row, problem in problems.items():
            chunk.reject(row, problem)
        return chunk

    def _find_faults(self, name: str, column: Sequence[str], problems: dict[int, str]) -> None:
        """A spreadsheet's error is no name. As a number, it is for the codec to refuse."""
        if name in self._decisive and "#" in "".join(column):
            faults = cells.FAULTS if name in self.names else (cells.UNCALCULATED, cells.MERGED)
            for row, cell in enumerate(column):
                if cell in faults and not (name == self._id and cell in NO_ID):
                    problems[row] = f"The cell in column {name!r} {cells.FAULTS[cell]}"

    def _count(self, cell: str) -> float | str | None:
        if (found := cells.GROUPED.fullmatch(cell)) and found[1] == self._thousands:
            return float(cell.replace(found[1], ""))
        if found and not found[2] and found[1] not in self._decimal:
            raise cells.ambiguous(cell)
        return cells.number(cell, None)

    def _numbers(
        self, name: str, column: Sequence[str], values: list[Any] | None, problems: dict[int, str]
    ) -> Any:
        role = self._numeric[name]
        mark = self.mark(name)
        is_count = name in self._counts
        if isinstance(column, Numbers) and mark != ",":
            if name not in self._shared and (view := _view(column.values, role, is_count)):
                return view
            if listed := _listed(column, role, is_count):
                return listed
        values = values or cells.plain_numbers(column, mark)
        if values is None or (is_count and "." not in self._decimal and _has_thousands(column)):
            self._find_faults(name, column, problems)
            values = list(column)
            for row, cell in enumerate(column):
                try:
                    values[row] = self._count(cell) if is_count else cells.number(cell, mark)
                except ValueError as error:
                    if role != "numbers":  # a field that is only copied cannot spoil its row
                        problems[row] = str(error)
            if role == "features" or role in TIMES:
                values = list(map(_as_list if role == "features" else iso_time, values))
        elif role in ARMS_NUMBERS and name not in self._shared:
            numbers = Numbers.of(values)
            if numbers and (view := _view(numbers.values, role, is_count)):
                return view
        if role in REAL:
            return values
        return list(map(_whole, values, column))


def _view(values: Floats, role: str, is_count: bool) -> memoryview | None:
    """Evidence that has no gap, and is all of one type, needs no object for each row."""
    if role not in ("p_value", "e_value", *ARMS_NUMBERS) or np.isnan(values).any():
        return None
    if role in REAL:
        return values.data
    if (whole := values == np.trunc(values)).all():
        return values.astype(np.int64).data
    return None if is_count or whole.any() else values.data


def _listed(column: Numbers, role: str, is_count: bool) -> list[Any] | None:
    """None for a count with a point, which may be in thousands."""
    if (listed := column.listed(as_integers=role not in REAL)) or is_count:
        return listed
    mixed = column.listed(as_integers=False) or []
    for row in np.flatnonzero(column.values == np.trunc(column.values)).tolist():
        mixed[row] = int(mixed[row])
    return mixed


def _has_thousands(column: Sequence[str]) -> bool:
    return "." in "".join(column) and any(map(cells.GROUPED.fullmatch, column))


def _whole(value: Any, cell: str) -> Any:
    """A whole number as an integer. A long one keeps the digits that a float would lose."""
    if type(value) is not float or not value.is_integer():
        return value
    if abs(value) < 2**53:
        return int(value)
    return int(cell) if re.fullmatch("-?[0-9]{1,19}", cell) else value


def iso_time(value: Any) -> Any:
    """A time as ISO 8601, if it is plain what it means. Anything else is for the codec to judge."""
    if not isinstance(value, str):
        return value
    value = SPACED_ZONE.sub(lambda x: x[1] or "Z", value)  # as BigQuery and Snowflake write it
    if found := DATE_AND_REST.fullmatch(value):
        for spelling in OTHER_DATES:
            with suppress(ValueError):
                return datetime.strptime(found[1], spelling).date().isoformat() + found[2]
    return value


def _as_list(value: Any) -> Any:
    """A cell of features may hold a whole list, as JSON and Python write it."""
    if isinstance(value, str) and value.startswith("[") and value.endswith("]"):
        items = [item.strip() for item in value[1:-1].split(",")]
        if len(items) > MAX_FEATURES:  # the codec will refuse it for its length alone
            return items
        return [cells.number(item, None) for item in items]
    return value
