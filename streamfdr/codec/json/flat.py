"""Records that are still columns, as the rows of a table are."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, get_args, overload

import msgspec
import numpy as np

from streamfdr.engine.runs import same


class FlatRecords(Sequence[bytes]):
    """JSON objects, with a column for each key. None stands for a key that is left out.

    They are encoded only if they are read as bytes. The fast path takes the columns instead, so
    a table is decided as the records that `send` writes for it, without the cost of those.
    Values are text, finite numbers or lists of those, and no record is over the size limit.
    """

    def __init__(self, columns: dict[str, list[Any]], count: int) -> None:
        self.columns = columns
        self._count = count

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, rows: int) -> bytes: ...
    @overload
    def __getitem__(self, rows: slice) -> "FlatRecords": ...
    def __getitem__(self, rows: int | slice) -> "bytes | FlatRecords":
        if isinstance(rows, slice) and len(range(self._count)[rows]) == self._count:
            return self
        picked: dict[str, Any] = {name: column[rows] for name, column in self.columns.items()}
        if isinstance(rows, slice):
            return FlatRecords(picked, len(range(self._count)[rows]))
        return msgspec.json.encode({name: x for name, x in picked.items() if x is not None})

    def __iter__(self) -> Iterator[bytes]:
        if not self.columns or not all(map(plain_key, self.columns)):
            return map(self.__getitem__, range(self._count))
        rows = map(_row_type(tuple(self.columns)), *self.columns.values())
        return iter(msgspec.json.Encoder().encode_lines(rows).splitlines())

    def checked(self, leaves: tuple[tuple[str, Any], ...]) -> dict[str, list[Any]] | None:
        """A column for each path, if all of its values have the type that is paired with it."""
        given = [self.columns.get(path, ()) for path, _ in leaves]
        to_check = [_to_check(x, kind) for x, (_, kind) in zip(given, leaves, strict=True)]
        try:
            columns = msgspec.structs.astuple(msgspec.convert(to_check, _columns_type(leaves)))
        except (msgspec.ValidationError, UnicodeError):
            return None
        return {
            path: checked if len(checked) == self._count else whole or same(None, self._count)
            for (path, _), whole, checked in zip(leaves, given, columns, strict=True)
        }


def _to_check(column: Any, kind: Any) -> Any:
    """Numbers are all in a range if the least and the greatest are."""
    if type(column) is not memoryview:
        return column
    must_be_whole = any(getattr(x, "multiple_of", None) for x in get_args(kind))
    if len(column) <= 2 or (must_be_whole and column.format == "d"):
        return column.tolist()
    return [np.min(column).item(), np.max(column).item()]


def plain_key(path: str) -> bool:
    """Whether msgspec can use this as the name of a field."""
    return path.isprintable() and '"' not in path and "\\" not in path


@lru_cache(maxsize=16)
def _row_type(names: tuple[str, ...]) -> Any:
    keys = {f"f{number}": name for number, name in enumerate(names)}
    fields = [(attribute, Any, None) for attribute in keys]
    return msgspec.defstruct("Row", fields, rename=keys, omit_defaults=True, gc=False)


@lru_cache(maxsize=16)
def _columns_type(leaves: tuple[tuple[str, Any], ...]) -> Any:
    types: Any = list
    fields = [(f"f{number}", types[kind | None]) for number, (_, kind) in enumerate(leaves)]
    return msgspec.defstruct("Columns", fields, array_like=True)
