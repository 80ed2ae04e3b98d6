"""Parquet files. Only the columns that are needed are read, a bounded part at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

from streamfdr.files import columns
from streamfdr.files.chunk import CHUNK_ROWS
from streamfdr.files.columns import RequiredColumns, squash
from streamfdr.files.lines import Lines
from streamfdr.files.numbers import Numbers
from streamfdr.files.order import RESULT, WATCHED_COLUMNS
from streamfdr.files.typed import TypedTable, reading

MAGIC = b"PAR1\x15"
FRACTIONS = ("float", "double", "decimal")
NUMBERS = ("int", "uint", *FRACTIONS)
BINARY = ("int", "uint", "float", "double")  # the numbers that numpy has too
PANDAS_INDEX = "__index_level_0__"
PART_BYTES = 8 << 20
FEW_ROWS = 64  # are read at a time if cells may be long, which the file's metadata does not show
OUT_OF_RANGE = "(out of range)"


def table(lines: Lines, required: RequiredColumns, key: str | None) -> TypedTable:
    """A column of numbers stays one, in `passthrough` and in what is sent."""
    with reading("pyarrow.parquet", "a Parquet file", lines) as library:
        # In nanoseconds, Spark's times would wrap round after 2262.
        file = library.ParquetFile(lines.bytes, coerce_int96_timestamp_unit="us", pre_buffer=False)
        schema = _flat(file.schema_arrow.empty_table()).schema
    header: list[str] = schema.names
    numbers = [x.name for x in schema if str(x.type).startswith(NUMBERS)]
    row_names = PANDAS_INDEX if PANDAS_INDEX in set(header) - set(numbers) else ""
    found = columns.match(header, required, key, lines.name, row_names)
    read = {*found.sources.values(), *found.roles.values()}
    read |= {x for x in numbers if RESULT.fullmatch(squash(x))}  # the rows may be sorted by one
    names = header if required.every_column else [x for x in header if x in read]
    short = {*numbers, *(x for role, x in found.roles.items() if role != "passthrough")}
    rows = CHUNK_ROWS if short.issuperset(names) else FEW_ROWS
    # Of any other column of fractions, the first rows show whether it is sorted.
    watched = [x.name for x in schema if str(x.type).startswith(FRACTIONS)]
    watched = [x for x in header[:WATCHED_COLUMNS] if x in watched and x not in names]

    def parts() -> Iterator[list[Any]]:
        with reading("pyarrow", "a Parquet file", lines) as arrow:
            top = next(_parts(arrow, file, watched, CHUNK_ROWS), None) if watched else None
            for part in _parts(arrow, file, None if required.every_column else names, rows):
                if required.every_column:
                    yield list(map(_values, part.columns))
                    continue
                given = {name: _values(part[name]) for name in names}
                if top is not None and len(top) >= len(part):
                    given |= {name: _values(top[name][: len(part)]) for name in watched}
                top = None
                yield [given.get(name) for name in header]

    return TypedTable(lines.name, header, parts(), required, key, row_names, numbers)


def _parts(arrow: Any, file: Any, names: list[str] | None, rows: int) -> Iterator[Any]:
    batches, count, size = [], 0, 0
    for batch in file.iter_batches(rows, columns=names, use_threads=False):
        batches.append(batch)
        count, size = count + len(batch), size + batch.get_total_buffer_size()
        if count >= CHUNK_ROWS or size >= PART_BYTES:
            yield _flat(arrow.Table.from_batches(batches))
            batches, count, size = [], 0, 0
    if batches:
        yield _flat(arrow.Table.from_batches(batches))


def _flat(table: Any) -> Any:
    while any(str(x.type).startswith("struct") for x in table.schema):
        table = table.flatten()
    return table


def _values(column: Any) -> Sequence[Any]:
    """Databases write infinity as a date that Python lacks."""
    if str(column.type).startswith(BINARY) and (numbers := Numbers.of(column.to_numpy())):
        return numbers
    if str(column.type).startswith("timestamp"):  # Python's own have no nanoseconds
        times = column.cast("string").to_pylist()
        return [x if x is None or x[4] == "-" else OUT_OF_RANGE for x in times]
    try:
        return list(column.to_pylist())
    except OverflowError:
        return list(map(_value, column))


def _value(cell: Any) -> Any:
    try:
        return cell.as_py()
    except OverflowError:
        return OUT_OF_RANGE
