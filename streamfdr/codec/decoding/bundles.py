"""A bundle is one record that holds many tests, as columns. This turns it into an event for each.

It works on a decoded document, so it is the same for every format. Regular columns are checked
whole. A test with an irregular value goes through `general`, as it would in a record of its own.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, chain, islice
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np

from streamfdr.codec import sizes
from streamfdr.codec.decoding import general, skipping
from streamfdr.codec.decoding.columns import Columns, to_events
from streamfdr.codec.decoding.fast import decode_all, document_types, field_column
from streamfdr.codec.decoding.passthrough import encode_data
from streamfdr.codec.decoding.values import flag, invalid
from streamfdr.codec.layout import Layout, column
from streamfdr.codec.records import Records
from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.config.settings import Skip
from streamfdr.engine.inputs import NO_EVENT, Events, Rejections, rows_of
from streamfdr.engine.runs import Runs, as_array, same
from streamfdr.errors import Untestable
from streamfdr.events import BUNDLE, MAX_BUNDLE_TESTS, MAX_REPEATED_BYTES, Headers
from streamfdr.evidence.arms import ESTIMATE
from streamfdr.evidence.arms import FIELDS as ARMS_FIELDS

Document = dict[str, Any]

CLOSE = "close_batch"  # true in a bundle whose batches are complete

_NAMES = ("id", "family", "batch")
_BLOCK = 32  # values that are checked together, once a column has proved irregular
_LEAST_VALUE_BYTES = 8  # what a value takes once it is read, even if it is absent
_PLAIN_TEST_BYTES = 256


class Bundle(NamedTuple):
    """A bundle's events: its tests in order, and then any `close_batch` that it asks for."""

    columns: Columns  # with `index` (None for an event that is no test), but not absent fields
    rejections: Rejections
    load: int  # as in `Decoded`


class BundleReader:
    """Reads the bundles of one policy."""

    def __init__(self, layout: Layout, passthrough: Sequence[str], skip: Skip | None) -> None:
        self._layout, self._skip = layout, skip or Skip()
        self._passthrough = list(dict.fromkeys(passthrough))
        self._type_path = layout.paths["type"][0]
        self._paths = {name: paths for name, paths in layout.paths.items() if name != "type"}
        needed = [name for name, kinds in layout.needed_in.items() if "test" in kinds]
        needed = [name for name in needed if name not in layout.replaceable]
        self._optional = self._paths.keys() - {*needed, "features"}
        types = document_types(layout)
        kinds = {x: types[x] if x in needed else types[x] | None for x in self._paths}
        list_of: Any = list
        # msgspec keeps what it has worked out about a struct, but not about a plain type.
        self._checked: dict[str, Any] = {
            name: msgspec.defstruct("Column", [("items", list_of[kind])], array_like=True)
            for name, kind in kinds.items()
        }

    def read(self, sent: Document, key: bytes | None, headers: Headers | None) -> Bundle:
        """Raises `Untestable` if the record is unusable as a whole."""
        document = self._layout.with_present_names(sent)
        given = {path: column(document, path) for paths in self._paths.values() for path in paths}
        compared = {path: column(document, path) for path in skipping.paths_of(self._skip)}
        count = self._count(document, given | compared)
        passed = {path: column(sent, path) for path in self._passthrough}
        repeated = _repeated_bytes(count, [*given.values(), *passed.values()], key, headers)
        closes = self._closes(document)

        irregular: set[int] = set()
        columns: Columns = {"type": same("test", count), "index": _indexes(count)}
        for name, paths in self._paths.items():
            if len(paths) == 1 and given[paths[0]] is None and name in self._optional:
                continue
            parts = [self._regular(name, given[path], count, irregular) for path in paths]
            columns[name] = field_column(self._layout, name, parts, irregular)
        irregular.update(self._with_no_evidence(columns, count))
        rejections = self._features_in_no_list(given, count)
        skipped = self._skipped(compared, count)
        if irregular or rejections or closes or skipped or not count:
            columns |= {name: list(columns[name]) for name in ("type", "index")}
            columns |= {name: [None] * count for name in self._paths if name not in columns}
        elif "value" in columns:
            columns["value"] = cast(Any, as_array(columns["value"]).data)
        for row in irregular.union(rejections):
            fields, event = {"type": NO_EVENT}, self._event("test", document, given, row)
            try:
                if row not in rejections:
                    fields = general.read(self._layout, event)
            except Untestable as error:
                rejections[row] = error.detached()
                fields = general.read_refused(self._layout, event)
            for name in self._layout.paths:
                columns[name][row] = fields.get(name)
        if self._passthrough:
            columns["data"] = _data(sent, passed, count)
        if closes:
            for closer in self._closers(document, given, columns, rejections):
                _append(columns, closer)
        for row in skipped:
            rejections.pop(row, None)
            for name in self._layout.paths.keys() & columns.keys():
                columns[name][row] = NO_EVENT if name == "type" else None
        if not count:
            _append(columns, {"type": NO_EVENT})
        return Bundle(columns, rejections, count + repeated // _PLAIN_TEST_BYTES)

    def only(self, sent: Document, indexes: Sequence[int]) -> Document | None:
        """A bundle of some of this one's tests. None if they are all of them."""
        document = self._layout.with_present_names(sent)
        given = {path: column(document, path) for paths in self._paths.values() for path in paths}
        count = self._count(document, given)
        if len(indexes) == count:
            return None
        return {name: _of_tests(value, indexes, count) for name, value in sent.items()}

    def _skipped(self, compared: Document, count: int) -> list[int]:
        """The tests that `skip` passes over, given the values at its paths."""
        rows = range(count if compared else 0)
        return [row for row in rows if skipping.matches(self._skip, of_test(compared, row, count))]

    def _count(self, document: Document, given: Document) -> int:
        """The number of tests, on which all the columns that are read must agree."""
        layout = self._layout
        names = ARMS_FIELDS if layout.has_arms else ("value",)
        evidence = [self._paths[name][0] for name in names if name in self._paths]
        first = next((path for path in evidence if isinstance(given[path], list)), None)
        if first is None:
            if (path := next((x for x in evidence if given[x] not in (None, "")), None)) is None:
                raise general.missing(layout, document, names[0], evidence[0])
            raise invalid(
                path, given[path], f'In "type": "{BUNDLE}", send a list, with one for each test.'
            )
        count = len(given[first])
        if count > MAX_BUNDLE_TESTS:
            raise Untestable(
                "over_limit",
                f"The bundle has {count:,} tests, and the limit is {MAX_BUNDLE_TESTS:,}. Split it.",
            )
        for path, value in given.items():
            if isinstance(value, list) and len(value) != count:
                is_features = layout.features_in_list and self._paths.get("features") == (path,)
                raise Untestable(
                    "invalid_value",
                    f"`{path}` is a list of {len(value):,}, but `{first}` of {count:,}, so no "
                    "test of the bundle is certain. Send "
                    + ("a list for each test." if is_features else "one for each, or one for all."),
                )
        return count

    def _closes(self, document: Document) -> bool:
        if not self._layout.procedure.mode.has_batches:
            return False
        value = general.present(document, CLOSE)
        return value is not None and flag(CLOSE, value)

    def _regular(self, name: str, value: Any, count: int, irregular: set[int]) -> list[Any]:
        """The column at one path. Rows at which it is not regular are added to `irregular`."""
        if not isinstance(value, list):
            failed: set[int] = set()
            items = self._regular(name, [value], 1, failed) * count
            irregular.update(range(count) if failed else ())
            return items

        def check(items: list[Any]) -> list[Any]:
            checked: list[Any] = msgspec.convert((items,), self._checked[name]).items
            if name in _NAMES:
                msgspec.msgpack.encode(checked)  # raises for text that is not valid Unicode
            return checked

        try:
            return check(value)
        except (msgspec.ValidationError, UnicodeError):
            starts = range(0, count, _BLOCK)
        blocks, bad_blocks = decode_all(check, (value[x : x + _BLOCK] for x in starts), None)
        for block in bad_blocks:
            alone = ([item] for item in value[starts[block] : starts[block] + _BLOCK])
            checked, failures = decode_all(check, alone, [None])
            blocks[block] = [item for [item] in checked]
            irregular.update(starts[block] + row for row in failures)
        return list(chain.from_iterable(blocks))

    def _with_no_evidence(self, columns: Columns, count: int) -> list[int]:
        """The tests that have neither the sizes of both arms nor a whole estimate."""

        def lacking(names: Sequence[str]) -> set[int]:
            if not columns.keys() >= set(names):
                return set(range(count))
            return {row for name in names for row in rows_of(None, columns[name])}

        no_arms = lacking(self._layout.replaceable)
        return sorted(no_arms and no_arms & lacking(ESTIMATE))

    def _features_in_no_list(self, given: Document, count: int) -> Rejections:
        """A test by itself may give one feature bare. Here that could be one list meant for all."""
        if "features" not in self._paths or not self._layout.features_in_list:
            return {}
        value = given[path := self._paths["features"][0]]
        items = value if isinstance(value, list) else [value] * count
        remedy = "In a bundle, send a list of lists: one list of features for each test."
        return {
            row: invalid(path, item, remedy)
            for row, item in enumerate(items)
            if not isinstance(item, list) and item is not None and item != ""
        }

    def _event(self, kind: str, document: Document, given: Document, row: int) -> Document:
        """The document that one test would be by itself, as far as `general` looks at it."""
        event = dict.fromkeys(islice(document, general.KEYS_FOR_HINTS))
        for path, value in given.items():
            if (item := value[row] if isinstance(value, list) else value) is not None:
                event[path] = item
        event[self._type_path] = kind
        return event

    def _closers(
        self, document: Document, given: Document, columns: Columns, rejections: Rejections
    ) -> Iterable[Document]:
        """A `close_batch` for each batch that the tests name, even if it has only bad ones."""
        names = {x: given[x] for name in ("family", "batch") for x in self._paths.get(name, ())}
        families = columns.get("family") or [None] * len(columns["type"])
        closers: dict[tuple[str, str], Document] = {}
        for row, (family, batch) in enumerate(zip(families, columns["batch"], strict=True)):
            if row in rejections:
                try:
                    fields = general.read(self._layout, self._event(CLOSE, document, names, row))
                except Untestable:
                    continue
                family, batch = fields.get("family"), fields["batch"]
            if batch is not None and (str(family), str(batch)) not in closers:
                closers[str(family), str(batch)] = {"type": CLOSE, "family": family, "batch": batch}
        return closers.values()


def expand(
    resolved: ResolvedPolicy,
    records: Records,
    columns: Columns,
    rejections: Rejections,
    bundles: dict[int, Bundle],
) -> tuple[Events, Rejections]:
    """`to_events`, with each bundle's events in place of its row. Their rows must ascend."""
    counts = [1] * len(records)
    for row, bundle in bundles.items():
        counts[row] = len(bundle.columns["type"])
    starts = list(accumulate(counts, initial=0))
    moved = {starts[row]: error for row, error in rejections.items()}
    for row, bundle in bundles.items():
        moved |= {starts[row] + x: error for x, error in bundle.rejections.items()}

    parts = bundles.values()
    is_regular = len(parts) == len(records) and all(
        type(x.columns["type"]) is not list for x in parts
    )

    def merged(name: str, plain: list[Any]) -> Any:
        if plain.count(None) == len(plain) and not any(name in x.columns for x in parts):
            return same(None, starts[-1])
        if is_regular and name == "type":
            return same("test", starts[-1])
        if is_regular and name == "index":
            return _indexes(*counts)
        if is_regular and name == "value":
            return np.concatenate([x.columns[name] for x in parts]).data
        whole, done = [], 0
        for row, bundle in bundles.items():
            whole += plain[done:row]
            whole += bundle.columns.get(name) or [None] * counts[row]
            done = row + 1
        whole += plain[done:]
        return whole

    columns = columns | {"index": [None] * len(records)}
    columns = {name: merged(name, plain) for name, plain in columns.items()}
    ends = starts[1:]
    offsets, keys = Runs(records.offsets, ends), Runs(records.keys, ends)
    shared = Records(offsets, (), keys, Runs(records.headers, ends), Runs(records.timestamps, ends))
    events = to_events(resolved, shared, columns, moved)
    for row, bundle in bundles.items() if moved else ():
        for closer in rows_of(CLOSE, bundle.columns["type"]):
            moved.pop(starts[row] + closer, None)  # it can only lack a key, as its tests then do
    return events, moved


@lru_cache(maxsize=8)
def _indexes(*counts: int) -> Any:
    """The places of the tests in bundles of these sizes, which tend to recur."""
    return tuple(chain.from_iterable(map(_indexes, counts)) if counts[1:] else range(counts[0]))


def fields_of_each(document: Document, paths: Sequence[str]) -> Iterator[Document]:
    """Each test's values at these paths, even if the bundle is unusable."""
    given = {path: column(document, path) for path in paths}
    count = max([len(x) for x in given.values() if isinstance(x, list)], default=1)
    return (of_test(given, row, count) for row in range(count))


def of_test(value: Any, row: int, count: int) -> Any:
    """One test's part of a value. A list of another length cannot be a column, so is kept whole."""
    if isinstance(value, dict):
        return {name: of_test(inner, row, count) for name, inner in value.items()}
    return value[row] if isinstance(value, list) and len(value) == count else value


def _of_tests(value: Any, rows: Sequence[int], count: int) -> Any:
    if isinstance(value, dict):
        return {name: _of_tests(inner, rows, count) for name, inner in value.items()}
    if isinstance(value, list) and len(value) == count:
        return [value[row] for row in rows]
    return value


def _data(document: Document, passed: Document, count: int) -> list[bytes]:
    """Each test's `passthrough` fields, as a JSON object."""
    found = {path: x for path, x in passed.items() if x is not None or path in document}
    if not any(isinstance(value, list | dict) for value in found.values()):
        return [encode_data(found)] * count
    return [encode_data(of_test(found, row, count)) for row in range(count)]


def _append(columns: Columns, fields: Document) -> None:
    for name, values in columns.items():
        values.append(fields.get(name))


def _repeated_bytes(
    count: int, values: list[Any], key: bytes | None, headers: Headers | None
) -> int:
    """What is sent once for all is kept, saved and answered for each test, so it has a limit."""
    each = len(key or b"") + sizes.of_headers(headers)
    each += sum(_shared_size(value, count) for value in values if value is not None)
    each += _LEAST_VALUE_BYTES * values.count(None)
    if count * each > MAX_REPEATED_BYTES:
        raise Untestable(
            "over_limit",
            f"The bundle's {count:,} tests share about {each:,} bytes of key, headers and fields, "
            f"and the limit for the product is {MAX_REPEATED_BYTES:,} (32 MiB). Split it.",
        )
    return count * each


def _shared_size(value: Any, count: int) -> int:
    if isinstance(value, dict):
        return sum(len(name) + _shared_size(inner, count) for name, inner in value.items())
    if isinstance(value, list) and len(value) == count:
        return 0
    size = len(encode_data({"": value})) if isinstance(value, str | list) else 0
    return max(size, _LEAST_VALUE_BYTES)
