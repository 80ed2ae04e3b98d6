"""A file's lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from streamfdr.errors import InputError

MAX_LINE = 1 << 20

UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "an Avro file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NOT_UTF8 = re.compile("[\udc80-\udcff]")


class Peeked(io.RawIOBase):
    """A stream with its first bytes on show. A pipe's own `peek` may give a single byte."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.head: bytes = stream.read(8)
        self.unread = self.head
        self.position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.unread or self.stream.read1(len(buffer))
        self.unread = b""
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


class Lines:
    """Yields each line's number, from 1, and its text without the line end."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == "-" else path
        self.size: int | None = None  # known only for a file that can be read again
        self.guessed_encoding = False
        self.unended = 0  # the last line's number, once it has turned out to have no line end
        with ExitStack() as stack:
            try:
                self._text = self._open(path, stack)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise self._unreadable(error) from None
            self.close = stack.pop_all().close

    def _open(self, path: str, stack: ExitStack) -> io.TextIOWrapper:
        if path == "-":
            if sys.stdin is None:
                raise InputError("Standard input is closed. Name a file, or pipe one in.")
            self._raw = Peeked(sys.stdin.buffer)
        else:
            self._raw = Peeked(stack.enter_context(open(path, "rb")))  # noqa: SIM115
            status = os.fstat(self._raw.stream.fileno())
            if stat.S_ISREG(status.st_mode) and not path.startswith("/dev/"):
                self.size = status.st_size
        plain = self._raw
        for magic, unpack in UNPACKERS.items():
            if self._raw.head.startswith(magic):
                plain = Peeked(stack.enter_context(unpack(io.BufferedReader(self._raw))))
        for magic, what in NOT_TEXT.items():
            if plain.head.startswith(magic):
                raise InputError(f"{self.name} is {what}. Save it as CSV, TSV or JSON lines.")
        encoding = _encoding(plain.head)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        return io.TextIOWrapper(io.BufferedReader(plain), encoding, errors)

    @property
    def position(self) -> int:
        """How many of its `size` bytes have been read."""
        return self._raw.position

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {message}")

    def __iter__(self) -> Iterator[tuple[int, str]]:
        number = 0
        try:
            while line := self._text.readline(MAX_LINE + 1):
                number += 1
                if line[-1] != "\n":
                    self.unended = number
                line = line.removesuffix("\n")
                size = len(line)
                if not line.isascii():
                    line = self._repair(line)
                    size = size if size > MAX_LINE else len(line.encode())
                if size > MAX_LINE:
                    raise self.error(
                        number,
                        "this line is over the limit of 1 MiB. Each event needs a line of its "
                        "own; `jq -c '.[]'` gives a JSON array that form.",
                    )
                yield number, line
        except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
            raise self._unreadable(error) from None

    def _repair(self, line: str) -> str:
        # A stream cannot be read twice, so each line that is not UTF-8 is judged by itself.
        if NOT_UTF8.search(line):
            self.guessed_encoding = True
            data = line.encode(errors="surrogateescape").removeprefix(codecs.BOM_UTF8)
            return data.decode("cp1252", "backslashreplace")
        return line.lstrip("\ufeff")  # not only on the first line: files get joined

    def _unreadable(self, error: Exception) -> InputError:
        if isinstance(error, OSError) and error.strerror:
            return InputError(f"Cannot read {self.name}: {error.strerror}.")
        return InputError(f"{self.name} is damaged or cut short ({error}). Copy or save it again.")


def _encoding(head: bytes) -> str:
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){2}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){2}", head) else "utf-8"
