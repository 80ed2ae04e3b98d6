"""Opens a file or a pipe, tells its format, and reads it twice where it can."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import IO, Self

from streamfdr import progress
from streamfdr.errors import InputError
from streamfdr.files import jsonl, parquet, workbook
from streamfdr.files.chunk import CHUNK_ROWS, Chunk
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.lines import Lines
from streamfdr.files.records import EventTable, Source
from streamfdr.files.table import Table

HEAD = 1000, 32  # the lines, and the most blocks of them, by which a file's format is judged
NOT_READ = {b"ARROW1": "Arrow", b"Obj\x01": "Avro", b"%PDF-": "a PDF", b"{\\rtf": "rich text"}


class EventFile(EventTable):
    """`key` names the column of record keys. With several partitions it defaults to the id's."""

    _is_streamed = True

    def __init__(
        self, path: str, required: RequiredColumns, partitions: int = 1, key: str | None = None
    ) -> None:
        if required.family == "key" and key is None:
            raise InputError("The policy has `family: key`. Name the keys' column with --key.")
        with ExitStack() as stack:
            self._path, self.lines = path, stack.enter_context(closing(Lines(path)))
            self._key, self._stack = key, stack
            # A pipe may be the keyboard, which a bar would write over.
            with progress.task("Reading", quiet=not self.lines.size) as self._update:
                source = _source(self.lines, required, key)
                super().__init__(source, required, self.lines.name, partitions)
            self.close = stack.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def has_types(self) -> bool:
        """JSON lines have no header to say so. A pipe is judged by its first lines alone."""
        rereadable = isinstance(self.source, jsonl.JsonLines) and self.lines.size
        if super().has_types() or not rereadable:
            return super().has_types()
        with closing(Lines(self._path)) as lines:
            chunks = _source(lines, self._required, None).chunks(CHUNK_ROWS)
            return any(x is not None for chunk in chunks for x in self.types(chunk))

    def _readings(self, must_preview: bool) -> tuple[Iterator[Chunk] | None, Iterator[Chunk]]:
        if self.has_spans:  # which are read whole in any case
            return super()._readings(must_preview)
        if self.lines.size:
            return self._read_again(), self._events(self.source)
        if not must_preview:
            return None, self._events(self.source)
        kept = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        return _saving(self._events(self.source), kept), _saved(kept)

    def _read_again(self) -> Iterator[Chunk]:
        with closing(Lines(self._path)) as lines:
            lines.name, lines.sheet = self.lines.name, self.lines.sheet
            for chunk in self._events(_source(lines, self._required, self._key)):
                yield chunk
                self._update(total=lines.size, completed=lines.position)

    @property
    def notes(self) -> list[str]:
        note = "The text is not UTF-8, so it is read as Windows-1252."
        return super().notes + [note] * (self.lines.text.encoding == "cp1252")


def _source(lines: Lines, required: RequiredColumns, key: str | None) -> Source:
    magic = lines.text.head
    if magic.startswith(parquet.MAGIC):
        return parquet.table(lines, required, key)
    if magic.startswith(workbook.WORKBOOKS):
        lines.sheet = lines.sheet or workbook.blocks(lines, required)
        lines.blocks = iter(lines.sheet)
    for start, what in NOT_READ.items():
        if magic.startswith(start):
            raise InputError(f"{lines.name} is {what}. Save it as CSV, TSV, JSON lines or Parquet.")
    head = lines.peek(*HEAD)
    if not any(map(str.strip, head)):
        raise InputError(f"{lines.name} is empty. It needs a header and rows, or JSON lines.")
    return (jsonl.JsonLines if jsonl.is_json(head) else Table)(lines, head, required, key)


def _saving(chunks: Iterator[Chunk], file: IO[bytes]) -> Iterator[Chunk]:
    for chunk in chunks:
        chunk.fields = {name: list(x) for name, x in chunk.fields.items()}  # no view can be pickled
        try:
            pickle.dump(chunk, file)
            file.flush()
        except OSError as error:
            raise InputError(
                f"To find its batches' last rows, a pipe is kept in {tempfile.gettempdir()}: "
                f"{error.strerror}. Name a file instead, or set TMPDIR."
            ) from None
        yield chunk


def _saved(file: IO[bytes]) -> Iterator[Chunk]:
    end = file.tell()
    file.seek(0)
    while file.tell() < end:
        yield pickle.load(file)
