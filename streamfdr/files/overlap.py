"""A table with one row a test, and its start and end, as events in the order of their times."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from streamfdr.codec.decoding import values
from streamfdr.codec.json.document import parse
from streamfdr.errors import Untestable
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import Columns, RequiredColumns
from streamfdr.files.jsonl import with_fields


def starts_and_ends(
    chunks: Iterable[Chunk], required: RequiredColumns, columns: Columns, size: int
) -> Iterator[Chunk]:
    """At equal times starts come first, so that no test builds on a result it may not have seen."""
    parts, fields = list(chunks), required.fields
    if not parts:
        return
    table = Chunk(
        list(chain.from_iterable(part.lines for part in parts)),
        [list(chain(*column)) for column in zip(*(part.cells for part in parts), strict=True)],
        {name: [x for part in parts for x in part.fields[name]] for name in parts[0].fields},
        [x for part in parts for x in part.given],
        [x for part in parts for x in part.problems],
    )
    del parts
    times = [table.column(fields.start), table.column(fields.end)]
    events: list[tuple[int, int, int]] = []  # the time, whether it is an end, and the row
    for row, (start, end) in enumerate(zip(*times, strict=True)):
        try:
            began = values.time(columns.roles["start"], start)
            ends = [] if end in (None, "") else [values.time(columns.roles["end"], end)]
            if ends and ends[0] < began:
                raise values.invalid(columns.roles["end"], end, "That is before the test's start.")
            events += [(began, 0, row), *((ended, 1, row) for ended in ends)]
        except Untestable as error:
            events.append((-1, 0, row))
            if not table.problems[row]:
                table.reject(row, str(error))
    events.sort()
    value = required.paths[required.values[0]][0]
    has_value = [x not in (None, "") for x in table.column(value)]
    for first in range(0, len(events), size):
        part = events[first : first + size]
        chunk = table.take([row for _, _, row in part])
        changes: dict[str, list[Any]] = {
            fields.type: [
                ("result" if has_value[row] else "cancel") if is_end else "start"
                for _, is_end, row in part
            ],
            str(fields.time): [times[is_end][row] for _, is_end, row in part],
            value: [x if y[1] else None for x, y in zip(chunk.column(value), part, strict=True)],
        }
        if "id" not in columns.roles:
            changes[fields.id[0]] = list(chunk.lines)
        chunk.fields |= changes
        for row, given in enumerate(chunk.given):
            if given and not chunk.problems[row]:  # a line of JSON
                changed = {name: column[row] for name, column in changes.items()}
                chunk.given[row] = with_fields(given, parse(given, chunk.fields), changed)
        yield chunk
