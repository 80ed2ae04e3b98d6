"""In a file with no types, a batch closes when its family's batch name changes, and at the end."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from streamfdr.codec.decoding import values
from streamfdr.config.settings import FamilyField
from streamfdr.errors import Untestable
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import RequiredColumns

Added = tuple[int, bytes | None, bytes]  # the partition, key and value of a record that we add


class BatchCloser:
    def __init__(self, required: RequiredColumns, columns: Mapping[str, str]) -> None:
        self._required = required
        self._columns = columns
        self._open: dict[tuple[int, Any], tuple[str, Added]] = {}  # by partition and family

    def closed_before(self, chunk: Chunk) -> Iterator[tuple[int, Added]]:
        """Each row that begins another batch, with the close_batch that must go before it."""
        families: Any = chunk.keys if self._required.family == "key" else [""] * len(chunk)
        if "family" in self._columns:
            families = map(_name, chunk.column(self._columns["family"]))
        batches = map(_name, chunk.column(self._columns["batch"]))
        places = zip(chunk.partitions, families, strict=True)
        for row, (place, batch) in enumerate(zip(places, batches, strict=True)):
            earlier = self._open.get(place)
            if batch is None or place[1] is None or (earlier and earlier[0] == batch):
                continue
            if earlier:
                yield row, self._open.pop(place)[1]  # so that the oldest closes first at the end
            self._open[place] = batch, (place[0], chunk.keys[row], self._close(batch, place[1]))

    def closed_at_end(self) -> list[Added]:
        return [closer for _, closer in self._open.values()]

    def _close(self, batch: str, family: Any) -> bytes:
        required = self._required
        event = {required.fields.type: "close_batch", required.fields.batch: batch}
        if required.standard_names:
            event |= {"type": "close_batch", "batch": batch}
        if isinstance(required.family, FamilyField):
            event[required.family.field] = family
        return json.dumps(event, separators=(",", ":")).encode()


def _name(value: Any) -> str | None:
    try:
        return str(values.name("", value)) or None
    except Untestable:
        return None
