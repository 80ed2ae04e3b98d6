"""The row type that the table reader and the JSON lines reader both produce."""

from typing import Any

from msgspec import Struct

Event = dict[str, Any]


class Row(Struct, gc=False):
    """One row of a file: its original text, its parsed event and its record value."""

    line: int
    cells: list[str]  # as the file has them; for JSON lines, the line
    value: bytes  # the value of its Kafka record
    event: Event  # the parsed values, by column name
    problem: str | None = None  # why it cannot be parsed; its record then becomes a dead letter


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
