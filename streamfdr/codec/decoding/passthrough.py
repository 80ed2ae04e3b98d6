"""The fields that are copied from an event to its answer. They cannot make a record unusable."""

import json
from collections.abc import Sequence, Set
from typing import Any

import msgspec

from streamfdr.codec.decoding.fast import decode_all
from streamfdr.codec.json import document
from streamfdr.codec.json.flat import plain_key
from streamfdr.codec.layout import Layout, find
from streamfdr.errors import Untestable


class Passthrough:
    """Picks a policy's `passthrough` fields out of records, one at a time, in any format."""

    def __init__(self, paths: Sequence[str], layout: Layout) -> None:
        self._paths = list(dict.fromkeys(paths))
        self._layout = layout

    def read(self, records: Sequence[Any], declined: set[int], skipped: Set[int]) -> list[bytes]:
        """A JSON object for each record. It is empty for those of `declined` that are `skipped`."""
        rows = enumerate(records)
        return [b"{}" if row in skipped else self._read_general(x or b"") for row, x in rows]

    def _pick(self, event: dict[str, Any]) -> dict[str, Any]:
        found = ((path, find(event, path)) for path in self._paths)
        return {path: value for path, value in found if value is not None or path in event}

    def _read_general(self, value: bytes) -> bytes:
        try:
            picked = self._pick(document.parse(value, self._layout.all_paths))
        except Untestable:
            return b"{}"
        return encode_data(picked)


class JsonPassthrough(Passthrough):
    """Reads in bulk the JSON records that the fast path did not decline."""

    def __init__(self, paths: Sequence[str], layout: Layout) -> None:
        super().__init__(paths, layout)
        self._flat = all(plain_key(path) and "." not in path for path in paths)
        shape: Any = dict
        if self._flat:
            keys = {f"f{number}": path for number, path in enumerate(self._paths)}
            fields = [(attribute, Any, msgspec.UNSET) for attribute in keys]
            shape = msgspec.defstruct("Data", fields, rename=keys, gc=False)
        self._decode = msgspec.json.Decoder(shape).decode

    def read(self, records: Sequence[Any], declined: set[int], skipped: Set[int]) -> list[bytes]:
        regular = list(records)
        for row in declined:
            regular[row] = b"{}"
        decoded, failed = decode_all(self._decode, regular, {})
        data = list(map(msgspec.json.encode, decoded if self._flat else map(self._pick, decoded)))
        for row in declined.union(failed) - skipped:
            data[row] = self._read_general(records[row] or b"")
        return data


def encode_data(picked: dict[str, Any]) -> bytes:
    try:
        return msgspec.json.encode(picked)
    except UnicodeEncodeError:  # what was not UTF-8 becomes "?"
        text = json.dumps(picked, ensure_ascii=False).encode(errors="replace")
        return msgspec.json.encode(json.loads(text))
