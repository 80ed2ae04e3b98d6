"""The setting `skip`: records that hold no event, such as a database's deletes."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamfdr.codec.json import document
from streamfdr.codec.layout import Layout, column, find
from streamfdr.config.settings import Skip
from streamfdr.errors import Untestable

_SUSPECT_RUN = 1000  # records


class Skipper:
    """Replaces the records that are to be skipped with tombstones."""

    def __init__(self, skip: Skip, layout: Layout) -> None:
        self._skip, self._layout = skip, layout
        self._only_skipped: int | None = 0  # None once a record was kept, or the warning given

    def apply(self, values: Sequence[Any]) -> tuple[Sequence[Any], list[str]]:
        """The values that are left, and any warning."""
        kept = [None if self._skips(value) else value for value in values]
        return kept, self._warnings(kept)

    def _skips(self, value: Any) -> bool:
        if value is None:
            return True
        try:
            event = document.parse(value, self._layout.all_paths)
        except Untestable:
            return False
        event = self._layout.with_present_names(event)
        if find(event, self._layout.paths["type"][0]) == "tick":
            return False
        # A column matches nothing here, and the bundle's reader then judges each of its tests.
        value_at = column if self._layout.is_bundle(event) else find
        return matches(self._skip, {path: value_at(event, path) for path in paths_of(self._skip)})

    def _warnings(self, kept: list[Any]) -> list[str]:
        """A misspelt field would otherwise skip everything in silence."""
        if self._only_skipped is None or kept.count(None) < len(kept):
            self._only_skipped = None
            return []
        self._only_skipped += len(kept)
        if self._only_skipped < _SUSPECT_RUN:
            return []
        self._only_skipped = None
        return [f"`skip` has passed over {_SUSPECT_RUN:,} records and kept none. Check its fields."]


def paths_of(skip: Skip) -> list[str]:
    return [*skip.without, *skip.when]


def matches(skip: Skip, values: Mapping[str, Any]) -> bool:
    """Whether to pass over the event that has these values at `paths_of(skip)`."""
    return any(values[path] in (None, "") for path in skip.without) or any(
        _spelling(values[path]) in spellings for path, spellings in skip.when.items()
    )


def _spelling(value: Any) -> str | None:
    """Text, a boolean or an integer, as a config spells it."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, str | int) else None
