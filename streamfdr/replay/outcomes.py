"""Pairs each row of a table with what became of it, for `--format csv` and `streamfdr.decide`."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, count
from typing import Any, NamedTuple

import numpy as np

from streamfdr.codec import answers
from streamfdr.codec.answers import STILL_OPEN
from streamfdr.config.settings import Policy
from streamfdr.engine.inputs import rows_of
from streamfdr.engine.results import TYPES, Answers
from streamfdr.engine.runs import as_array, gaps_in
from streamfdr.files.chunk import CHUNK_ROWS, Chunk
from streamfdr.files.jsonl import JsonLines
from streamfdr.files.records import EventTable
from streamfdr.procedures.interface import Bools, Floats, Ints
from streamfdr.replay.run import Step
from streamfdr.report.retractions import NOWHERE, Retractions

COLUMNS = ("outcome", "threshold", "discovery", "reason")
ARMS_COLUMNS = ("p_value", "effect", "low", "high", "verdict", "n", "baseline", "confidence")
WORDS = ("outcome", "reason", "verdict")  # the columns of text
UNTESTED = ("update", "retracted")  # types of answer that compare nothing with a threshold
_WHOLE, _ADDED = -1, -2  # in place of an index: a record as a whole; and one that has no row


def added_columns(policy: Policy, table: EventTable) -> tuple[str, ...]:
    """A table of estimates keeps its own `n`."""
    if policy.rules.evidence != "arms":
        return COLUMNS
    return COLUMNS + tuple(x for x in ARMS_COLUMNS if x != "n" or x not in table.columns.header)


class Rows(NamedTuple):
    """Consecutive rows. NaN stands for an absent value, and a number for one of `words`."""

    cells: list[list[str]]  # the table's own columns, if they were asked for
    columns: dict[str, Floats]  # it lacks those that have had no value so far


class _Queue:
    """An array that grows at its end and shrinks at its start, both cheaply."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self.first = 0  # how many items have left

    @property
    def items(self) -> Floats:
        """A view, which must be gone before the array is resized."""
        return np.frombuffer(self._bytes)

    def extend(self, items: Any) -> None:
        self._bytes += np.ascontiguousarray(items, float).data

    def drop(self, count: int) -> None:
        del self._bytes[: 8 * count]
        self.first += count


class RowOutcomes:
    """Rows keep the table's order, so each is ready only when all earlier rows are.

    `names` are the columns to add.
    """

    def __init__(
        self,
        policy: Policy,
        table: EventTable,
        names: Sequence[str],
        with_cells: bool = False,
    ) -> None:
        self._table, self._names = table, names
        self._type_field = policy.rules.fields.type
        self._may_expire = bool(policy.rules.expire_after or policy.rules.forget_after)
        self._codes: dict[str | None, int] = defaultdict(count(1).__next__, {None: 0})
        # Of the rows that wait. One is `provisional` if its outcome may yet change.
        self._columns = {"outcome": _Queue()}
        self._cells: list[list[str]] = [[] for _ in table.source.header] if with_cells else []
        self._lines = _Queue()  # if the table has spans
        # By partition and offset: a record's last row, and its last index.
        self._records: dict[int, tuple[_Queue, _Queue]] = defaultdict(lambda: (_Queue(), _Queue()))
        self._count = self._done = 0
        self._most = CHUNK_ROWS  # rows in one of `Rows`
        self._starts: dict[tuple[int, str, str], int] = {}  # rows of open tests that can expire
        self._discoveries: dict[tuple[int, str, str], int] = {}  # that may yet be retracted
        self._retractions = Retractions[None](self._discoveries)

    @property
    def words(self) -> list[str]:
        return [word or "" for word in self._codes]

    def add(self, chunk: Chunk, steps: list[Step]) -> None:
        if chunk:
            self._add_rows(chunk, steps)
            self._most = max(self._most, len(chunk))
        for step in steps:
            self._add_untested(step)
            if parts := step.result.answers:
                self._add_answers(step.partition, parts)

    def _add_rows(self, chunk: Chunk, steps: list[Step]) -> None:
        """A bundle becomes a row for each of its tests, unless it is untested as a whole."""
        last = np.full(len(chunk), _WHOLE)
        types = chunk.fields.get(self._type_field, ())
        skipped = rows_of("tick", types) + rows_of("close_batch", types)
        if chunk.bundled:
            untested = {(step.partition, *x[:2]) for step in steps for x in _untested(step)}
            for row, tests in enumerate(chunk.bundled):
                if tests and (chunk.partitions[row], chunk.offsets[row], None) not in untested:
                    last[row] = tests - 1
            skipped += rows_of(0, chunk.bundled)
        if 0 in chunk.lines:
            last[rows_of(0, chunk.lines)] = _ADDED
        sizes = np.maximum(last + 1, last == _WHOLE)
        firsts = self._count + sizes.cumsum() - sizes
        blank = np.full(total := int(sizes.sum()), np.nan)
        self._count += total
        for column in self._columns.values():
            column.extend(blank)
        self._set(firsts[skipped][last[skipped] == _WHOLE], outcome=self._codes["skipped"])
        partitions = np.array(chunk.partitions if steps[1:] else ())
        for step in steps:
            own: Any = partitions == step.partition if steps[1:] else slice(None)
            rows, lasts = self._records[step.partition]
            done = bisect_left(rows.items, self._done)
            for queue, values in ((rows, firsts[own] + last[own].clip(0)), (lasts, last[own])):
                queue.drop(done)
                queue.extend(values)
        if self._table.has_spans:
            self._lines.extend(np.repeat(chunk.lines, sizes))
        if self._cells:
            for kept, cells in zip(self._cells, _cells(self._table, chunk, last), strict=True):
                kept.extend(cells)

    def _rows(self, partition: int, offsets: Any, indexes: list[int | None]) -> Ints:
        """The row of each test; -1 if it has none that still waits."""
        rows, lasts = self._records[partition]
        at = np.asarray(offsets) - rows.first
        if not len(rows.items):
            return np.full(len(at), -1)
        last, row = (x.items.take(at, mode="clip") for x in (lasts, rows))
        if indexes:
            index = np.array([_WHOLE if x is None else x for x in indexes])
            found = np.where(index == _WHOLE, last == _WHOLE, index <= last)
            row -= last - index
        else:
            found = last == _WHOLE
        row[~found | (at < 0)] = -1
        return np.array(row, np.int64)

    def _set(self, rows: Ints, **columns: Any) -> None:
        """Each value is an array or one number. Rows that have left are passed over."""
        at = rows - self._done
        waits: Any = at >= 0
        if waits.all():
            waits = slice(None)
        places: Any = at[waits]
        if len(places) and (np.diff(places) == 1).all():  # a slice is quicker to fill
            places = slice(places[0], places[-1] + 1)
        for name, values in columns.items() if len(at) else ():
            if name not in self._columns:
                self._columns[name] = _Queue()
                self._columns[name].extend(np.full(self._count - self._done, np.nan))
            self._columns[name].items[places] = values[waits] if np.ndim(values) else values

    def _coded(self, words: Iterable[str | None]) -> Floats:
        return np.fromiter(map(self._codes.__getitem__, words), float)

    def _few_coded(self, words: Sequence[str | None] | None, size: int) -> Floats:
        """For a column that is mostly None, or is None as a whole."""
        codes = np.zeros(size)
        if words and words.count(None) < size:
            codes[list(compress(count(), words))] = self._coded(filter(None, words))
        return codes

    def _add_untested(self, step: Step) -> None:
        result = step.result
        repeats = zip(result.duplicates, result.duplicate_indexes, strict=True)
        if untested := [*((*x, "duplicate", None) for x in repeats), *_untested(step)]:
            offsets, indexes, outcomes, reasons = map(list, zip(*untested, strict=True))
            rows = self._rows(step.partition, offsets, indexes)
            self._set(rows, outcome=self._coded(outcomes), reason=self._coded(reasons))

    def _add_answers(self, partition: int, parts: list[Answers]) -> None:
        offsets = np.concatenate([as_array(part.offsets, "q") for part in parts])
        has_indexes = any(part.has_bundled for part in parts)
        rows = self._rows(partition, offsets, _joined(x.indexes for x in parts if has_indexes))
        kinds = np.full(len(rows), self._codes["decision"])
        if any(part.types for part in parts):
            kinds = self._coded(TYPES).astype(int)[np.concatenate([x.type_codes() for x in parts])]

        def of_type(types: Sequence[str]) -> Bools:
            found: Bools = np.array([word in types for word in self._codes])[kinds]
            return found

        columns: dict[str, Any] = {"outcome": kinds}
        for name in self._names:
            if name != "outcome" and (values := self._column(name, parts)) is not None:
                if types := answers.COLUMNS[name].types:
                    values[~of_type(types)] = np.nan
                columns[name] = values
            elif name != "outcome" and name in self._columns:
                columns[name] = np.nan
        columns["discovery"][of_type(UNTESTED)] = np.nan
        self._set(rows, **columns)
        if self._may_expire or self._table.has_retractions:
            self._follow(partition, parts, rows.tolist())

    def _column(self, name: str, parts: list[Answers]) -> Floats | None:
        given = list(map(answers.COLUMNS[name].read, parts))
        if all(x is None for x in given):
            return None
        pairs = zip(given, parts, strict=True)
        if name in WORDS:
            return np.concatenate([self._few_coded(x, len(part.ids)) for x, part in pairs])
        filled = [_numbers(x, len(part.ids)) for x, part in pairs]
        values = np.concatenate(filled).astype(float, copy=False)
        values[np.isinf(values)] = np.nan
        return values

    def _follow(self, partition: int, parts: list[Answers], rows: list[int]) -> None:
        """A start's row waits if it can expire, and a discovery's if it can be retracted."""
        waits: dict[int, bool] = {}
        retracted = []
        for row, kind, family, name, is_discovery in zip(
            rows,
            _joined(map(answers.COLUMNS["type"].read, parts)),
            _joined(part.families for part in parts),
            _joined(part.ids for part in parts),
            _joined(part.outcomes.discoveries.tolist() for part in parts),
            strict=True,
        ):
            if name is None:
                continue
            test, ends = (partition, family, str(name)), kind not in STILL_OPEN
            if self._table.has_retractions and ends and is_discovery:
                waits[self._discoveries.get(test, -1)] = False  # an id that was forgotten
                waits[row], self._discoveries[test] = True, row
            elif kind == "retracted":
                if self._retractions.add(test, None):
                    retracted.append(found := self._discoveries.pop(test))
                    waits[found] = False
            elif kind != "update" and test in self._discoveries:  # the id is now another test's
                waits[self._discoveries.pop(test)] = False
            if self._may_expire and kind == "threshold":
                waits[row], self._starts[test] = True, row
            elif ends and test in self._starts:
                waits[self._starts.pop(test)] = False
        self._set(np.array(list(waits), int), provisional=np.array(list(waits.values())))
        self._withdraw(retracted)

    def _withdraw(self, rows: list[int]) -> None:
        self._set(np.array(rows, int), discovery=0, verdict=0, reason=self._codes["retracted"])

    def ready(self) -> Iterator[Rows]:
        """The next rows whose outcomes can no longer change."""
        while self._done < self._count and not self._table.has_spans:
            waits = np.isnan(self._columns["outcome"].items[: self._most])
            if "provisional" in self._columns:
                waits |= self._columns["provisional"].items[: self._most] == 1
            if waits[0]:
                return
            yield self._take(int(waits.argmax()) or len(waits))

    def rest(self) -> Iterator[Rows]:
        """All other rows, once the table has ended. A start and an end are one row again."""
        elsewhere = self._retractions.settle(list(self._records))
        self._withdraw([self._discoveries[x] for x, _ in elsewhere if x[0] != NOWHERE])
        cells, columns = self._take(self._count - self._done)
        outcomes, codes = columns["outcome"], self._codes
        rows = np.arange(len(outcomes))
        if self._table.has_spans:
            starts = np.unique(lines := self._lines.items, return_index=True)[1]
            ends = len(lines) - 1 - np.unique(lines[::-1], return_index=True)[1]
            stands = np.isin(outcomes[starts], [codes["expired"], codes["dead_letter"]])
            rows = np.where(stands | np.isnan(outcomes[ends]), starts, ends)
            outcomes[outcomes == codes["threshold"]] = np.nan
        outcomes[np.isnan(outcomes)] = codes["open"]
        for first in range(0, len(rows), CHUNK_ROWS):
            part = rows[first : first + CHUNK_ROWS]
            picked = [list(map(column.__getitem__, part.tolist())) for column in cells]
            yield Rows(picked, {name: column[part] for name, column in columns.items()})

    def _take(self, count: int) -> Rows:
        names = filter(self._columns.__contains__, self._names)
        added = {name: self._columns[name].items[:count].copy() for name in names}
        rows = Rows([cells[:count] for cells in self._cells], added)
        for cells in self._cells:
            del cells[:count]
        for column in self._columns.values():
            column.drop(count)
        self._done += count
        return rows


def _cells(table: EventTable, chunk: Chunk, last: Ints) -> list[Sequence[str]]:
    """The columns of a chunk's rows. `last` has each record's last index."""
    if _ADDED in last:
        chunk, last = chunk.take(np.flatnonzero(last != _ADDED).tolist()), last[last != _ADDED]
    if isinstance(table.source, JsonLines):
        return table.source.output_cells(chunk, (last + 1).tolist())
    return chunk.cells


def _untested(step: Step) -> Iterator[tuple[int, int | None, str, str | None]]:
    yield from ((x.offset, x.index, "dead_letter", x.reason) for x in step.result.rejections)
    yield from ((*place, "skipped", None) for place in step.result.skipped)


def _numbers(column: Any, size: int) -> Any:
    if column is None:
        return np.full(size, np.nan)
    return as_array(column) if isinstance(column, list) and not gaps_in(column) else column


def _joined(columns: Iterable[Iterable[Any]]) -> list[Any]:
    return list(chain.from_iterable(columns))
