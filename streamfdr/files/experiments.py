"""What a table of A/B tests needs: checks on its looks, and the edits that make its rows events."""

import math
from itertools import compress
from operator import ne
from typing import Any

import numpy as np
from msgspec import structs

from streamfdr.codec.decoding.decoder import Decoder
from streamfdr.codec.json.document import parse
from streamfdr.codec.records import Records
from streamfdr.codec.registry.schemas import NO_REGISTRY
from streamfdr.config.settings import Policy
from streamfdr.engine.inputs import Events
from streamfdr.evidence.arms import ENDS, FIELDS
from streamfdr.evidence.order import SIGNS
from streamfdr.files.cells import MISSING
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import Columns, RequiredColumns
from streamfdr.files.jsonl import with_fields
from streamfdr.files.look_order import Fault, LookOrder
from streamfdr.files.spellings import Spellings

ROOM = 20_000  # tests
FINAL_TOTALS = (
    "A first look only starts its test. If the rows are final totals, of sizes fixed before any "
    "result was seen, add --fixed-size."
)
_ABSENT = MISSING | {"nan", "-nan"}


class LookCheck:
    """Reads a table's looks as a worker would, and gives them the worker's checks."""

    def __init__(self, policy: Policy) -> None:
        rules = structs.replace(policy.rules, format="json")
        policy = structs.replace(policy, rules=rules, output_format="json", passthrough=())
        self._decoder = Decoder.alone(policy, 0, NO_REGISTRY)
        self._order = LookOrder(ROOM, dated=bool(rules.fields.time))
        self._one_family = rules.family == "topic"
        self._ids = Spellings("id")
        self._fault: Fault | None = None
        self._dated = bool(rules.fields.time)
        self._undated_end: int | None = None  # the line of a look that has `ends` but no time

    def add(self, chunk: Chunk) -> None:
        count = len(chunk)
        records = Records(range(count), chunk.values(), chunk.keys, [None] * count, [-1] * count)
        for _, decoded in self._decoder.decode_in_parts(records, count):
            events = decoded.events
            rows = events.offset
            events.offset = chunk.lines if rows == range(count) else [chunk.lines[x] for x in rows]
            self._watch(events)

    def _watch(self, events: Events) -> None:
        names: list[Any] = events.id
        if set(map(type, names)) != {str}:
            names = list(map(str, names))
        if not self._one_family:
            names = list(map("\0".join, zip(events.family, names, strict=True)))
        ids, lines, ends = events.id, events.offset, events.arms.table[:, ENDS]
        if events.type.count("look") < len(events):
            looks = [kind == "look" for kind in events.type]
            names = [name if look else None for name, look in zip(names, looks, strict=True)]
            ids, lines, ends = list(compress(ids, looks)), list(compress(lines, looks)), ends[looks]
        self._fault = self._fault or self._order.add(events, names)
        if not self._dated and self._undated_end is None and ends.any():
            self._undated_end = lines[int(np.flatnonzero(ends)[0])]
        self._ids.add(ids, lines)

    @property
    def only_first_looks(self) -> bool:
        """Whether there are looks, and none is larger than the one before it."""
        return self._order.tests > 0 and not self._order.rises

    def refusal(self, ended: bool) -> tuple[int, str] | None:
        """The line at which the looks so far cannot be decided, and why."""
        if self._undated_end is not None:
            return self._undated_end, (
                "the look has `ends`, but no time to compare with it. Name the column of the "
                "looks' dates with --field time=NAME, or in `fields`."
            )
        if fault := self._fault or (self._order.overall() if ended else None):
            return fault.offset, f"test {str(fault.id)[:100]!a}: {SIGNS[fault.sign]}"
        return None

    def warnings(self) -> list[str]:
        return self._ids.warnings()


def without_gaps(chunk: Chunk, required: RequiredColumns, columns: Columns) -> Chunk:
    """Drop each NaN, and the like, that stands where a total or a design does not apply."""
    paths = [x for role in FIELDS for x in required.paths.get(role, ()) if x in columns.sources]
    sources = {columns.sources[path] for path in paths}
    names = {*paths, *sources, *(x for x, source in columns.copies.items() if source in sources)}
    changed: set[int] = set()
    for name in names & chunk.fields.keys():
        column: Any = chunk.fields[name]
        if type(column) is memoryview:  # which has only numbers
            continue
        if str in set(map(type, column)) or any(map(ne, column, column)):  # text, or a NaN
            gaps = {row for row, value in enumerate(column) if _is_gap(value)}
            if gaps:
                chunk.fields[name] = [None if row in gaps else x for row, x in enumerate(column)]
                changed |= gaps
    for row in changed:
        if (given := chunk.given[row]) and not chunk.problems[row]:  # a line of JSON
            chunk.given[row] = with_fields(given, _kept(parse(given, names), names, ""), {})
    return chunk


def _is_gap(value: Any) -> bool:
    if type(value) is float:
        return math.isnan(value)
    return type(value) is str and value.lower() in _ABSENT


def _kept(event: dict[str, Any], paths: set[str], outer: str) -> dict[str, Any]:
    return {
        name: _kept(value, paths, f"{outer}{name}.") if isinstance(value, dict) else value
        for name, value in event.items()
        if not (outer + name in paths and _is_gap(value))
    }


def as_tests(chunk: Chunk, required: RequiredColumns) -> Chunk:
    """Give the type `test` to each row that has none, and so would be a look."""
    names = {required.fields.type, *["type"] * required.standard_names}
    given_types = chunk.column(required.fields.type)
    types = [
        x or (None if bad else "test") for x, bad in zip(given_types, chunk.problems, strict=True)
    ]
    chunk.fields |= dict.fromkeys(names, types)
    for row, given in enumerate(chunk.given):
        if given and not given_types[row] and not chunk.problems[row]:  # a line of JSON
            chunk.given[row] = with_fields(
                given, parse(given, chunk.fields), dict.fromkeys(names, "test")
            )
    return chunk
