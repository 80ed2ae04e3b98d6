"""A file as numbered lines, read from a path or standard input."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from streamfdr.errors import InputError
from streamfdr.text import UnreadableFile, open_text

MAX_LINE = 1 << 20

NumberedLines = Iterator[tuple[int, str]]


class Lines:
    """Gives lines without their ends, many at a time, or one by one with their numbers."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == "-" else path
        self.size: int | None = None  # known only for a file that can be read again
        self.notes: list[str] = []  # on how the lines were made, as of a workbook
        self.sheet: list[list[str]] = []  # those lines in blocks, kept for a second reading
        self.taken = 0
        self.unended = 0  # the last line's number, once it has turned out to have no line end
        self._ahead: list[str] = []
        with ExitStack() as stack:
            try:
                self.bytes = self._open(path, stack)
                self.text = stack.enter_context(open_text(self.bytes))
            except (OSError, UnreadableFile) as error:
                raise self._unreadable(error) from None
            self.close = stack.pop_all().close
        self.blocks = self._text_blocks()  # a workbook puts its rows here instead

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
        """How many bytes have been read; 0 if the file's size is unknown."""
        return self.bytes.tell() if self.size else 0

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {message}")

    def peek(self, count: int, blocks: int = 256) -> list[str]:
        """The next `count` lines, or fewer if they are long. A block is a few kilobytes."""
        while len(self._ahead) < count and blocks and (block := next(self.blocks, None)):
            self._ahead += block
            blocks -= 1
        return self._ahead[:count]

    def take(self, count: int, blocks: int = 256) -> list[str]:
        lines = self.peek(count, blocks)
        del self._ahead[:count]
        self.taken += len(lines)
        return lines

    def __iter__(self) -> NumberedLines:
        while lines := self.take(1):
            yield self.taken, lines[0]

    def _text_blocks(self) -> Iterator[list[str]]:
        count = 0
        try:
            while (lines := self.text.read_lines(MAX_LINE + 1)) != [""]:
                if lines[-1]:
                    self.unended = count + len(lines)
                else:
                    lines.pop()
                count += len(lines)
                if len(lines[-1].encode()) > MAX_LINE:  # only a block's last line can be long
                    raise self.error(
                        count,
                        "this line is over the limit of 1 MiB. Each event needs a line of its "
                        "own; `jq -c '.[]'` gives a JSON array that form.",
                    )
                yield lines
        except UnreadableFile as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(f"Cannot read {self.name}: {getattr(error, 'strerror', error)}.")
