"""A chunk of records to columns of events, each record costing only its own trouble."""

from collections.abc import Sequence
from typing import Any

from streamfdr.codec import sizes
from streamfdr.codec.json import document, general
from streamfdr.codec.json.fast import FastDecoder
from streamfdr.codec.json.passthrough import Passthrough
from streamfdr.codec.layout import READ_IN, Layout
from streamfdr.config.settings import Policy
from streamfdr.engine.events import NOTHING, Events
from streamfdr.engine.records import Records
from streamfdr.engine.stream_warnings import StreamWarnings
from streamfdr.errors import Untestable
from streamfdr.events import BINARY_PREFIX, MAX_NAME_BYTES, family_name
from streamfdr.procedures.interface import Procedure

_HOUR = 3_600_000

Rejections = dict[int, Untestable]  # by row


class Reader:
    def __init__(self, policy: Policy, procedure: Procedure, cautions: StreamWarnings) -> None:
        self._policy = policy
        self._cautions = cautions
        self._layout = layout = Layout(policy.rules, procedure)
        self._watched = dict(layout.ignored)
        self._fast = FastDecoder(layout, self._watched.values())
        self._passthrough = Passthrough(policy.passthrough, layout) if policy.passthrough else None

    def read(self, records: Records) -> tuple[Events, Rejections]:
        """An event for every record. A refused one has the type `NOTHING`."""
        columns, unclean = self._fast.read(records.values)
        rejections: Rejections = {}
        for row in unclean:
            fields = {"type": NOTHING}
            try:
                if (value := records.values[row]) is not None:
                    fields = self._leniently(value)
            except Untestable as refusal:
                rejections[row] = refusal.detached()
            for name, column in columns.items():
                column[row] = fields.get(name)

        types = columns["type"]
        absent: list[Any] = [None] * len(types)
        events = Events(
            types,
            columns["id"],
            self._families(types, columns.get("family"), records.keys, rejections),
            columns["value"],
            columns.get("weight", absent),
            columns.get("features", absent),
            columns.get("batch", absent),
            columns.get("lag", absent),
            columns.get("deadline", absent),
            records.timestamps,
            self._passthrough.read(records.values, unclean) if self._passthrough else absent,
            records.offsets,
            records.keys,
            records.headers,
        )
        for row, too_large in sizes.oversized(events, self._policy):
            rejections.setdefault(row, too_large)
        if "time" in columns:
            events.time = _times(types, columns["time"], records.timestamps, rejections)
        for row in rejections:
            types[row] = NOTHING
        return events, rejections

    def _leniently(self, value: bytes) -> dict[str, Any]:
        event = document.parse(value, self._layout.all_paths)
        for name, path in list(self._watched.items()):
            if general.present(event, path) is not None:
                self._cautions.ignored(name, path)
                # One warning is enough, so such records may take the fast path from now on.
                del self._watched[name]
                self._fast = FastDecoder(self._layout, self._watched.values())
        return general.read(self._layout, event)

    def _families(
        self,
        types: list[str],
        fields: list[Any] | None,
        keys: Sequence[bytes | None],
        rejections: Rejections,
    ) -> list[str]:
        if fields is not None:
            names = list(map(str, fields))
            return names if _plain(names) else [family_name(name.encode()) for name in names]
        if self._policy.rules.family == "topic":
            return [self._policy.input] * len(types)
        return _key_names(types, keys, rejections)


def _plain(names: list[str]) -> bool:
    """Whether `family_name` is sure to leave all of them as they are."""
    text = "".join(names)
    return "\0" not in text and BINARY_PREFIX not in text


def _key_names(types: list[str], keys: Sequence[Any], rejections: Rejections) -> list[str]:
    if not all(keys) or sizes.longest(keys) > MAX_NAME_BYTES:
        for row, key in enumerate(keys):
            if not 0 < len(key or b"") <= MAX_NAME_BYTES and types[row] in READ_IN["family"]:
                rejections[row] = _bad_key(key)
        keys = [key or b"" for key in keys]
    try:
        names = list(map(bytes.decode, keys))
        if _plain(names):
            return names
    except UnicodeDecodeError:
        pass
    return list(map(family_name, keys))


def _bad_key(key: bytes | None) -> Untestable:
    if not key:
        return Untestable(
            "missing_family", "The record has no key, and the policy has `family: key`. Send one."
        )
    return Untestable(
        "over_limit",
        f"The key has {len(key):,} bytes, and the limit for a family's name is "
        f"{MAX_NAME_BYTES:,}. Send a shorter key.",
    )


def _times(
    types: list[str], times: list[Any], timestamps: Sequence[int], rejections: Rejections
) -> list[int]:
    """The time that each record shows, where the policy has `fields.time`."""
    for row, (time, timestamp) in enumerate(zip(times, timestamps, strict=True)):
        if row in rejections:
            times[row] = -1
        elif time is None:
            # Any other record's timestamp would throw a backfill's clock forward to today.
            times[row] = timestamp if types[row] == "tick" else -1
        elif 0 <= timestamp < time - _HOUR:
            times[row] = -1
            rejections[row] = Untestable(
                "invalid_value",
                f"The event's time is {(time - timestamp) // 1000:,} s ahead of its record's "
                "timestamp, and the limit is an hour. Check the producer's clock and time zone.",
            )
    return times
