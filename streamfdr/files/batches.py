"""Closes the batches of a file that has no types, and so no `close_batch` of its own."""

from collections.abc import Iterator, Mapping
from itertools import chain, pairwise
from typing import Any

import numpy as np

from streamfdr.codec.decoding import values
from streamfdr.config.settings import FamilyField
from streamfdr.engine.runs import changes_in, same
from streamfdr.errors import Untestable
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import RequiredColumns
from streamfdr.procedures.interface import Ints

# The partition, the key, and the value or the fields of a record that we add.
Added = tuple[int, bytes | None, bytes | dict[str, Any]]
Batch = tuple[Any, str]  # its family and its name


class _Closer:
    def __init__(self, required: RequiredColumns, columns: Mapping[str, str]) -> None:
        self._required = required
        self._columns = columns

    def _batches(self, chunk: Chunk) -> Iterator[tuple[int, int, Batch]]:
        """The first and last row of each run of one batch, in one partition once rows have one."""
        families: Any = chunk.keys if self._required.family == "key" else same("", len(chunk))
        if "family" in self._columns:
            families = _names(chunk.column(self._columns["family"]))
        names = _names(chunk.column(self._columns["batch"]))
        changes = chain(*map(changes_in, (families, names, chunk.partitions)))
        for first, end in pairwise(sorted({0, len(chunk), *changes})):
            if families[first] is not None and (name := names[first]) is not None:
                yield first, end - 1, (families[first], name)

    def _close(self, batch: Batch, partition: int, key: bytes | None) -> Added:
        required, (family, name) = self._required, batch
        event = {required.fields.type: "close_batch", required.fields.batch: name}
        if required.standard_names:
            event |= {"type": "close_batch", "batch": name}
        if isinstance(required.family, FamilyField):
            event[required.family.field] = family
        return partition, key, event


class CloseAtNextBatch(_Closer):
    """For rules with one open batch a family: it closes when the name changes, and at the end."""

    def __init__(self, required: RequiredColumns, columns: Mapping[str, str]) -> None:
        super().__init__(required, columns)
        self._open: dict[tuple[int, Any], tuple[Batch, Added]] = {}  # by partition and family

    def closed_before(self, chunk: Chunk) -> Iterator[tuple[int, Added]]:
        """Each row that begins another batch, with the close_batch that must go before it."""
        for row, _, batch in self._batches(chunk):
            place = chunk.partitions[row], batch[0]
            earlier = self._open.get(place)
            if earlier and earlier[0] == batch:
                continue
            if earlier:
                yield row, self._open.pop(place)[1]  # so that the oldest closes first at the end
            self._open[place] = batch, self._close(batch, place[0], chunk.keys[row])

    def closed_at_end(self) -> list[Added]:
        return [closer for _, closer in self._open.values()]


class CloseAfterLastRow(_Closer):
    """For batches that may overlap. It must `preview` every chunk before it closes any.

    A file can have millions of batches, so the preview keeps only hashes and row numbers. If two
    hashes were equal, one batch would close at the end of the file, which is safe.
    """

    def __init__(self, required: RequiredColumns, columns: Mapping[str, str]) -> None:
        super().__init__(required, columns)
        self._seen: list[Ints] = []  # for each chunk, its batches' hashes and last rows
        self._last_rows: Ints | None = None
        self._previewed = self._done = 0
        self._open: dict[Batch, dict[int, bytes | None]] = {}  # a key for each of its partitions

    def preview(self, chunk: Chunk) -> None:
        last = {hash(batch): self._previewed + row for _, row, batch in self._batches(chunk)}
        self._seen.append(np.array([list(last), list(last.values())], np.int64))
        self._previewed += len(chunk)

    def closed_before(self, chunk: Chunk) -> Iterator[tuple[int, Added]]:
        """Each row that follows a batch's last, with a close_batch for each of its partitions."""
        if self._last_rows is None:
            hashes, rows = np.concatenate(self._seen, axis=1)[:, ::-1]
            self._seen = []
            self._last_rows = np.sort(rows[np.unique(hashes, return_index=True)[1]])
        first, self._done = self._done, self._done + len(chunk)
        low, high = self._last_rows.searchsorted([first, self._done])
        last = set((self._last_rows[low:high] - first).tolist())
        for row, end, batch in self._batches(chunk):
            self._open.setdefault(batch, {}).setdefault(chunk.partitions[row], chunk.keys[row])
            if end in last:
                for place in self._open.pop(batch).items():
                    yield end + 1, self._close(batch, *place)

    def closed_at_end(self) -> list[Added]:
        return [self._close(x, *place) for x, keys in self._open.items() for place in keys.items()]


def _names(column: list[Any]) -> list[str | None]:
    """Text is checked once for each name."""
    known = {x: _name(x) for x in {x for x in column if type(x) is str}}
    return [known[x] if type(x) is str else _name(x) for x in column]


def _name(value: Any) -> str | None:
    try:
        return str(values.name("", value)) or None
    except Untestable:
        return None
