"""A chunk of records to columns of events, each record costing only its own trouble."""

from collections.abc import Sequence
from typing import Any

from streamfdr.config.settings import Policy
from streamfdr.engine import sizes
from streamfdr.engine.cautions import Cautions
from streamfdr.engine.reading import document, lenient
from streamfdr.engine.reading.event import NOTHING, Events
from streamfdr.engine.reading.layout import READ_IN, Layout
from streamfdr.engine.reading.passthrough import Passthrough
from streamfdr.engine.reading.strict import Strict
from streamfdr.engine.records import Records
from streamfdr.errors import Untestable
from streamfdr.events import BINARY_PREFIX, MAX_NAME_BYTES, family_name
from streamfdr.procedures.interface import Procedure

_HOUR = 3_600_000

Refusals = dict[int, Untestable]  # by row


class Reader:
    def __init__(self, policy: Policy, procedure: Procedure, cautions: Cautions) -> None:
        self._policy = policy
        self._cautions = cautions
        self._layout = layout = Layout(policy.rules, procedure)
        self._watched = dict(layout.ignored)
        self._strict = Strict(layout, self._watched.values())
        self._passthrough = Passthrough(policy.passthrough, layout) if policy.passthrough else None

    def read(self, records: Records) -> tuple[Events, Refusals]:
        """An event for every record. A refused one has the type `NOTHING`."""
        columns, unclean = self._strict.read(records.values)
        refusals: Refusals = {}
        for row in unclean:
            fields = {"type": NOTHING}
            try:
                if (value := records.values[row]) is not None:
                    fields = self._leniently(value)
            except Untestable as refusal:
                refusals[row] = refusal.detached()
            for name, column in columns.items():
                column[row] = fields.get(name)

        types = columns["type"]
        absent: list[Any] = [None] * len(types)
        events = Events(
            types,
            columns["id"],
            self._families(types, columns.get("family"), records.keys, refusals),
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
            refusals.setdefault(row, too_large)
        if "time" in columns:
            events.time = _times(types, columns["time"], records.timestamps, refusals)
        for row in refusals:
            types[row] = NOTHING
        return events, refusals

    def _leniently(self, value: bytes) -> dict[str, Any]:
        event = document.parse(value, self._layout.all_paths)
        for name, path in list(self._watched.items()):
            if lenient.present(event, path) is not None:
                self._cautions.ignored(name, path)
                # One warning is enough, so such records may take the fast path from now on.
                del self._watched[name]
                self._strict = Strict(self._layout, self._watched.values())
        return lenient.read(self._layout, event)

    def _families(
        self,
        types: list[str],
        fields: list[Any] | None,
        keys: Sequence[bytes | None],
        refusals: Refusals,
    ) -> list[str]:
        if fields is not None:
            names = list(map(str, fields))
            return names if _plain(names) else [family_name(name.encode()) for name in names]
        if self._policy.rules.family == "topic":
            return [self._policy.input] * len(types)
        return _key_names(types, keys, refusals)


def _plain(names: list[str]) -> bool:
    """Whether `family_name` is sure to leave all of them as they are."""
    text = "".join(names)
    return "\0" not in text and BINARY_PREFIX not in text


def _key_names(types: list[str], keys: Sequence[Any], refusals: Refusals) -> list[str]:
    if not all(keys) or sizes.longest(keys) > MAX_NAME_BYTES:
        for row, key in enumerate(keys):
            if not 0 < len(key or b"") <= MAX_NAME_BYTES and types[row] in READ_IN["family"]:
                refusals[row] = _bad_key(key)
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
    types: list[str], times: list[Any], timestamps: Sequence[int], refusals: Refusals
) -> list[int]:
    """The time that each record shows, where the policy has `fields.time`."""
    for row, (time, timestamp) in enumerate(zip(times, timestamps, strict=True)):
        if row in refusals:
            times[row] = -1
        elif time is None:
            # Any other record's timestamp would throw a backfill's clock forward to today.
            times[row] = timestamp if types[row] == "tick" else -1
        elif 0 <= timestamp < time - _HOUR:
            times[row] = -1
            refusals[row] = Untestable(
                "invalid_value",
                f"The event's time is {(time - timestamp) // 1000:,} s ahead of its record's "
                "timestamp, and the limit is an hour. Check the producer's clock and time zone.",
            )
    return times
