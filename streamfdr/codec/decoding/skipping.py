"""The setting `skip`: records that hold no event, such as a database's deletes."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

from msgspec import Struct

from streamfdr.codec.json.document import ENVELOPE, PAYLOAD
from streamfdr.codec.layout import Layout, column, find
from streamfdr.config.settings import Skip
from streamfdr.engine.inputs import rows_of

_SUSPECT_RUN = 1000  # records


class _Object(Struct, gc=False):
    """Any object. Its fields are passed over, which is quicker than reading them."""


_SCALAR = str | int | float | bool
ANYTHING = _SCALAR | list[Any] | _Object


class Skipper:
    """Finds the records to pass over: in a document, or in the fast path's columns."""

    def __init__(self, skip: Skip, layout: Layout) -> None:
        self._skip, self._layout = skip, layout
        self._paths = paths_of(skip)
        self._only_skipped: int | None = 0  # None once a record was kept, or the warning given
        self._wanted = {path: _values_spelt(spellings) for path, spellings in skip.when.items()}
        # The fast path does not look inside Connect's envelope, where every field seems absent.
        self._may_be_wrapped = ENVELOPE.isdisjoint(x.partition(".")[0] for x in layout.all_paths)
        # The type with which the fast path reads each path, unless it reads it in any case.
        self.types: dict[str, Any] = dict.fromkeys(skip.without, ANYTHING)
        if self._may_be_wrapped:
            self.types[PAYLOAD] = ANYTHING
        self.types |= dict.fromkeys(skip.when, _SCALAR)

    def skips(self, event: dict[str, Any]) -> bool:
        if find(event, self._layout.paths["type"][0]) == "tick":
            return False
        # A column matches nothing here, and the bundle's reader then judges each of its tests.
        value_at = column if self._layout.is_bundle(event) else find
        return matches(self._skip, {path: value_at(event, path) for path in self._paths})

    def in_columns(
        self, columns: Mapping[str, list[Any]], types: list[str]
    ) -> tuple[set[int], set[int]]:
        """The rows to pass over, and those that only `skips` can judge."""
        found: set[int] = set()
        unsure: set[int] = set()
        for path in self._skip.without:
            if not all(values := columns[path]):
                found.update([row for row, x in enumerate(values) if not x and x in (None, "")])
        for path, spellings in self._skip.when.items():
            values = columns[path]
            for row in _rows_among(self._wanted[path], values):
                if isinstance(values[row], float):  # it may have been sent as an integer
                    unsure.add(row)
                elif _spelling(values[row]) in spellings:
                    found.add(row)
        for path in self._layout.old_names.keys() & self.types:  # the old name may fill it
            unsure.update(rows_of("", list(columns[path])))
        if self._may_be_wrapped:
            payloads = columns[PAYLOAD]
            unsure.update([row for row in found if payloads[row] is not None])
        return {row for row in found - unsure if types[row] != "tick"}, unsure

    def warnings(self, values: Sequence[Any], skipped: set[int]) -> list[str]:
        """A misspelt field would otherwise skip everything in silence."""
        if self._only_skipped is None:
            return []
        if any(x is not None and row not in skipped for row, x in enumerate(values)):
            self._only_skipped = None
            return []
        self._only_skipped += len(values)
        if self._only_skipped < _SUSPECT_RUN:
            return []
        self._only_skipped = None
        return [f"`skip` has passed over {_SUSPECT_RUN:,} records and kept none. Check its fields."]


def paths_of(skip: Skip) -> list[str]:
    return [*skip.without, *skip.when]


def matches(skip: Skip, values: Mapping[str, Any]) -> bool:
    """Whether to pass over the event that has these values at `paths_of(skip)`."""
    for path in skip.without:
        if values[path] in (None, ""):
            return True
    return any(_spelling(values[path]) in spellings for path, spellings in skip.when.items())


def _spelling(value: Any) -> str | None:
    """Text, a boolean or an integer, as a config spells it."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, str | int) else None


def _values_spelt(spellings: Sequence[str]) -> set[Any]:
    """At least every value that has one of these spellings, even if it is read as a float."""
    values: set[Any] = {*spellings, *(x for x in (True, False) if _spelling(x) in spellings)}
    for spelling in spellings:
        with suppress(ValueError):
            values |= {int(spelling), float(spelling)}
    return values


def _rows_among(wanted: set[Any], values: list[Any]) -> list[int]:
    try:
        return list(compress(range(len(values)), map(wanted.__contains__, values)))
    except TypeError:  # the path is that of a list of features, which has no spelling
        return []
