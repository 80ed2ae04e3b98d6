"""Prints a replay's answers, as JSON lines or as the input's rows with added columns."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, TextIO

import numpy as np

from streamfdr.codec.json.encode import JsonEncoder
from streamfdr.config.settings import Policy
from streamfdr.files.chunk import Chunk
from streamfdr.files.event_file import EventFile
from streamfdr.files.numbers import spelt
from streamfdr.procedures.interface import Floats
from streamfdr.replay.outcomes import WORDS, RowOutcomes, Rows, added_columns
from streamfdr.replay.run import Step
from streamfdr.report.escaping import csv_column, printable, write_csv, write_csv_header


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

    def write(self, chunk: Chunk, steps: list[Step]) -> None:
        for step in steps:
            encoder = JsonEncoder(step.pipeline.partition.index)
            for text in map(encoder.encode_lines, step.result.answers):
                if self._stream.isatty():
                    text = "\n".join(map(printable, text.decode().split("\n"))).encode()
                self._stream.write(text)

    def close(self) -> None:
        self._stream.flush()


class CsvOutput:
    """Prints the file's rows as CSV, in the file's order, each followed by its outcome."""

    def __init__(self, stream: BinaryIO, policy: Policy, file: EventFile) -> None:
        self._stream = stream
        self._added = added_columns(policy, file)
        self._outcomes = RowOutcomes(policy, file, self._added, with_cells=True)
        write_csv_header(stream, [*file.source.header, *self._added])

    def write(self, chunk: Chunk, steps: list[Step]) -> None:
        self._outcomes.add(chunk, steps)
        self._print(self._outcomes.ready())

    def close(self) -> None:
        self._print(self._outcomes.rest())
        self._stream.flush()

    def _print(self, parts: Iterable[Rows]) -> None:
        for cells, columns in parts:
            own = (csv_column(column, self._stream.isatty()) for column in cells)
            blank = [""] * len(cells[0])
            added = (self._cells(x, columns[x]) if x in columns else blank for x in self._added)
            write_csv(self._stream, [*own, *added])

    def _cells(self, name: str, values: Floats) -> list[str]:
        if name == "n":
            return ["" if x != x else str(int(x)) for x in values.tolist()]
        if name == "discovery":
            words, values = ["", "false", "true"], values + 1
        elif name in WORDS:
            words = self._outcomes.words
        else:
            return spelt(values)
        cells: list[str] = np.array(words, object)[np.fmax(values, 0).astype(int)].tolist()
        return cells
