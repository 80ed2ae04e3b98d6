"""JSON lines. A line is sent as it stands, unless a field must be copied or respelt."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from streamfdr.codec.json.document import parse, too_deep
from streamfdr.codec.layout import find
from streamfdr.errors import Untestable
from streamfdr.files import columns
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.convert import TIMES, iso_time
from streamfdr.files.lines import Lines

ONE_DOCUMENT = (
    "this is one JSON document, and we read one object a line. `jq -c '.[]'` converts an array, "
    'and `jq -c .` indented objects. In pandas, use to_json(orient="records", lines=True).'
)
KCAT = "this is a `kcat -J` dump, whose events are the text in `payload`. Use `jq -r .payload`."

Event = dict[str, Any]
decode = msgspec.json.Decoder(Event).decode


def content(lines: list[str], first: int = 1) -> dict[int, str]:
    """By their numbers, the lines that are not empty, comments or code fences."""
    stripped = enumerate(map(str.strip, lines), first)
    return {n: line for n, line in stripped if line and not line.startswith(("#", "//", "```"))}


def is_json(head: list[str]) -> bool:
    return bool(re.match(r"""\{|\[\s*([{\]"']|$)""", next(iter(content(head).values()), "")))


def with_fields(event: Event, changes: Event) -> bytes:
    """A record of the event with some fields changed. None removes one."""
    kept = {name: x for name, x in (event | changes).items() if changes.get(name, "") is not None}
    return json.dumps(kept, separators=(",", ":")).encode()


class JsonLines:
    def __init__(
        self, lines: Lines, head: list[str], required: RequiredColumns, key: str | None
    ) -> None:
        self._lines = lines
        self._paths = [name for _, name in required.names()] + ([key] if key else [])
        self._times = [name for role, name in required.names() if role in TIMES]
        sample = content(head)
        first, text = next(iter(sample.items()))
        events = [event for line in sample.values() if (event := self.read(line)[1])]
        if text.startswith("[") or text == "{":
            raise lines.error(first, ONE_DOCUMENT)
        if not events:
            raise lines.error(first, self.read(text)[2] or "the object is empty.")
        self.header = list(dict.fromkeys(name for event in events for name in event))
        names = self.header + [
            path
            for path in dict.fromkeys(self._paths)
            if path not in self.header and any(find(event, path) is not None for event in events)
        ]
        values = [find(events[0], name) for name in required.value_columns(names)]
        if columns.candidates(required.fields.type, names):
            # Results may come far later than starts.
            names += [] if values else [required.paths[required.values[0]][0]]
        elif not values and {"topic", "payload"} <= set(names):
            raise lines.error(first, KCAT)
        elif len(sample) == 1 and all(
            isinstance(x, dict | list) for x in values or events[0].values()
        ):
            raise lines.error(first, ONE_DOCUMENT)
        self.columns = columns.match(names, required, key, lines.name)
        used = [*self.columns.sources.values(), *self.columns.roles.values(), required.fields.type]
        self._sources = {name: name for name in used} | self.columns.copies

    def read(self, line: str) -> tuple[bytes, Event, str | None]:
        """A line's record and its event; or, with an empty event, why it is none."""
        # A comma after each object is what is left of an array without its brackets.
        value = (line[:-1] if line.endswith("},") else line).encode()
        try:
            if not too_deep(value) and "payload" not in (event := decode(value)):
                return value, event, None
        except (msgspec.DecodeError, ValueError):
            pass
        try:
            return value, parse(value, self._paths), None
        except Untestable as error:
            return value, {}, str(error)

    def chunks(self, size: int) -> Iterator[Chunk]:
        while block := self._lines.take(size):
            if not (lines := content(block, self._lines.taken - len(block) + 1)):
                continue
            given, events, problems = map(list, zip(*map(self.read, lines.values()), strict=True))
            fields = {k: [find(x, path) for x in events] for k, path in self._sources.items()}
            changed = list(self.columns.copies)
            for name in self._times:
                if (times := list(map(iso_time, fields[name]))) != fields[name]:
                    fields[name], changed = times, [*changed, name]
            for row, event in enumerate(events if changed else ()):
                if event:
                    given[row] = with_fields(event, {x: fields[x][row] for x in changed})
            yield Chunk(list(lines), [list(lines.values())], fields, given, problems)

    def output_cells(self, chunk: Chunk) -> list[Sequence[str]]:
        """Each row's cell for each name in `header`. A line that is no event goes in the first."""
        rows: list[Sequence[str]] = []
        for line in chunk.cells[0]:
            event = self.read(line)[1] or {self.header[0]: line}
            cells = ("" if (x := event.get(name)) is None else x for name in self.header)
            rows.append([x if isinstance(x, str) else json.dumps(x) for x in cells])
        return rows
