"""JSON lines. A line is sent as it stands, unless a field must be copied or respelt."""

import json
import math
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, repeat
from typing import Any

import msgspec

from streamfdr.codec.decoding import bundles
from streamfdr.codec.json.connect import rewrapped
from streamfdr.codec.json.document import parse
from streamfdr.codec.json.nesting import rows_too_deep, too_deep
from streamfdr.codec.layout import column, find
from streamfdr.engine.inputs import rows_of
from streamfdr.errors import Untestable
from streamfdr.events import BUNDLE
from streamfdr.evidence.arms import FIELDS as ARMS_FIELDS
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

_CHUNK_CHARACTERS = 1 << 20  # about; lines that are bundles hold many tests each

Event = dict[str, Any]
decode = msgspec.json.Decoder(Event).decode


def content(lines: list[str], first: int = 1) -> dict[int, str]:
    """By their numbers, the lines that are not empty, comments or code fences."""
    stripped = dict(enumerate(map(str.strip, lines), first))
    if min(stripped.values(), default="") >= "{":  # each begins with a later character than those
        return stripped
    return {n: x for n, x in stripped.items() if x and not x.startswith(("#", "//", "```"))}


def is_json(head: list[str]) -> bool:
    return bool(re.match(r"""\{|\[\s*([{\]"']|$)""", next(iter(content(head).values()), "")))


def with_fields(
    given: bytes, event: Event, changes: Event, copies: dict[str, str] | None = None
) -> bytes:
    """The record `given`, of this event, with some fields changed. None removes one."""
    kept = {name: x for name, x in (event | changes).items() if changes.get(name, "") is not None}
    return json.dumps(rewrapped(kept, given, copies or {}), separators=(",", ":")).encode()


class JsonLines:
    def __init__(
        self, lines: Lines, head: list[str], required: RequiredColumns, key: str | None
    ) -> None:
        self._lines, self._type = lines, required.fields.type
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
            if path not in self.header and any(self._find(x, path) is not None for x in events)
        ]
        values = [find(events[0], name) for name in required.evidence_columns(names)]
        later: list[str] = []
        if columns.candidates(required.fields.type, names):
            # Results may come far later than starts.
            roles = () if values else (required.values[0], "time", *ARMS_FIELDS)
            later = [x for role, x in required.names() if role in roles]
        elif not values and {"topic", "payload"} <= set(names):
            raise lines.error(first, KCAT)
        elif len(sample) == 1 and all(
            isinstance(x, dict | list) for x in values or events[0].values()
        ):
            raise lines.error(first, ONE_DOCUMENT)
        later = [x for x in later if not columns.candidates(x, names)]
        self.columns = columns.match(names, required, key, lines.name, expected=later)
        evidence = (*required.values, *ARMS_FIELDS)
        self._evidence = [x for role, x in self.columns.roles.items() if role in evidence]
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

    def _read_all(self, lines: list[str]) -> tuple[list[Any], list[Event], list[Any]]:
        """`read` for many lines, as columns. Most blocks have only plain events."""
        given = list(map(str.encode, lines))
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            events = list(map(decode, given))
            has_envelopes = any(map(dict.__contains__, events, repeat("payload")))
            if not has_envelopes and not rows_too_deep(given, max(map(len, given), default=1)):
                return given, events, [None] * len(lines)
        given, events, problems = map(list, zip(*map(self.read, lines), strict=True))
        return given, events, problems

    def chunks(self, size: int) -> Iterator[Chunk]:
        for lines in self._blocks(size):
            given, events, problems = self._read_all(list(lines.values()))
            fields = {name: _found(events, path) for name, path in self._sources.items()}
            counts = self._read_bundles(events, fields) if BUNDLE in fields[self._type] else ()
            changed = list(self.columns.copies)
            for name in filter(fields.__contains__, self._times):
                if (times := list(map(_iso_times, fields[name]))) != fields[name]:
                    fields[name], changed = times, [*changed, name]
            for row, event in enumerate(events if changed else ()):
                if event:
                    changes = {x: fields[x][row] for x in changed}
                    given[row] = with_fields(given[row], event, changes, self.columns.copies)
            yield Chunk(
                list(lines), [list(lines.values())], fields, given, problems, bundled=counts
            )

    def _blocks(self, size: int) -> Iterator[dict[int, str]]:
        """Up to `size` lines at a time, and fewer if they are long."""
        while block := self._lines.take(size):
            first, start = self._lines.taken - len(block) + 1, 0
            before = [0, *accumulate(map(len, block))]
            while start < len(block):
                end = bisect_right(before, before[start] + _CHUNK_CHARACTERS)
                if lines := content(block[start:end], first + start):
                    yield lines
                start = end

    def _find(self, event: Event, path: str) -> Any:
        return (column if find(event, self._type) == BUNDLE else find)(event, path)

    def _read_bundles(self, events: list[Event], fields: dict[str, list[Any]]) -> list[int | None]:
        """Put the bundles' columns in `fields`, and return how many tests each line has if one."""
        counts: list[int | None] = [None] * len(events)
        for row in rows_of(BUNDLE, fields[self._type]):
            for name, path in self._sources.items():
                fields[name][row] = column(events[row], path)
            found = (fields[name][row] for name in self._evidence)
            counts[row] = next((len(x) for x in found if isinstance(x, list)), None)
        return counts

    def output_cells(self, chunk: Chunk, tests: Iterable[int] = repeat(0)) -> list[Sequence[str]]:
        """A column for each name in `header`. A line that is no event goes in the first.

        A line whose count in `tests` is not 0 is a bundle, and gives a row for each of its tests.
        """
        events: list[Event] = []
        lines = list(chunk.cells[0])
        for line, read, count in zip(lines, self._read_all(lines)[1], tests, strict=False):
            event = read or {self.header[0]: line}
            if count:
                events += [bundles.of_test(event, row, count) for row in range(count)]
            else:
                events.append(event)
        return [[_cell(event.get(name)) for event in events] for name in self.header]


def _found(events: list[Event], path: str) -> list[Any]:
    return list(map(find if "." in path else dict.get, events, repeat(path)))


def _cell(value: Any) -> str:
    if type(value) is float and math.isfinite(value):
        return repr(value)  # as `json` spells it, in a third of the time
    return value if isinstance(value, str) else "" if value is None else json.dumps(value)


def _iso_times(value: Any) -> Any:
    return list(map(iso_time, value)) if isinstance(value, list) else iso_time(value)
