"""Text for every layer: opening a user's file, quoting a value, and suggesting a name."""

import difflib
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

MAX_QUOTED = 60  # characters
MAGIC_BYTES = 256  # the start of a file, by which its compression is recognised
SAMPLE_BYTES = 1 << 20  # and by which its encoding is
NARROW, WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
NOT_TEXT = (
    "it is not text in UTF-8, UTF-16, UTF-32 or Windows-1252, mixes two of them, or is cut short. "
    "Save it as UTF-8"
)


class UnreadableFile(Exception):
    """A file cannot be read. The message is the cause; the caller adds the file's name."""


class TextFile:
    """An open file as decoded lines. Every kind of line end is read as a newline."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._source = _Peekable(stream, SAMPLE_BYTES)
        self.head = self._source.head  # after decompression
        self.encoding: str | None = None  # known once a line has been read

    @cached_property
    def _text(self) -> io.TextIOWrapper:
        """Made on first use, since a workbook or Parquet is opened here too."""
        self.encoding = _encoding(self.head)
        return io.TextIOWrapper(io.BufferedReader(self._source), self.encoding)

    def read_lines(self, limit: int) -> list[str]:
        """A few kilobytes of whole lines, split at their ends. So the last is empty, unless the
        file ends without a line end or that line is over `limit` characters and was cut.
        """
        try:
            text = self._text.read(8192) + self._text.readline(limit)
        except UnicodeError:
            raise UnreadableFile(NOT_TEXT) from None
        lines = text.split("\n")
        if "\ufeff" not in text:
            return lines
        # Joined files have a byte order mark on later lines too. A line that was cut stays as long.
        return [line.lstrip("\ufeff") if len(line) < limit else line for line in lines]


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
            plain = xopen(io.BufferedReader(_Peekable(stream, MAGIC_BYTES)), "rb", threads=0)
        except (OSError, ValueError, ImportError) as error:
            raise UnreadableFile(getattr(error, "strerror", None) or error) from None
        yield TextFile(stack.enter_context(plain))


def read_text(path: Path, max_bytes: int) -> str:
    """The whole of a small file. `max_bytes` bounds its text as UTF-8, after decompression."""
    text = io.StringIO()
    size = 0
    with open_text(path) as file:
        while (lines := file.read_lines(max_bytes + 1)) != [""]:
            size += len((part := "\n".join(lines)).encode())
            if size > max_bytes:
                raise UnreadableFile(f"it is over the limit of {max_bytes >> 20} MiB")
            text.write(part)
    return text.getvalue()


class _Peekable(io.RawIOBase):
    """A stream whose first bytes are read ahead, since a pipe's own `peek` may give only one."""

    def __init__(self, stream: Any, ahead: int) -> None:
        self._stream = stream
        self.head = self._read(stream.read, ahead)
        self._unread = io.BytesIO(self.head)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread.read(len(buffer)) or self._read(self._stream.read1, len(buffer))
        buffer[: len(data)] = data
        return len(data)

    @staticmethod
    def _read(read: Callable[[int], bytes], size: int) -> bytes:
        try:
            return read(size)
        except UnreadableFile:
            raise
        except Exception as error:  # each of xopen's decompressors has exceptions of its own
            damaged = f"it is damaged or cut short ({error}). Copy or save it again"
            raise UnreadableFile(getattr(error, "strerror", None) or damaged) from None


def _encoding(sample: bytes) -> str:
    """UTF-8 wherever that fits, although a short text can look likelier in another encoding."""
    from charset_normalizer import from_bytes

    wide = b"\0" in sample[:2] or sample.startswith((b"\xff\xfe", b"\xfe\xff"))
    if len(sample) == SAMPLE_BYTES:  # a sample that ends inside a character matches nothing
        end = max(sample.rfind(b"\n"), sample.rfind(b"\r")) + 1
        sample = sample[: end + (-end % 4 if wide else 0)]
    found = from_bytes(sample, cp_isolation=WIDE if wide else NARROW, threshold=math.inf)
    if any("utf_8" in match.could_be_from_charset for match in found):
        return "utf_8"
    has_some_utf_8 = not wide and not sample.decode(errors="ignore").isascii()
    if (best := found.best()) is None or has_some_utf_8:
        raise UnreadableFile(NOT_TEXT)
    return best.encoding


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
