"""What the commands that read a file show on standard error while they do."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from streamfdr.files.records import EventFile, Record
from streamfdr.replay.output import printable

SHOWN_ON_A_TERMINAL = 50


def say(text: str) -> None:
    # Not click.echo: while a progress bar runs, rich replaces sys.stderr to print above it.
    print(printable(text), file=sys.stderr)


@contextmanager
def progress(file: EventFile, label: str, quiet: bool = False) -> Iterator[Iterator[list[Record]]]:
    """The file's chunks, with a progress bar if standard error is a terminal."""
    if quiet or not sys.stderr.isatty():
        yield file.chunks()
        return
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = *Progress.get_default_columns(), TextColumn("{task.fields[rows]:,} rows")
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=file.lines.size, rows=0)

        def chunks() -> Iterator[list[Record]]:
            for chunk in file.chunks():
                yield chunk
                bar.update(task, completed=file.lines.position, rows=file.rows)

        yield chunks()


class Unusable:
    """Lists unusable rows. A terminal gets only the first few."""

    def __init__(self, file: EventFile) -> None:
        self._name = file.lines.name
        self.count = 0

    def add(self, record: Record, reason: str, message: str) -> None:
        self.count += 1
        row = record.row
        if self.count <= SHOWN_ON_A_TERMINAL or not sys.stderr.isatty():
            where = f"line {row.line}" if row else "the end of a batch"
            say(f"{self._name}, {where}: {reason}: {(row and row.problem) or message}")
        elif self.count == SHOWN_ON_A_TERMINAL + 1:
            say("More rows are unusable. To list them all, add `2> unusable.txt`.")
