"""Reads JSON lines. A line is sent unchanged, unless a field must be copied to another name."""

import json
import re
from collections.abc import Iterator

import msgspec

from streamfdr.codec.json.document import parse, too_deep
from streamfdr.codec.layout import find
from streamfdr.errors import Untestable
from streamfdr.files import columns
from streamfdr.files.cells import NumberedLines
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.lines import Lines
from streamfdr.files.rows import Event, Row, with_copies

COMMENT_PREFIXES = ("#", "//", "```")

decode = msgspec.json.Decoder(Event).decode


def is_json(head: list[tuple[int, str]]) -> bool:
    first = next(_content(iter(head)), (0, ""))[1]
    return re.match(r"""\{|\[\s*([{\]"']|$)""", first) is not None


def _content(lines: NumberedLines) -> NumberedLines:
    stripped = ((number, line.strip()) for number, line in lines)
    return (
        (number, line)
        for number, line in stripped
        if line and not line.startswith(COMMENT_PREFIXES)
    )


class JsonLines:
    """The rows of a file with one JSON object on each line. Its first lines give the columns."""

    def __init__(
        self,
        lines: Lines,
        head: list[tuple[int, str]],
        rest: NumberedLines,
        required: RequiredColumns,
        key: str | None,
    ) -> None:
        self._body = _content(rest)
        self._paths = [name for _, name in required.names()] + ([key] if key else [])
        self._sample = sample = [self._row(number, line) for number, line in _content(iter(head))]
        events = [row.event for row in sample if row.event]
        if sample[0].cells[0].startswith("[") or sample[0].cells[0] == "{":
            raise lines.error(
                sample[0].line,
                "this is one JSON document, and we read one object a line. "
                "`jq -c '.[]'` converts an array, and `jq -c .` indented objects.",
            )
        if not events:
            raise lines.error(sample[0].line, sample[0].problem or "the object is empty.")
        self.header = list(dict.fromkeys(name for event in events for name in event))
        names = self.header + [
            path
            for path in dict.fromkeys(self._paths)
            if path not in self.header and any(find(event, path) is not None for event in events)
        ]
        self.has_types = bool(columns.candidates(required.fields.type, names))
        if self.has_types and not required.value_columns(names):
            names.append(getattr(required.fields, required.values[0]))  # results may come far later
        self.columns = columns.match(names, required, key, lines.name)
        self._copies = self.columns.copies(required)

    def __iter__(self) -> Iterator[Row]:
        yield from map(self._with_copies, self._sample)
        for number, line in self._body:
            yield self._with_copies(self._row(number, line))

    def _row(self, number: int, line: str) -> Row:
        # Allow a trailing comma, as in lines that were copied out of a JSON array.
        value = (line[:-1] if line.endswith("},") else line).encode()
        try:
            event = self._event(value)
        except Untestable as error:
            return Row(number, [line], value, {}, str(error))
        return Row(number, [line], value, event)

    def _with_copies(self, row: Row) -> Row:
        if not self._copies or row.problem:
            return row
        value = json.dumps(with_copies(row.event, self._copies), separators=(",", ":")).encode()
        return Row(row.line, row.cells, value, row.event)

    def _event(self, value: bytes) -> Event:
        try:
            if not too_deep(value) and "payload" not in (event := decode(value)):
                return event
        except (msgspec.DecodeError, ValueError):
            pass
        return parse(value, self._paths)

    def output_cells(self, row: Row) -> list[str]:
        """The row's cells for CSV output: one for each name in `header`, or the unparsed line."""
        values = (row.event.get(name) for name in self.header)
        texts = ["" if x is None else x if isinstance(x, str) else json.dumps(x) for x in values]
        return texts if row.event else row.cells
