"""Stored answers on standard output: as a table, as CSV or as the JSON that was written."""

from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import chain, repeat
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


@cache
def _decoder(*names: str) -> Any:
    line = msgspec.defstruct("Line", [(name, Any, None) for name in names], gc=False)
    return msgspec.json.Decoder(line).decode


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
            sought = [x for x in (*_MAIN, *_NOTABLE) if not only_data and x not in self.fields]
            decode = _decoder(*sought, "data")
            found = list(map(decode, lines))
            if found.count(decode(b"{}")) < len(found):
                columns = _columns(found, ())
                self.fields.update(x for x in sought if columns[x].count(None) < len(found))
                self.data |= dict.fromkeys(chain.from_iterable(filter(None, columns["data"])))


def write_as_csv(stream: BinaryIO, chunks: Iterable[Chunk], data: Collection[str]) -> None:
    """`data` names the `passthrough` fields, which get a column each."""
    names = [*_MAIN, *_OTHER, *(f"data.{name}" for name in data)]
    write_csv_header(stream, ["time", *("event_time" if x == "time" else x for x in names)])
    on_terminal = stream.isatty()
    for lines, times in chunks:
        columns = _columns(list(map(_decoder(*_FIELDS), lines)), data)
        columns["time"] = _isos(columns["time"])
        write_csv(stream, [_isos(times), *(_cells(columns[name], on_terminal) for name in names)])


def write_table(stream: BinaryIO, chunks: Iterable[Chunk], present: Present) -> None:
    """Columns widen as longer cells come, since no more than a chunk is held at once."""
    names = [name for name in (*_MAIN, *_NOTABLE) if name in present.fields]
    decode = _decoder(*names, "data")
    names += [f"data.{name}" for name in present.data]
    tops = [[name] for name in ("time (UTC)", *map(printable, names))]
    widths = [0] * len(tops)
    for lines, times in chunks:
        columns = _columns(list(map(decode, lines)), present.data)
        seconds = _once_each(lambda time: (iso(time) or "")[:19].replace("T", " "), times)
        padded = []
        for at, cells in enumerate([seconds, *(_short_cells(columns[name]) for name in names)]):
            widths[at], column = _padded([*tops[at], *cells], widths[at])
            padded.append(column)
            tops[at] = []
        rows = map(str.rstrip, map("  ".join, zip(*padded, strict=True)))
        stream.write("\n".join([*rows, ""]).encode())


def _columns(lines: list[Any], data: Collection[str]) -> dict[str, Sequence[Any]]:
    values = zip(*map(msgspec.structs.astuple, lines), strict=True)
    columns: dict[str, Sequence[Any]] = dict(zip(lines[0].__struct_fields__, values, strict=True))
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


def _short_cells(values: Sequence[Any]) -> Iterable[str]:
    kinds = set(map(type, values))
    if kinds == {float}:
        return map("%.4g".__mod__, values)
    if kinds == {str} and all(values) and "".join(values).isprintable():
        return values
    if len(kinds - {type(None)}) <= 1 and kinds.isdisjoint((float, list, dict)):
        return _once_each(_short_cell, values)
    return map(_short_cell, values)


def _once_each(spell: Callable[[Any], str], values: Sequence[Any]) -> list[str]:
    return list(map({value: spell(value) for value in set(values)}.__getitem__, values))


def _isos(times: Sequence[int | None]) -> list[str]:
    return _once_each(lambda time: iso(time) or "", times)


def iso(time: int | None) -> str | None:
    if time is None or time < 0:
        return None
    return moment(time).isoformat(timespec="milliseconds")[:-6] + "Z"


def _padded(cells: list[str], width: int) -> tuple[int, Iterable[str]]:
    """A column's new width, and its cells at that width."""
    is_plain = "".join(cells).isascii()
    sizes = list(map(len if is_plain else cell_len, cells))
    width = min(max(width, max(sizes)), _WIDEST)
    if is_plain:
        return width, map(str.ljust, cells, repeat(width))
    return width, (cell + " " * (width - size) for cell, size in zip(cells, sizes, strict=True))
