"""The fast path: a typed decoder, built for the policy, which declines any irregular record."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial, reduce
from operator import iadd
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta
from msgspec.structs import astuple

from streamfdr.codec.decoding import values
from streamfdr.codec.decoding.skipping import ANYTHING, Skipper
from streamfdr.codec.json.flat import FlatRecords, plain_key
from streamfdr.codec.json.nesting import rows_too_deep
from streamfdr.codec.layout import Layout
from streamfdr.codec.sizes import longest
from streamfdr.engine.inputs import NO_EVENT, rows_of
from streamfdr.engine.runs import gaps_in, once_each, same
from streamfdr.errors import Untestable
from streamfdr.events import (
    MAX_COUNT,
    MAX_DEPTH,
    MAX_FEATURES,
    MAX_NAME_BYTES,
    MAX_RECORD_BYTES,
    joined_id,
)
from streamfdr.procedures import inputs

_SURELY_SHORT = MAX_NAME_BYTES // 4  # characters
_Name = (
    Annotated[str, Meta(min_length=1, max_length=_SURELY_SHORT)]
    | Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
)
_Count = Annotated[int, Meta(ge=0, le=MAX_COUNT)]
_Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]


def _within(valid: inputs.Range) -> Any:
    step = 1 if valid.whole else None
    return Annotated[float, Meta(ge=valid.low, le=valid.high, multiple_of=step)]


FIELD_TYPES: dict[str, Any] = {
    "id": _Name,
    "family": _Name,
    "batch": _Name,
    "p_value": _within(inputs.P_VALUE),
    "e_value": _within(inputs.E_VALUE),
    # The same range as `inputs.WEIGHT`, with its lower end as the published schema states it.
    "weight": Annotated[float, Meta(gt=0, le=inputs.WEIGHT.high)],
    "features": Annotated[list[float | None], Meta(max_length=MAX_FEATURES)],
    "lag": _Count,
    "deadline": _Count,
    "time": int | float | str,
    **{name: _within(valid) for name, valid in inputs.ARMS_NUMBERS.items()},
    "side": Literal["both", "high", "low"],
    "final": bool,
    "ends": int | float | str,
    "better": Literal["high", "low"],
}

Leaves = tuple[tuple[str, Any], ...]  # each path, and the type of its value


def decode_all(
    decode: Callable[[Any], Any], items: Iterable[Any], blank: Any
) -> tuple[list[Any], list[int]]:
    """Decode each item. Those that fail give `blank`, and their rows come back too."""
    decoded: list[Any] = []
    failed: list[int] = []
    rest = iter(items)
    while True:
        try:
            decoded.extend(map(decode, rest))  # keeps what it had when an item fails
        except (msgspec.DecodeError, ValueError, TypeError, RecursionError):
            failed.append(len(decoded))
            decoded.append(blank)
        else:
            return decoded, failed


@lru_cache(maxsize=256)
def _shape(leaves: Leaves) -> tuple[Any, dict[str, list[str]]]:
    """A struct for these paths, and the attributes that may hold each, the first choice first."""
    types: dict[str, list[Any]] = {}
    inner: dict[str, list[tuple[str, Any]]] = {}
    for path, kind in dict.fromkeys(leaves):
        types.setdefault(path, []).append(kind)
        if "." in path:
            head, _, rest = path.partition(".")
            inner.setdefault(head, []).append((rest, kind))

    fields: list[tuple[str, Any, Any]] = []
    keys: dict[str, str] = {}
    places: dict[str, list[str]] = {}
    for path, kinds in types.items():
        if kinds == [ANYTHING] and path in inner:  # it only matters whether the object is there
            continue
        attribute = f"f{len(fields)}"
        # Where one key is read in two ways, only the general path can take it.
        plain = len(kinds) == 1 and path not in inner
        fields.append((attribute, kinds[0] | None if plain else None, None))
        keys[attribute] = path
        places[path] = [attribute]
    for head in [head for head in inner if head not in places]:
        attribute = f"f{len(fields)}"
        struct, inner_places = _shape(tuple(inner[head]))
        fields.append((attribute, struct | None, None))
        keys[attribute] = head
        if head in types:
            places[head] = [attribute]
        for rest, attributes in inner_places.items():
            places[f"{head}.{rest}"] += [f"{attribute}.{name}" for name in attributes]
    return msgspec.defstruct("Record", fields, rename=keys, frozen=True, gc=False), places


def document_types(layout: Layout) -> dict[str, Any]:
    """The type of each field's regular values. Unlike JSON, a document can hold a NaN feature."""
    features = Annotated[list[_Finite | None], Meta(max_length=MAX_FEATURES)]
    return FIELD_TYPES | {
        "type": Literal[layout.regular_types],
        "value": FIELD_TYPES[layout.procedure.value_field],
        "features": features if layout.features_in_list else _Finite,
    }


class FastDecoder(ABC):
    """Decodes many records straight to columns, with little Python code run for each."""

    def __init__(self, layout: Layout, unwanted: Iterable[str], skipper: Skipper | None) -> None:
        """A record with a value at one of the `unwanted` paths is declined."""
        self._layout, types = layout, self._types(layout)
        leaves = [(path, types[name]) for name, paths in layout.paths.items() for path in paths]
        leaves += [(layout.old_names[path], x) for path, x in leaves if path in layout.old_names]
        leaves += [(path, Literal[""]) for path in unwanted]
        self._paths = {path for paths in layout.paths.values() for path in paths}
        if skipper:
            self._paths.update(skipper.types)
            leaves += [(path, x) for path, x in skipper.types.items() if path not in dict(leaves)]
        self._leaves, self._skipper = tuple(leaves), skipper
        self._usable = all(plain_key(path) for path, _ in leaves)
        if self._usable:
            self._struct, self._places = _shape(self._leaves)
            self._blank = self._struct()

    def _types(self, layout: Layout) -> dict[str, Any]:
        return document_types(layout)

    @abstractmethod
    def _read(self, records: Sequence[Any]) -> tuple[Any, set[int]]:
        """A struct for each record, or else a column for each path; and the rows that failed."""

    def decode(self, records: Sequence[Any]) -> tuple[dict[str, list[Any]], set[int], set[int]]:
        """A column for each field that the policy reads; the rows declined; and those skipped."""
        layout = self._layout
        if not self._usable:
            blank: dict[str, list[Any]] = {name: [None] * len(records) for name in layout.paths}
            return blank, set(range(len(records))), set()
        decoded, failed = self._read(records)
        if isinstance(decoded, list):
            decoded = _Attributes(decoded)
        declined: set[int] = set()
        read = {path: self._column(decoded, path) for path in self._paths}
        columns = {
            name: field_column(layout, name, [read[x] for x in paths], declined)
            for name, paths in layout.paths.items()
        }
        types, default = columns["type"], layout.default_type
        typed = any(once_each(types))
        types = [kind or default for kind in types] if typed else same(default, len(types))
        columns["type"] = types
        skipped: set[int] = set()
        if self._skipper:
            skipped, unsure = self._skipper.in_columns(read, types)
            skipped -= failed
            declined |= unsure
            for name in columns if skipped else ():
                column = columns[name] = list(columns[name])
                for row in skipped:
                    column[row] = NO_EVENT if name == "type" else None
        kinds = set(once_each(types := columns["type"]))
        for name, needed_in in layout.needed_in.items():
            if kinds.intersection(needed_in) and gaps_in(column := columns[name]) > len(skipped):
                if name in layout.replaceable:
                    either = zip(column, columns["estimate"], strict=True)
                    column = [other if x is None else x for x, other in either]
                pairs = enumerate(zip(column, types, strict=True))
                declined.update([i for i, (x, kind) in pairs if x is None and kind in needed_in])
        return columns, (declined | failed) - skipped, skipped

    def _column(self, decoded: Any, path: str) -> list[Any]:
        column = self._column_at(decoded, path)
        if path in self._layout.old_names and gaps_in(column):
            pairs = zip(column, self._column_at(decoded, self._layout.old_names[path]), strict=True)
            return [old if found is None else found for found, old in pairs]
        return column

    def _column_at(self, decoded: Any, path: str) -> list[Any]:
        if isinstance(decoded, dict):  # the records came as columns
            column: list[Any] = decoded[path]
            return column
        first, *others = self._places[path]
        column = decoded.at(first)
        for place in others:
            if column.count(None) == len(column):
                column = decoded.at(place)
            elif None in column:
                pairs = zip(column, decoded.at(place), strict=True)
                column = [other if found is None else found for found, other in pairs]
        return column


class _Attributes:
    """Structs of one type as columns. Taking all their fields at once is twice as quick."""

    def __init__(self, structs: list[Any]) -> None:
        """Any of them may be None, where an object is null or absent."""
        self._count = len(structs)
        self._inner: dict[str, _Attributes] = {}
        first = next(filter(None, structs), None)
        self._names: tuple[str, ...] = first.__struct_fields__ if first else ()
        if first and not all(structs):
            blank = type(first)()
            structs = [struct or blank for struct in structs]
        self._cells: list[Any] = reduce(iadd, map(astuple, structs if first else ()), [])

    def at(self, place: str) -> list[Any]:
        name, _, rest = place.partition(".")
        if not self._names:
            return [None] * self._count
        if not rest:
            return self._cells[self._names.index(name) :: len(self._names)]
        if name not in self._inner:
            self._inner[name] = _Attributes(self.at(name))
        return self._inner[name].at(rest)


class FastJsonDecoder(FastDecoder):
    """Takes the bytes of JSON records, or a table's columns that stand for them."""

    def _types(self, layout: Layout) -> dict[str, Any]:
        types = document_types(layout)
        return types | {"features": FIELD_TYPES["features"]} if layout.features_in_list else types

    @cached_property
    def _decode_one(self) -> Callable[[bytes], Any]:
        return msgspec.json.Decoder(self._struct).decode

    def _read(self, records: Sequence[Any]) -> tuple[Any, set[int]]:
        if isinstance(records, FlatRecords):
            if (columns := records.checked(self._leaves)) is not None:
                return columns, set()
            records = list(records)
        decoded, failed = decode_all(self._decode_one, records, self._blank)
        declined = set(failed)
        if len(failed) < len(records):  # bundles all fail
            declined.update(_over_limit(records, failed))
        return decoded, declined


class FastDocumentDecoder(FastDecoder):
    """Takes the documents that were read from Avro or Protobuf records."""

    def _read(self, records: Sequence[Any]) -> tuple[Any, set[int]]:
        list_of: Any = list
        with suppress(msgspec.ValidationError):
            return msgspec.convert(records, list_of[self._struct]), set()
        convert = partial(msgspec.convert, type=self._struct)
        decoded, failed = decode_all(convert, records, self._blank)
        return decoded, set(failed)


def _over_limit(records: Sequence[Any], failed: list[int]) -> list[int]:
    """The decoded records that are too large or deep, which msgspec misses in an unknown field."""
    size = longest(records)
    if size <= 2 * MAX_DEPTH:
        return []
    large = []
    if size > MAX_RECORD_BYTES:
        large = [row for row, value in enumerate(records) if len(value or b"") > MAX_RECORD_BYTES]
    valid = list(records)
    for row in failed + large:
        valid[row] = b""
    return large + rows_too_deep(valid, size)


def field_column(
    layout: Layout, name: str, parts: list[list[Any]], declined: set[int]
) -> list[Any]:
    """A field's column, from the column at each of its paths. Irregular rows join `declined`."""
    if name == "features" and not layout.features_in_list:
        return list(map(list, zip(*parts, strict=True)))
    if len(parts) > 1:
        return _joined_ids(parts, declined)
    if name in ("time", "ends"):
        return _times(layout.paths[name][0], parts[0], declined)
    return parts[0]


def _joined_ids(parts: list[list[Any]], declined: set[int]) -> list[Any]:
    rows = list(zip(*[map(str, part) for part in parts], strict=True))
    ids = list(map("/".join, rows))
    text = "".join(ids)
    if "\\" in text or text.count("/") != len(ids) * (len(parts) - 1):
        ids = list(map(joined_id, rows))
    for part in parts:
        declined.update(rows_of(None, part) if gaps_in(part) else ())
    declined.update([row for row, joined in enumerate(ids) if len(joined) > _SURELY_SHORT])
    return ids


def _times(path: str, column: list[Any], declined: set[int]) -> list[Any]:
    """Many events share a date, so each is read once."""
    distinct, read = set(once_each(column)) - {None}, {}
    for value in distinct:
        with suppress(Untestable):
            read[value] = values.time(path, value)
    if bad := distinct - read.keys():
        declined.update([row for row, value in enumerate(column) if value in bad])
    return list(map(read.get, column)) if distinct else [None] * len(column)
