"""Tables whose cells have types: Parquet, workbooks and data frames.

Each cell is spelt as in a CSV file with all its digits, so that every form of a table gives the
same events.
"""

import importlib
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

from streamfdr.errors import InputError
from streamfdr.files import columns
from streamfdr.files.chunk import CHUNK_ROWS, Chunk
from streamfdr.files.columns import RequiredColumns, listed
from streamfdr.files.convert import Converter
from streamfdr.files.lines import Lines

PARQUET = b"PAR1\x15"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
ARROW_NUMBERS = ("int", "uint", "float", "double", "decimal")
PANDAS_INDEX = "__index_level_0__"


def text(value: Any) -> str:
    """A cell as text. An absent value, or NaN, is empty."""
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, float):  # a spreadsheet's 7, or an id in a column with gaps, is 7.0
        whole = value.is_integer() and abs(value) < 2**53
        return "" if math.isnan(value) else str(int(value) if whole else float(value))
    if isinstance(value, bool):
        return str(value).lower()
    if hasattr(value, "tolist"):  # from numpy
        return text(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(text, value))}]"
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


class TypedTable:
    """`parts` has consecutive rows as columns. Rows are numbered from 1, in place of lines."""

    def __init__(
        self,
        name: str,
        header: list[str],
        parts: Iterable[Iterable[Iterable[Any]]],
        required: RequiredColumns,
        key: str | None = None,
        row_names: str = "",
        numbers: Sequence[str] = (),
    ) -> None:
        self.header = header
        self.columns = columns.match(header, required, key, name, row_names)
        spelt = ([list(map(text, column)) for column in part] for part in parts)
        first = list(islice(spelt, 1))
        self._parts = chain(first, spelt)
        sample = list(islice(zip(*first[0], strict=True), 200)) if first else []
        self._converter = Converter(self.columns, required, sample, numbers=numbers)

    def chunks(self, size: int) -> Iterator[Chunk]:
        count = 1
        for part in self._parts:
            if part[0]:
                yield self._converter.chunk(range(count, count := count + len(part[0])), [*part])

    def output_cells(self, chunk: Chunk) -> list[Sequence[str]]:
        return list(zip(*chunk.cells, strict=True))


def parquet(lines: Lines, required: RequiredColumns, key: str | None) -> TypedTable:
    """A column of numbers stays one, in `passthrough` and in what is sent."""
    with _library("pyarrow.parquet", "a Parquet file", lines) as library:
        file = library.ParquetFile(lines.bytes)
        schema = file.schema_arrow.empty_table().flatten().schema

    def values(column: Any) -> Any:
        is_time = str(column.type).startswith("timestamp")  # Python's own have no nanoseconds
        return (column.cast("string") if is_time else column).to_pylist()

    def parts() -> Iterator[list[Any]]:
        with _library("pyarrow", "a Parquet file", lines) as arrow:
            for batch in file.iter_batches(CHUNK_ROWS):
                yield list(map(values, arrow.table(batch).flatten().columns))

    numbers = [x.name for x in schema if str(x.type).startswith(ARROW_NUMBERS)]
    row_names = PANDAS_INDEX if PANDAS_INDEX in set(schema.names) - set(numbers) else ""
    return TypedTable(lines.name, schema.names, parts(), required, key, row_names, numbers)


def workbook(lines: Lines, required: RequiredColumns) -> Iterator[list[str]]:
    """A sheet as blocks of TSV, since it may have a title, notes and totals as a text file may."""
    with _library("python_calamine", "a workbook or a zip archive", lines) as library:
        book = library.CalamineWorkbook.from_filelike(lines.bytes)
        names = [x for x in book.sheet_names if required.sheet in (None, x)]
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        tops = {name: sheet.to_python(nrows=200) for name, sheet in sheets.items()}

    def has_tests(name: str) -> bool:
        return any(required.value_columns(list(map(text, row))) for row in tops[name])

    fitting = list(filter(has_tests, names)) or [x for x in names if tops[x]][:1] or names[:1]
    if len(fitting) != 1:
        cause = "several sheets of tests" if fitting else f"no sheet {required.sheet!r}"
        choice = listed(fitting or book.sheet_names)
        raise InputError(f"{lines.name} has {cause}. Pick one of {choice} with --sheet.")
    if len(book.sheet_names) > 1:
        lines.name += f", sheet {fitting[0]!r}"
    sheet = sheets[fitting[0]]
    rows = [[]] * (sheet.start or (0,))[0] + sheet.to_python()  # so that lines count as rows do
    blocks = (rows[first : first + 32] for first in range(0, len(rows), 32))
    return (["\t".join(map(_quoted, row)) for row in block] for block in blocks)


def _quoted(value: Any) -> str:
    cell = " ".join(text(value).splitlines())  # so that a line's number is its row's
    return '"' + cell.replace('"', '""') + '"' if '"' in cell or "\t" in cell else cell


@contextmanager
def _library(module: str, what: str, lines: Lines) -> Iterator[Any]:
    if not lines.size:
        raise InputError(f"{lines.name} is {what}, which cannot be read from a pipe. Name a file.")
    try:
        library = importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{lines.name} is {what}. To read it, run `pip install 'streamfdr[tables]'`, or save "
            "it as CSV."
        ) from None
    lines.bytes.seek(0)
    try:
        yield library
    except Exception as error:  # each library has exceptions of its own
        raise InputError(
            f"Cannot read {lines.name} as {what} ({error}). Unpack it, or save it again."
        ) from None
