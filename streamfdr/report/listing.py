"""Stored answers on standard output: as a table, as CSV or as the JSON that was written."""

from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain
from typing import Any, BinaryIO

import msgspec
from rich.cells import cell_len

from streamfdr.events import Answer
from streamfdr.report.escaping import csv_column, printable, write_csv, write_csv_header

Chunk = tuple[list[bytes], list[int]]  # answers as JSON, and their times in milliseconds

# A table has those of these fields that any answer has. CSV has them all, and then the others.
_MAIN = ["epoch", "type", "id", "family", "batch", "discovery", "p_value", "e_value", "threshold"]
_MAIN += ["effect", "low", "high"]
_NOTABLE = ["verdict", "latest_effect", "sign_turned", "reason", "note"]  # also in a table
_ADDED = ["verdict", "n", "baseline", "confidence", "time", "note", "latest_effect", "sign_turned"]
_FIELDS = [*(name for name in Answer.__struct_fields__ if name not in _ADDED), *_ADDED]
_OTHER = [name for name in _FIELDS if name not in (*_MAIN, "data")]
_WIDEST = 60  # a longer cell is printed whole, and does not widen its column
_LAST_TIME = 253_402_300_799_999  # the end of the year 9999


def _decoder(names: list[str]) -> Any:
    line = msgspec.defstruct("Line", [(name, Any, None) for name in names], gc=False)
    return msgspec.json.Decoder(line).decode


_decode, _decode_data = _decoder(_FIELDS), _decoder(["data"])


def moment(milliseconds: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=min(milliseconds, _LAST_TIME))


def write_jsonl(stream: BinaryIO, chunks: Iterable[Chunk]) -> None:
    for lines, _ in chunks:
        lines = [line.replace(b"\n", b" ") for line in lines]
        if stream.isatty():
            lines = [printable(line.decode()).encode() for line in lines]
        stream.write(b"\n".join([*lines, b""]))


class Present:
    """The fields, and the `passthrough` fields, that have a value in some answer."""

    def __init__(self, chunks: Iterable[Chunk], only_data: bool = False) -> None:
        self.fields: set[str] = set()
        self.data: dict[str, None] = {}
        for lines, _ in chunks:
            if only_data:
                passed = [line.data for line in map(_decode_data, lines)]
            else:
                columns = _columns(lines, ())
                self.fields.update(x for x, y in columns.items() if y.count(None) < len(y))
                passed = list(columns["data"])
            self.data |= dict.fromkeys(chain.from_iterable(filter(None, passed)))


def write_as_csv(stream: BinaryIO, chunks: Iterable[Chunk], data: Collection[str]) -> None:
    """`data` names the `passthrough` fields, which get a column each."""
    names = [*_MAIN, *_OTHER, *(f"data.{name}" for name in data)]
    write_csv_header(stream, ["time", *("event_time" if x == "time" else x for x in names)])
    on_terminal = stream.isatty()
    for lines, times in chunks:
        columns = _columns(lines, data)
        columns["time"] = _isos(columns["time"])
        write_csv(stream, [_isos(times), *(_cells(columns[name], on_terminal) for name in names)])


def write_table(stream: BinaryIO, chunks: Iterable[Chunk], present: Present) -> None:
    """Columns widen as longer cells come, since no more than a chunk is held at once."""
    names = [name for name in (*_MAIN, *_NOTABLE) if name in present.fields]
    names += [f"data.{name}" for name in present.data]
    header = ["time (UTC)", *map(printable, names)]
    widths, rows = [0] * len(header), [header]
    for lines, times in chunks:
        columns = _columns(lines, present.data)
        cells = [map(_short_cell, columns[name]) for name in names]
        seconds = [time[:19].replace("T", " ") for time in _isos(times)]
        rows += map(list, zip(seconds, *cells, strict=True))
        for index, column in enumerate(zip(*rows, strict=True)):
            widths[index] = min(max(widths[index], *map(cell_len, column)), _WIDEST)
        stream.write("".join(_padded(row, widths) for row in rows).encode())
        rows = []


def _columns(lines: list[bytes], data: Collection[str]) -> dict[str, Sequence[Any]]:
    rows = map(msgspec.structs.astuple, map(_decode, lines))
    columns: dict[str, Sequence[Any]] = dict(zip(_FIELDS, zip(*rows, strict=True), strict=True))
    for name in data:
        columns[f"data.{name}"] = [x.get(name) if x else None for x in columns["data"]]
    return columns


def _cells(values: Sequence[Any], on_terminal: bool) -> Sequence[str]:
    if values.count(None) == len(values):
        return [""] * len(values)
    kinds = set(map(type, values))
    if kinds <= {float, int, bool, type(None)}:
        return msgspec.json.encode(values)[1:-1].replace(b"null", b"").decode().split(",")
    return csv_column(values if kinds == {str} else list(map(_cell, values)), on_terminal)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def _short_cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else printable(_cell(value)) or "-"


def _isos(times: Sequence[int | None]) -> list[str]:
    return list(map({time: iso(time) or "" for time in set(times)}.__getitem__, times))


def iso(time: int | None) -> str | None:
    if time is None or time < 0:
        return None
    return moment(time).isoformat(timespec="milliseconds")[:-6] + "Z"


def _padded(row: list[str], widths: list[int]) -> str:
    cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
    return "  ".join(cells).rstrip() + "\n"
