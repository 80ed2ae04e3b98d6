"""Pairs each row of a table with what became of it, for `--format csv` and `streamfdr.decide`."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from streamfdr.codec.answers import STILL_OPEN
from streamfdr.config.settings import Policy
from streamfdr.events import Answer
from streamfdr.files.chunk import Chunk
from streamfdr.files.jsonl import JsonLines
from streamfdr.files.records import EventTable
from streamfdr.replay.run import Step

COLUMNS = ("outcome", "threshold", "discovery", "reason")
ARMS_COLUMNS = ("p_value", "effect", "low", "high", "verdict", "n", "baseline", "confidence")
UNTESTED = ("update", "retracted")  # types of answer that compare nothing with a threshold

Outcome = dict[str, Any]  # by the name of an added column; one that is left out has no value
Position = tuple[int, int, int | None]  # a record's partition and offset, and an index in it


def added_columns(policy: Policy, table: EventTable) -> tuple[str, ...]:
    """A table of estimates keeps its own `n`."""
    if policy.rules.evidence != "arms":
        return COLUMNS
    return COLUMNS + tuple(x for x in ARMS_COLUMNS if x != "n" or x not in table.columns.header)


class RowOutcomes:
    """Rows keep the table's order, so each is ready only when all earlier rows are.

    `fields` names the fields of an answer to keep, besides its type and its discovery.
    """

    def __init__(self, policy: Policy, table: EventTable, fields: Sequence[str]) -> None:
        self._table = table
        self._fields = [name for name in fields if name not in ("outcome", "discovery")]
        self._may_expire = bool(policy.rules.expire_after or policy.rules.forget_after)
        self._waiting: deque[tuple[int, Position, Sequence[str]]] = deque()  # line, cells
        self._outcomes: dict[Position, Outcome] = {}
        self._starts: dict[tuple[int, str, str], Position] = {}  # of open tests that can expire
        self._provisional: set[Position] = set()  # rows whose outcome may yet change
        self._discoveries: dict[tuple[int, str, str], Position] = {}  # that may yet be retracted

    def add(self, chunk: Chunk, steps: list[Step]) -> None:
        """A bundle becomes a row for each of its tests, unless it is untested as a whole."""
        source, types = self._table.source, self._table.types(chunk)
        untested = {
            (step.partition, x.offset, x.index) for step in steps for x in step.result.rejections
        } | {(step.partition, *place) for step in steps for place in step.result.skipped}
        rows = zip(
            chunk.lines, chunk.partitions, chunk.offsets, source.output_cells(chunk), strict=True
        )
        for row, (line, partition, offset, cells) in enumerate(rows):
            position = partition, offset, None
            count = chunk.bundled[row] if chunk.bundled and position not in untested else None
            if count and isinstance(source, JsonLines):
                tests = enumerate(source.cells_of_tests(chunk.cells[0][row], count))
                self._waiting += [(line, (partition, offset, index), x) for index, x in tests]
            elif line:
                self._waiting.append((line, position, cells))
                if count == 0 or types[row] in ("tick", "close_batch"):
                    self._outcomes[position] = {"outcome": "skipped"}
        for step in steps:
            self._add_untested(step)
            self._add_answers(step)

    def _add_untested(self, step: Step) -> None:
        result = step.result
        repeats = zip(result.duplicates, result.duplicate_indexes, strict=True)
        # A bundle's own `close_batch` can be a repeat too, and has no row.
        untested = [
            (*x, "duplicate", "") for x in repeats if x[1] is not None or not step.bundled(x[0])
        ]
        untested += [(x.offset, x.index, "dead_letter", x.reason) for x in result.rejections]
        untested += [(*place, "skipped", "") for place in result.skipped]
        for offset, index, outcome, reason in untested:
            if step.line(offset):
                position = step.partition, offset, index
                self._outcomes[position] = {"outcome": outcome, "reason": reason}

    def _add_answers(self, step: Step) -> None:
        for answer in step.pipeline.rows(step.result):
            position = answer.partition, answer.offset, answer.index
            self._outcomes[position] = outcome = {x: getattr(answer, x) for x in self._fields}
            outcome["outcome"] = answer.type
            if answer.type not in STILL_OPEN and answer.type not in UNTESTED:
                outcome["discovery"] = answer.discovery
            if self._table.has_retractions and answer.id is not None:
                self._follow_retractions(answer, position)
            if self._may_expire and answer.id is not None:
                test = answer.partition, answer.family, str(answer.id)
                if answer.type == "threshold":
                    self._starts[test] = position
                    self._provisional.add(position)
                elif answer.type not in STILL_OPEN and test in self._starts:
                    self._provisional.remove(self._starts.pop(test))

    def _follow_retractions(self, answer: Answer, position: Position) -> None:
        """The row of a discovery waits, since it is none if a later row retracts it."""
        test = answer.partition, answer.family, str(answer.id)
        if answer.discovery:
            self._provisional.discard(self._discoveries.get(test))  # an id that was forgotten
            self._provisional.add(position)
            self._discoveries[test] = position
        elif answer.type == "retracted" and (found := self._discoveries.pop(test, None)):
            self._outcomes[found] |= {"discovery": False, "verdict": None, "reason": "retracted"}
            self._provisional.remove(found)

    def ready(self) -> Iterator[tuple[Sequence[str], Outcome]]:
        """The cells and outcomes of the next rows whose outcomes can no longer change."""
        while self._waiting and not self._table.has_spans:
            _, position, cells = self._waiting[0]
            if position not in self._outcomes or position in self._provisional:
                return
            self._waiting.popleft()
            yield cells, self._outcomes.pop(position)

    def rest(self) -> Iterator[tuple[Sequence[str], Outcome]]:
        """All other rows, once the table has ended. A start and an end are one row again."""
        in_order = sorted(self._waiting, key=lambda x: x[0])
        for _, records in groupby(in_order, lambda x: (x[0], x[1][2])):
            outcome: Outcome = {"outcome": "open"}
            for _, position, cells in records:  # noqa: B007
                if outcome["outcome"] not in ("expired", "dead_letter"):
                    outcome = self._outcomes.get(position, outcome)
            if self._table.has_spans and outcome["outcome"] == "threshold":
                outcome["outcome"] = "open"
            yield cells, outcome
