"""Tables whose cells have types: Parquet and data frames, and what workbooks share with them.

Each cell is spelt as in a CSV file with all its digits, so that every form of a table gives the
same events. A column of `Numbers` gives those events without being spelt.
"""

import importlib
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import numpy as np

from streamfdr.errors import InputError
from streamfdr.files import columns
from streamfdr.files.cells import Codes
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.convert import Converter
from streamfdr.files.lines import Lines
from streamfdr.files.numbers import Numbers


def text(value: Any) -> str:
    """A cell as text. An absent value, or NaN, is empty."""
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, float):  # a spreadsheet's 7, or an id in a column with gaps, is 7.0
        whole = value.is_integer() and abs(value) < 2**53
        return "" if math.isnan(value) else str(int(value) if whole else float(value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, np.longdouble):  # its digits tell a value too small for a float from 0
        return str(value) if float(value) == 0 != value else text(float(value))
    if hasattr(value, "tolist"):  # from numpy
        return text(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(text, value))}]"
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


class TypedTable:
    """`parts` has consecutive rows as columns, with None for a column that is not read.

    Rows are numbered from 1, in place of lines.
    """

    def __init__(
        self,
        name: str,
        header: list[str],
        parts: Iterable[Sequence[Sequence[Any] | None]],
        required: RequiredColumns,
        key: str | None = None,
        row_names: str = "",
        numbers: Sequence[str] = (),
    ) -> None:
        self.header = header
        self.columns = columns.match(header, required, key, name, row_names)
        rest = iter(parts)
        first = list(islice(rest, 1))
        self._parts = chain(first, rest)
        top = [x and x[:200] for x in first[0]] if first else []
        sample = list(zip(*_spelt(top), strict=True))
        has_points = any(isinstance(x, Decimal) for column in top for x in column or ())
        self._converter = Converter(self.columns, required, sample, False, numbers, has_points)

    def chunks(self, size: int) -> Iterator[Chunk]:
        count = 1
        for part in map(_spelt, self._parts):
            if part[0]:
                yield self._converter.chunk(range(count, count := count + len(part[0])), part)


def _spelt(part: Sequence[Sequence[Any] | None]) -> list[Sequence[str]]:
    blank = [""] * max((len(column) for column in part if column), default=0)
    return [blank if column is None else _texts(column) for column in part]


def _texts(column: Sequence[Any]) -> Sequence[str]:
    if isinstance(column, Numbers):
        return column
    try:
        return Codes.of(column) or list(map(str.strip, column))
    except TypeError:
        return list(map(text, column))


@contextmanager
def reading(module: str, what: str, lines: Lines) -> Iterator[Any]:
    """Gives the library that reads the file, and words its errors."""
    if not lines.size:
        raise InputError(f"{lines.name} is {what}, which cannot be read from a pipe. Name a file.")
    try:
        library = importlib.import_module(module)
    except ModuleNotFoundError:
        raise InputError(
            f"{lines.name} is {what}. To read it, run `pip install 'streamfdr[tables]'`, or save "
            "it as CSV."
        ) from None
    except ImportError as error:
        raise InputError(f"Cannot load {module} ({error}). Memory may be short.") from None
    lines.bytes.seek(0)
    try:
        yield library
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own
        raise InputError(
            f"Cannot read {lines.name} as {what} ({error}). Unpack it, or save it again."
        ) from None
