"""Adds `close_batch` records to a file that has batches but no event types."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from streamfdr.codec import values
from streamfdr.codec.layout import find
from streamfdr.config.settings import FamilyField
from streamfdr.errors import Untestable
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.rows import Row

ClosingRecord = tuple[int, bytes | None, bytes]  # a close_batch record's partition, key and value


class BatchCloser:
    """Closes a family's batch when its batch name changes, and every batch at the file's end."""

    def __init__(self, required: RequiredColumns, columns: Mapping[str, str]) -> None:
        self._required = required
        self._columns = columns
        self._open: dict[tuple[int, Any], tuple[str, ClosingRecord]] = {}  # by partition and family

    def close_before(self, partition: int, key: bytes | None, row: Row) -> ClosingRecord | None:
        """If this row starts a new batch, return the record that closes its family's last one."""
        batch = self._name(row, "batch")
        family: Any = key if self._required.family == "key" else ""
        if "family" in self._columns:
            family = self._name(row, "family")
        if batch is None or family is None:
            return None
        earlier = self._open.get((partition, family))
        if earlier and earlier[0] == batch:
            return None
        self._open.pop((partition, family), None)  # so that the oldest closes first at the end
        self._open[partition, family] = batch, (partition, key, self._encode_close(batch, family))
        return earlier[1] if earlier else None

    def close_all(self) -> Iterator[ClosingRecord]:
        """The records that close the batches still open, oldest first."""
        return (record for _, record in self._open.values())

    def _name(self, row: Row, role: str) -> str | None:
        try:
            return str(values.name(role, find(row.event, self._columns[role]))) or None
        except Untestable:
            return None

    def _encode_close(self, batch: str, family: Any) -> bytes:
        required = self._required
        event = {required.fields.type: "close_batch", required.fields.batch: batch}
        if required.standard_names:
            event |= {"type": "close_batch", "batch": batch}
        if isinstance(required.family, FamilyField):
            event[required.family.field] = family
        return json.dumps(event, separators=(",", ":")).encode()
