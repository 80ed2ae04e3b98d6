"""Stored answers on standard output: as a table, as CSV or as the JSON that was written."""

from collections.abc import Collection, Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, BinaryIO

import msgspec
from rich.cells import cell_len

from streamfdr.events import Answer
from streamfdr.report.escaping import printable, write_csv

Chunk = tuple[list[bytes], list[int]]  # answers as JSON, and their times in milliseconds

# A table has those of these fields that any answer has. CSV has them all, and then the others.
_MAIN = ["epoch", "type", "id", "family", "batch", "discovery", "p_value", "e_value", "threshold"]
_MAIN += ["effect", "low", "high"]
_OTHER = [name for name in Answer.__struct_fields__ if name not in (*_MAIN, "data")]
_WIDEST = 60  # a longer cell is printed whole, and does not widen its column
_LAST_TIME = 253_402_300_799_999  # the end of the year 9999


def moment(milliseconds: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=min(milliseconds, _LAST_TIME))


def write_jsonl(stream: BinaryIO, chunks: Iterable[Chunk]) -> None:
    for lines, _ in chunks:
        if stream.isatty():
            lines = [printable(line.decode()).encode() for line in lines]
        stream.write(b"\n".join([*lines, b""]))


def write_as_csv(stream: BinaryIO, chunks: Iterable[Chunk], data: Collection[str]) -> None:
    """`data` names the `passthrough` fields, which get a column each."""
    names = _MAIN + _OTHER
    write_csv(stream, [["time", *names, *(f"data.{name}" for name in data)]])
    for lines, times in chunks:
        rows = [
            [_iso(time), *map(_cell, _values(line, names, data))]
            for line, time in zip(lines, times, strict=True)
        ]
        write_csv(stream, rows)


def write_table(
    stream: BinaryIO, chunks: Iterable[Chunk], present: Collection[str], data: Collection[str]
) -> None:
    """Columns widen as longer cells come, since no more than a chunk is held at once."""
    names = [name for name in _MAIN if name in present]
    header = ["time (UTC)", *names, *(printable(f"data.{name}") for name in data)]
    widths, rows = [0] * len(header), [header]
    for lines, times in chunks:
        rows += [
            [_iso(time)[:19].replace("T", " "), *map(_short_cell, _values(line, names, data))]
            for line, time in zip(lines, times, strict=True)
        ]
        for index, column in enumerate(zip(*rows, strict=True)):
            widths[index] = min(max(widths[index], *map(cell_len, column)), _WIDEST)
        stream.write("".join(_padded(row, widths) for row in rows).encode())
        rows = []


def _values(line: bytes, names: list[str], data: Collection[str]) -> list[Any]:
    answer = msgspec.json.decode(line)
    passed = answer.get("data") or {}
    return [*map(answer.get, names), *map(passed.get, data)]


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def _short_cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else printable(_cell(value)) or "-"


def _iso(time: int) -> str:
    return "" if time < 0 else moment(time).isoformat(timespec="milliseconds")[:-6] + "Z"


def _padded(row: list[str], widths: list[int]) -> str:
    cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
    return "  ".join(cells).rstrip() + "\n"
