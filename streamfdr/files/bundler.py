"""Packs a file's consecutive tests into bundles, for `send --bundle`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec

from streamfdr.codec.decoding.bundles import CLOSE
from streamfdr.codec.json.nesting import too_deep
from streamfdr.codec.layout import find
from streamfdr.events import BUNDLE, MAX_OUTPUT_BYTES, MAX_REPEATED_BYTES
from streamfdr.files.columns import RequiredColumns

Event = dict[str, Any]
Record = tuple[int, bytes | None, bytes]  # its partition, key and value

_decode = msgspec.json.Decoder(Event).decode
_OTHER_FIELDS = 16  # that a policy may look for, if `send` was not told of it
_FIELD_BYTES = 16  # more than the worker counts for a field that no test has


@dataclass
class _Open:
    """The tests that will be a partition's next bundle."""

    key: bytes | None
    tests: list[Event] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    size: int = 0  # in bytes, as records of their own


class Bundler:
    """Keeps each partition's order, so the tests are decided as they would be singly.

    A record that is no plain test, or that has another key, ends the bundle before it.
    """

    def __init__(self, required: RequiredColumns, most: int) -> None:
        self._required = required
        self._most = most
        self._field_bytes = _FIELD_BYTES * (len(required.names()) + _OTHER_FIELDS)
        self._value_paths = [required.paths[role][0] for role in required.values]
        self._type_fields = {required.fields.type: BUNDLE}
        if required.standard_names:
            self._type_fields["type"] = BUNDLE
        self._open: dict[int, _Open] = {}

    def add(self, partition: int, key: bytes | None, value: bytes) -> list[Record]:
        """Take the next record, and return those that are ready to be sent."""
        test, bundle = self._as_test(value), self._open.get(partition)
        ready: list[Record] = []
        if bundle and (test is None or not self._has_room(bundle, key, test, len(value))):
            ready, bundle = list(self._close(partition)), None
        if test is None:
            return [*ready, (partition, key, value)]
        if bundle is None:
            bundle = self._open[partition] = _Open(key)
        bundle.tests.append(test)
        bundle.names.update(test)
        bundle.size += len(value)
        return ready

    def finish(self) -> list[Record]:
        return [record for partition in sorted(self._open) for record in self._close(partition)]

    def _as_test(self, value: bytes) -> Event | None:
        """None unless the record is a test that means the same in a bundle."""
        if len(value) > MAX_OUTPUT_BYTES // 2 or too_deep(b"[" + value):  # a column adds a level
            return None
        try:
            event = _decode(value)
        except (msgspec.DecodeError, ValueError):
            return None
        fields = self._required.fields
        kind = self._find(event, fields.type)
        if (self._required.default_type if kind in (None, "") else kind) != "test":
            return None
        if CLOSE in event or "payload" in event:
            return None
        features = self._find(event, fields.features) if isinstance(fields.features, str) else None
        return event if features is None or isinstance(features, list) else None

    def _find(self, event: Event, path: str) -> Any:
        """The value that a worker would read, which may be under the field's old name."""
        value, old = find(event, path), self._required.fields.old_names.get(path)
        return find(event, old) if old and value in (None, "") else value

    def _has_room(self, bundle: _Open, key: bytes | None, test: Event, size: int) -> bool:
        count = len(bundle.tests) + 1
        return (
            key == bundle.key
            and count <= self._most
            and count * (len(key or b"") + self._field_bytes) <= MAX_REPEATED_BYTES
            # These two bound our memory. A field that some tests lack is null for each of them.
            and bundle.size + size <= 4 * MAX_OUTPUT_BYTES
            and count * (len(bundle.names) + len(test)) <= 2 * MAX_OUTPUT_BYTES
        )

    def _close(self, partition: int) -> Iterator[Record]:
        bundle = self._open.pop(partition)
        room = MAX_OUTPUT_BYTES - len(bundle.key or b"")
        return ((partition, bundle.key, value) for value in self._encoded(bundle.tests, room))

    def _encoded(self, tests: list[Event], room: int) -> Iterator[bytes]:
        """One bundle, or its halves if it would be too large for a broker."""
        if all(self._find(test, path) is None for test in tests for path in self._value_paths):
            yield from map(msgspec.json.encode, tests)  # a bundle would not show how many they are
            return
        names = dict.fromkeys(name for test in tests for name in test)
        columns = {x: [test.get(x) for test in tests] for x in names if x not in self._type_fields}
        value = msgspec.json.encode(self._type_fields | columns)
        if len(value) <= room or len(tests) == 1:
            yield value
        else:
            yield from self._encoded(tests[: len(tests) // 2], room)
            yield from self._encoded(tests[len(tests) // 2 :], room)
