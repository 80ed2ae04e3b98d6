"""Prints a replay's answers, as JSON lines or as the input's rows with added columns."""

import csv
import io
import json
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, TextIO

from streamfdr.config.settings import Policy
from streamfdr.engine.results import Answers
from streamfdr.files.cells import is_number
from streamfdr.files.records import EventFile, Record
from streamfdr.replay.run import Step

ADDED_COLUMNS = ["outcome", "threshold", "discovery", "reason"]
# Where a spreadsheet would begin a formula. Some split cells at semicolons, even inside quotes.
FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[=+\-@＝＋－＠])")


def printable(text: str) -> str:
    """Escape control and invisible characters as JSON does, so that a terminal shows them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def escape_formula(cell: str) -> str:
    """Add an apostrophe wherever a spreadsheet would otherwise run the cell as a formula."""
    return cell if not FORMULA.search(cell) or is_number(cell) else FORMULA.sub("'", cell)


def redirect_to_null(stream: TextIO) -> None:
    """Discard all further output to a failed stream, which Python would flush again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def ignore_broken_pipe(stream: TextIO) -> Iterator[None]:
    """Carry on if the stream's reader, such as `head`, has closed it."""
    try:
        yield
    except BrokenPipeError:
        redirect_to_null(stream)


class JsonOutput:
    """Prints the records that a worker would write to the output topic, one on each line."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def write(self, chunk: list[Record], steps: list[Step]) -> None:
        lines = [line for step in steps for line in step.pipeline.encode(step.result).values]
        if self._stream.isatty():
            lines = [printable(line.decode()).encode() for line in lines]
        self._stream.write(b"\n".join([*lines, b""]))

    def close(self) -> None:
        self._stream.flush()


class CsvOutput:
    """Prints the file's rows as CSV, each followed by its outcome.

    Rows keep the file's order, so a row is printed only when all earlier rows have their outcomes.
    """

    def __init__(self, stream: BinaryIO, policy: Policy, file: EventFile) -> None:
        self._stream = stream
        self._file = file
        self._may_expire = bool(policy.rules.expire_after or policy.rules.forget_after)
        self._waiting: deque[Record] = deque()
        self._outcomes: dict[tuple[int, int], list[str]] = {}  # by partition and offset
        self._starts: dict[
            tuple[int, str, str], int
        ] = {}  # open tests' offsets, if they can expire
        self._provisional: set[tuple[int, int]] = set()  # rows whose outcome may yet be `expired`
        write_csv(self._stream, [[*file.source.header, *ADDED_COLUMNS]])

    def write(self, chunk: list[Record], steps: list[Step]) -> None:
        for record in chunk:
            if record.row:
                self._waiting.append(record)
                if self._file.kind(record.row) in ("tick", "close_batch"):
                    self._outcomes[record.partition, record.offset] = ["skipped", "", "", ""]
        for step in steps:
            self._note_step(step)
        self._print_ready_rows(everything=False)

    def _note_step(self, step: Step) -> None:
        result = step.result
        untested = [(offset, "duplicate", "") for offset in result.duplicates]
        untested += [(x.offset, "dead_letter", x.reason) for x in result.rejections]
        for offset, outcome, reason in untested:
            if step.record(offset).row:
                self._outcomes[step.partition, offset] = [outcome, "", "", reason]
        for answers in result.answers:
            self._note_answers(step.partition, answers)

    def _note_answers(self, partition: int, answers: Answers) -> None:
        thresholds = answers.outcomes.thresholds.tolist()
        discoveries = answers.outcomes.discoveries.tolist()
        for row, offset in enumerate(answers.offsets):
            kind = answers.types[row] if answers.types else "decision"
            discovery = "" if kind == "threshold" else str(discoveries[row]).lower()
            self._outcomes[partition, offset] = [kind, repr(thresholds[row]), discovery, ""]
            if not self._may_expire:
                continue
            test = partition, answers.families[row], str(answers.ids[row])
            if kind == "threshold":
                self._starts[test] = offset
                self._provisional.add((partition, offset))
            elif answers.ids[row] is not None and test in self._starts:
                self._provisional.remove((partition, self._starts.pop(test)))

    def close(self) -> None:
        self._print_ready_rows(everything=True)
        self._stream.flush()

    def _print_ready_rows(self, everything: bool) -> None:
        source, rows = self._file.source, []
        width = len(source.header)
        while self._waiting:
            position = self._waiting[0].partition, self._waiting[0].offset
            if not everything and (position not in self._outcomes or position in self._provisional):
                break
            row = self._waiting.popleft().row
            assert row is not None
            cells = source.output_cells(row)
            if any(cells[width:]):  # a ragged row keeps its text, in the last column
                cells = [*cells[: width - 1], ",".join(cells[width - 1 :])]
            outcome = self._outcomes.pop(position, ["open", "", "", ""])
            rows.append([*cells[:width], *[""] * (width - len(cells)), *outcome])
        write_csv(self._stream, rows)


def write_csv(stream: BinaryIO, rows: list[list[str]]) -> None:
    """Write rows that neither a spreadsheet nor a terminal will take for commands."""
    if stream.isatty():
        rows = [list(map(printable, row)) for row in rows]
    text = io.StringIO()
    # The writer quotes only the line ends that it uses, so give it both, and drop one after.
    writer = csv.writer(text, lineterminator="\r\n")
    for row in rows:
        writer.writerow(map(escape_formula, row))
        text.seek(text.tell() - 2)
        text.write("\n")
        text.truncate()
    stream.write(text.getvalue().encode(errors="backslashreplace"))
