"""In a file with no types, a batch closes when its family's batch name changes, and at the end."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from streamfdr.codec import values
from streamfdr.codec.layout import find
from streamfdr.config.settings import FamilyField
from streamfdr.errors import Untestable
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.rows import Row

Closer = tuple[int, bytes | None, bytes]  # a close_batch record's partition, key and value


class Batches:
    def __init__(self, wanted: RequiredColumns, columns: Mapping[str, str]) -> None:
        self._wanted = wanted
        self._columns = columns
        self._open: dict[tuple[int, Any], tuple[str, Closer]] = {}  # by partition and family

    def enter(self, partition: int, key: bytes | None, row: Row) -> Closer | None:
        """The record that must go before this row, if it begins another batch."""
        batch = self._name(row, "batch")
        family: Any = key if self._wanted.family == "key" else ""
        if "family" in self._columns:
            family = self._name(row, "family")
        if batch is None or family is None:
            return None
        earlier = self._open.get((partition, family))
        if earlier and earlier[0] == batch:
            return None
        self._open.pop((partition, family), None)  # so that the oldest closes first at the end
        self._open[partition, family] = batch, (partition, key, self._close(batch, family))
        return earlier[1] if earlier else None

    def closers(self) -> Iterator[Closer]:
        return (closer for _, closer in self._open.values())

    def _name(self, row: Row, role: str) -> str | None:
        try:
            return str(values.name(role, find(row.event, self._columns[role]))) or None
        except Untestable:
            return None

    def _close(self, batch: str, family: Any) -> bytes:
        wanted = self._wanted
        event = {wanted.fields.type: "close_batch", wanted.fields.batch: batch}
        if wanted.standard_names:
            event |= {"type": "close_batch", "batch": batch}
        if isinstance(wanted.family, FamilyField):
            event[wanted.family.field] = family
        return json.dumps(event, separators=(",", ":")).encode()
