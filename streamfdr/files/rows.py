"""A file's rows as events: what tables and JSON lines have in common."""

from typing import Any

from msgspec import Struct

Event = dict[str, Any]


class Row(Struct, gc=False):
    line: int
    cells: list[str]  # as the file has them; for JSON lines, the line
    value: bytes  # the record
    event: Event  # by column
    problem: str | None = None  # why it is no event; its record then becomes a dead letter


def with_copies(event: Event, copies: list[tuple[str, str]]) -> Event:
    """Copy columns to the names under which a policy looks for them."""
    if not copies:
        return event
    record = event.copy()
    for name, column in copies:
        if column in event:
            record[name] = event[column]
        else:
            record.pop(name, None)
    return record
