"""Text for every layer: opening a user's file, quoting a value, and suggesting a name."""

import codecs
import difflib
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

MAX_QUOTED = 60  # characters
HEAD_BYTES = 256  # the start of a file, by which its format and encoding are recognised
UTF16 = ["utf_16_le", "utf_16_be"]
NOT_UTF8 = re.compile("[\udc80-\udcff]")  # the bytes that "surrogateescape" could not decode


class UnreadableFile(Exception):
    """A file cannot be read. The message is the cause; the caller adds the file's name."""


class TextFile:
    """An open file as decoded lines. Every kind of line end is read as a newline."""

    def __init__(self, stream: IO[bytes]) -> None:
        source = _Peekable(stream)
        self.head = source.head  # after decompression
        self.used_windows_1252 = False
        encoding = _wide_encoding(self.head)
        errors = "strict" if encoding else "surrogateescape"
        self._text = io.TextIOWrapper(io.BufferedReader(source), encoding or "utf-8", errors)

    def readline(self, limit: int) -> str:
        """The next line, cut at `limit` characters; empty at the end of the file."""
        try:
            line = self._text.readline(limit)
        except UnicodeError as error:
            raise _unreadable(error) from None
        return self._decoded(line, limit)

    def read_lines(self, limit: int) -> list[str]:
        """A few kilobytes of whole lines, split at their ends. So the last is empty, unless the
        file ends without a line end or that line is over `limit` characters and was cut.
        """
        try:
            text = self._text.read(8192) + self._text.readline(limit)
        except UnicodeError as error:
            raise _unreadable(error) from None
        if text.isascii() or not ("\ufeff" in text or NOT_UTF8.search(text)):
            return text.split("\n")
        return [self._decoded(line, limit) for line in text.split("\n")]

    def _decoded(self, line: str, limit: int) -> str:
        if line.isascii():
            return line
        # A pipe cannot be read twice, and its first accent may come at any point, so the choice
        # between UTF-8 and Windows-1252 is made for each line.
        if NOT_UTF8.search(line):
            self.used_windows_1252 = True
            data = line.encode(errors="surrogateescape").removeprefix(codecs.BOM_UTF8)
            return data.decode("cp1252", "backslashreplace")
        if len(line) >= limit:  # removing a mark would hide that the line was cut
            return line
        return line.lstrip("\ufeff")  # joined files have a byte order mark on later lines too


@contextmanager
def open_text(source: Path | IO[bytes]) -> Iterator[TextFile]:
    """Open a config, table, validation set or model, whatever its compression and encoding.

    Both are recognised by content, not by the file's name. Failures raise `UnreadableFile`.
    """
    from xopen import xopen  # slow to import, and most users of this module open no file

    with ExitStack() as stack:
        try:
            stream = stack.enter_context(source.open("rb")) if isinstance(source, Path) else source
            # With threads, xopen would start external programs.
            plain = xopen(io.BufferedReader(_Peekable(stream)), "rb", threads=0)
        except (OSError, ValueError, ImportError) as error:
            raise UnreadableFile(getattr(error, "strerror", None) or error) from None
        yield TextFile(stack.enter_context(plain))


def read_text(path: Path, max_bytes: int) -> str:
    """The whole of a small file. `max_bytes` bounds its text as UTF-8, after decompression."""
    text = io.StringIO()
    size = 0
    with open_text(path) as file:
        while line := file.readline(max_bytes + 1):
            size += len(line.encode())
            if size > max_bytes:
                raise UnreadableFile(f"it is over the limit of {max_bytes >> 20} MiB")
            text.write(line)
    return text.getvalue()


class _Peekable(io.RawIOBase):
    """A stream whose first bytes are read ahead, since a pipe's own `peek` may give only one."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.head = self._unread = self._read(stream.read, HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread or self._read(self._stream.read1, len(buffer))
        data, self._unread = data[: len(buffer)], data[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)

    @staticmethod
    def _read(read: Callable[[int], bytes], size: int) -> bytes:
        try:
            return read(size)
        except UnreadableFile:
            raise
        except Exception as error:  # each of xopen's decompressors has exceptions of its own
            raise _unreadable(error) from None


def _unreadable(error: Exception) -> UnreadableFile:
    cause = getattr(error, "strerror", None)
    return UnreadableFile(cause or f"it is damaged or cut short ({error}). Copy or save it again")


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, for a file that starts with their byte order mark or their zero bytes."""
    if not head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and b"\0" not in head[:2]:
        return None
    from charset_normalizer import from_bytes
    from charset_normalizer.utils import identify_sig_or_bom

    if marked := identify_sig_or_bom(head)[0]:
        return marked
    sample = head[: len(head) & ~1]
    for whole in (sample, sample[:-2]):  # the head may end within a four-byte character
        if match := from_bytes(whole, cp_isolation=UTF16, threshold=1).best():
            return match.encoding
    return None


def quote(value: Any) -> str:
    """Render a user's value for a message, on one line and cut to a readable length."""
    return _shortened(repr(value))


def quote_json(value: Any) -> str:
    """Like `quote`, but spelt as in the JSON event that the value came from."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return _shortened(json.dumps(value[:MAX_QUOTED] if isinstance(value, str) else value))


def _shortened(text: str) -> str:
    return text if len(text) <= MAX_QUOTED else f"{text[: MAX_QUOTED - 3]}..."


def closest(name: Any, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name most like `name`, ignoring case, or None if none is `cutoff` alike."""
    by_spelling = {other.lower()[:MAX_QUOTED]: other for other in known}
    matches = difflib.get_close_matches(str(name).lower()[:MAX_QUOTED], by_spelling, 1, cutoff)
    return by_spelling[matches[0]] if matches else None


def did_you_mean(name: Any, known: Iterable[str]) -> str:
    """A sentence to append to a message, with its leading space; empty if no name is close."""
    match = closest(name, known)
    return "" if match is None else f" Did you mean {quote(match)}?"
