"""A replay's answers on standard output: as events, or as the input's rows with their outcomes."""

import csv
import io
import json
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, TextIO

import msgspec

from streamfdr.config.settings import Policy
from streamfdr.events import Answer
from streamfdr.files.cells import is_number
from streamfdr.files.records import EventFile, Record
from streamfdr.replay.run import Step

ADDED = ["outcome", "threshold", "discovery", "reason"]
# Where a spreadsheet would begin a formula. Some cut cells at semicolons, whatever the quotes.
FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[=+\-@＝＋－＠])")

decode_answer = msgspec.json.Decoder(Answer).decode


def printable(text: str) -> str:
    """Escape what a terminal would obey or hide, as JSON does."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def escape_formula(cell: str) -> str:
    """Keep a spreadsheet from running a cell."""
    return cell if not FORMULA.search(cell) or is_number(cell) else FORMULA.sub("'", cell)


def silence(stream: TextIO) -> None:
    """Drop all that is written from now on, or Python would try again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def ignore_broken_pipe(stream: TextIO) -> Iterator[None]:
    """The work goes on if this stream's reader, such as `head`, has seen enough."""
    try:
        yield
    except BrokenPipeError:
        silence(stream)


class JsonOutput:
    def __init__(self, stream: BinaryIO, policy: Policy) -> None:
        self._stream = stream
        self._only_discoveries = policy.emit == "discoveries"

    def write(self, chunk: list[Record], steps: list[Step]) -> None:
        lines = [line for step in steps for line in step.result.outputs.values]
        if self._only_discoveries:
            lines = [line for line in lines if decode_answer(line).discovery]
        if self._stream.isatty():
            lines = [printable(line.decode()).encode() for line in lines]
        self._stream.write(b"\n".join([*lines, b""]))

    def close(self) -> None:
        self._stream.flush()


class CsvOutput:
    """Rows go out in the file's order, so each waits for any before it that is still undecided."""

    def __init__(self, stream: BinaryIO, policy: Policy, file: EventFile) -> None:
        self._stream = stream
        self._file = file
        self._may_expire = bool(policy.rules.expire_after or policy.rules.forget_after)
        self._waiting: deque[Record] = deque()
        self._outcomes: dict[tuple[int, int], list[str]] = {}  # by partition and offset
        self._starts: dict[tuple[int, str, str], int] = {}  # the offsets of those that may expire
        self._unsettled: set[tuple[int, int]] = set()
        self._print([[*file.source.header, *ADDED]])

    def write(self, chunk: list[Record], steps: list[Step]) -> None:
        for record in chunk:
            if record.row:
                self._waiting.append(record)
                if self._file.kind(record.row) in ("tick", "close_batch"):
                    self._outcomes[record.partition, record.offset] = ["skipped", "", "", ""]
        for step in steps:
            self._note(step)
        self._release(everything=False)

    def _note(self, step: Step) -> None:
        result = step.result
        refused = [(offset, "duplicate", "") for offset in result.duplicates]
        refused += [(x.offset, "dead_letter", x.reason) for x in result.dead_letters]
        for offset, outcome, reason in refused:
            if step.record(offset).row:
                self._outcomes[step.partition, offset] = [outcome, "", "", reason]
        for answer in map(decode_answer, result.outputs.values):
            found = "" if answer.type == "threshold" else str(answer.discovery).lower()
            place = step.partition, answer.offset
            self._outcomes[place] = [answer.type, repr(answer.threshold), found, ""]
            test = step.partition, answer.family, str(answer.id)
            if answer.type == "threshold" and self._may_expire:
                self._starts[test] = answer.offset
                self._unsettled.add(place)
            elif answer.id is not None and test in self._starts:
                self._unsettled.remove((step.partition, self._starts.pop(test)))

    def close(self) -> None:
        self._release(everything=True)
        self._stream.flush()

    def _release(self, everything: bool) -> None:
        source, rows = self._file.source, []
        width = len(source.header)
        while self._waiting:
            place = self._waiting[0].partition, self._waiting[0].offset
            if not everything and (place not in self._outcomes or place in self._unsettled):
                break
            row = self._waiting.popleft().row
            assert row is not None
            cells = source.written(row)
            if any(cells[width:]):  # a ragged row keeps its text, in the last column
                cells = [*cells[: width - 1], ",".join(cells[width - 1 :])]
            outcome = self._outcomes.pop(place, ["open", "", "", ""])
            rows.append([*cells[:width], *[""] * (width - len(cells)), *outcome])
        self._print(rows)

    def _print(self, rows: list[list[str]]) -> None:
        if self._stream.isatty():
            rows = [list(map(printable, row)) for row in rows]
        text = io.StringIO()
        # The writer quotes only the line ends that it uses, so give it both, and drop one after.
        writer = csv.writer(text, lineterminator="\r\n")
        for row in rows:
            writer.writerow(map(escape_formula, row))
            text.seek(text.tell() - 2)
            text.write("\n")
            text.truncate()
        self._stream.write(text.getvalue().encode(errors="backslashreplace"))
