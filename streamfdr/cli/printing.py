"""Print messages, tables and progress bars. Control characters in users' text are escaped."""

import shutil
import sys
import textwrap
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import starmap, zip_longest
from typing import Any

import click
from rich.cells import cell_len

from streamfdr.cli import bars
from streamfdr.files.chunk import Chunk
from streamfdr.files.event_file import EventFile
from streamfdr.progress import task
from streamfdr.report.escaping import printable

MAX_LISTED_ON_TERMINAL = 50


def print_stderr(text: str) -> None:
    # Not click.echo: while a progress bar runs, rich replaces sys.stderr to print above it.
    print(printable(text), file=sys.stderr)


def show(text: str, label: str = "", **style: Any) -> None:
    """Print a styled label and text: wrapped on a terminal, and as one line in a pipe."""
    text = printable(text)
    if sys.stdout.isatty():
        bars.hide()
        width = max(shutil.get_terminal_size().columns - len(label), 40)
        lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
        text = f"\n{' ' * len(label)}".join(lines)
    click.echo(click.style(printable(label), **style) + text)


def format_table(rows: Iterable[Sequence[object]], right_aligned: Container[int] = ()) -> list[str]:
    """Align cells in columns, and return one line for each row.

    Cells are never wrapped, cut short or read as markup, so a script can parse the lines.
    """
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip_longest(*cells, fillvalue="")]

    def pad(index: int, cell: str) -> str:
        spaces = " " * (widths[index] - cell_len(cell))
        return spaces + cell if index in right_aligned else cell + spaces

    return ["  ".join(starmap(pad, enumerate(row))).rstrip() for row in cells]


@contextmanager
def progress(file: EventFile, label: str, quiet: bool = False) -> Iterator[Iterator[Chunk]]:
    """Yield the file's chunks, with a progress bar if standard error is a terminal."""
    with task(label, file.lines.size, quiet) as update:

        def chunks() -> Iterator[Chunk]:
            for chunk in file.chunks():
                yield chunk
                update(completed=file.lines.position, note=f"{file.rows:,} rows")

        yield chunks()


class UnusableRows:
    """Counts a file's unusable rows and lists them: all in a pipe, the first few on a terminal."""

    def __init__(self, file: EventFile) -> None:
        self._file = file
        self.count = 0

    def add(self, line: int, reason: str, message: str, index: int | None = None) -> None:
        """`index` is the place of a test in the line's bundle."""
        self.count += 1
        if self.count <= MAX_LISTED_ON_TERMINAL or not sys.stderr.isatty():
            where = self._file.where(line) if line else "the end of a batch"
            where += "" if index is None else f", index {index}"
            print_stderr(f"{self._file.name}, {where}: {reason}: {message}")
        elif self.count == MAX_LISTED_ON_TERMINAL + 1:
            print_stderr("More rows are unusable. To list them all, add `2> unusable.txt`.")
