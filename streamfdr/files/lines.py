"""A table or a file of JSON lines as numbered lines, read from a path or standard input."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from streamfdr.errors import InputError
from streamfdr.text import UnreadableFile, open_text

MAX_LINE = 1 << 20

NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "an Avro file",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
}


class Lines:
    """Yields each line's number, from 1, and its text without the line end."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == "-" else path
        self.size: int | None = None  # known only for a file that can be read again
        self.unended = 0  # the last line's number, once it has turned out to have no line end
        with ExitStack() as stack:
            try:
                self._bytes = self._open(path, stack)
                self.text = stack.enter_context(open_text(self._bytes))
            except (OSError, UnreadableFile) as error:
                raise self._unreadable(error) from None
            for magic, what in NOT_TEXT.items():
                if self.text.head.startswith(magic):
                    raise InputError(f"{self.name} is {what}. Save it as CSV, TSV or JSON lines.")
            self.close = stack.pop_all().close

    def _open(self, path: str, stack: ExitStack) -> IO[bytes]:
        if path == "-":
            if sys.stdin is None:
                raise InputError("Standard input is closed. Name a file, or pipe one in.")
            return sys.stdin.buffer
        file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode) and not path.startswith("/dev/"):
            self.size = status.st_size
        return file

    @property
    def position(self) -> int:
        """How many of its `size` bytes have been read; 0 if the size is unknown."""
        return self._bytes.tell() if self.size else 0

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {message}")

    def __iter__(self) -> Iterator[tuple[int, str]]:
        number = 0
        try:
            while line := self.text.readline(MAX_LINE + 1):
                number += 1
                if line[-1] != "\n":
                    self.unended = number
                line = line.removesuffix("\n")
                if len(line if line.isascii() else line.encode()) > MAX_LINE:
                    raise self.error(
                        number,
                        "this line is over the limit of 1 MiB. Each event needs a line of its "
                        "own; `jq -c '.[]'` gives a JSON array that form.",
                    )
                yield number, line
        except UnreadableFile as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(f"Cannot read {self.name}: {getattr(error, 'strerror', error)}.")
