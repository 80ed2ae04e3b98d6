"""A partition's state as a list of parts, each of which saves and restores its own fields."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from streamfdr.engine.state.formats import FORMAT, Change, Field, Format, Saved, Totals
from streamfdr.engine.state.slices import Sliced
from streamfdr.errors import NewerFormat, StateError


class StatePart:
    """One part of a partition's state. `formats` lists the prefix of each part's fields."""

    def totals(self) -> dict[str, int]:
        """The part's counters, by their names in `Totals`, which every save writes."""
        return {}

    def fields(self) -> Iterator[Field]:
        """All of the part's fields."""
        return iter(())

    def changes(self) -> Iterator[Change]:
        """The fields that changed since `mark_saved`. A value of None deletes the field."""
        return iter(())

    def mark_saved(self) -> None:
        """Count changes from now on."""

    def restore(self, saved: Saved, totals: Totals) -> None:
        """Remove the part's fields from `saved` and load them. Raises `ValueError` if damaged."""

    def restore_in_slices(self, saved: Saved, totals: Totals) -> Sliced[None]:
        """A part that can be very large overrides this in place of `restore`."""
        self.restore(saved, totals)
        yield

    def mostly_changed(self) -> bool:
        """Whether the part is very large, and most of it has changed since `mark_saved`."""
        return False


class State:
    """All the parts of one partition's state, in the order in which they are restored."""

    def __init__(self, parts: list[StatePart]) -> None:
        self._parts = parts

    def fields(self) -> Iterator[Field]:
        yield self._totals()
        for part in self._parts:
            yield from part.fields()

    def changes(self) -> Iterator[Change]:
        yield self._totals()
        for part in self._parts:
            yield from part.changes()

    def mark_saved(self) -> None:
        for part in self._parts:
            part.mark_saved()

    def mostly_changed(self) -> bool:
        return any(part.mostly_changed() for part in self._parts)

    def restore(self, slices: Iterable[Iterable[Field]], owner: str) -> Sliced[None]:
        """Fill new parts from fields in any order. `owner` names the partition in errors."""
        saved: Saved = defaultdict(dict)
        for fields in slices:
            for name, data in fields:
                prefix, _, rest = name.partition(b":")
                saved[prefix][rest] = data
            yield
        saved.pop(b"header", None)  # belongs to the snapshot
        try:
            totals = _decode_totals(saved[b"partition"].pop(b""))
            for part in self._parts:
                yield from part.restore_in_slices(saved, totals)
            if any(saved.values()):
                raise ValueError("it has a field that does not belong")
        except (StateError, NewerFormat):
            raise
        except (KeyError, ValueError, struct.error, msgspec.DecodeError) as error:
            cause = "a field is missing" if isinstance(error, KeyError) else error
            raise StateError(
                f"The saved state of {owner} is damaged ({cause}). "
                "Rebuild it from the input topic, or import an export."
            ) from error
        self.mark_saved()

    def _totals(self) -> Field:
        counters: dict[str, Any] = {"format": FORMAT}
        for part in self._parts:
            counters |= part.totals()
        return b"partition", msgspec.json.encode(Totals(**counters))


def _decode_totals(data: bytes) -> Totals:
    if (version := msgspec.json.decode(data, type=Format).format) > FORMAT:
        raise NewerFormat(
            f"The saved state has format {version}, and this release reads up to {FORMAT}. "
            "Run the release that wrote it, or a later one."
        )
    return msgspec.json.decode(data, type=Totals)
