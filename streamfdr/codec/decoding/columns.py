"""From decoded fields to events. This part of decoding is the same for every format."""

from collections.abc import Sequence
from typing import Any

from streamfdr.codec import sizes
from streamfdr.codec.decoding.arms import read_arms
from streamfdr.codec.records import Records
from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.config.settings import Policy
from streamfdr.engine.inputs import NO_EVENT, READ_IN, REFUSED_TEST, Events, Rejections
from streamfdr.engine.runs import Runs, once_each, same
from streamfdr.errors import Untestable
from streamfdr.events import BINARY_PREFIX, MAX_NAME_BYTES, family_name
from streamfdr.procedures import modes

_HOUR = 3_600_000

Columns = dict[str, list[Any]]  # by the name of a field of `Event`; only those that are read


def to_events(
    resolved: ResolvedPolicy,
    records: Records,
    columns: Columns,
    rejections: Rejections,
) -> Events:
    """Add each event's family, time and position, and reject those that these make unusable."""
    policy, types = resolved.policy, columns["type"]
    absent = same(None, len(types))
    has_arms = resolved.has_arms  # then the engine fills in values and evidence
    events = Events(
        types,
        columns["id"],
        _families(policy, columns, records.keys, rejections),
        list(absent) if has_arms else columns["value"],
        columns.get("weight", absent),
        columns.get("features", absent),
        columns.get("batch", absent),
        columns.get("lag", absent),
        columns.get("deadline", absent),
        records.timestamps,
        columns.get("data", absent),
        records.offsets,
        records.keys,
        records.headers,
        read_arms(columns, rejections) if has_arms else absent,
        list(absent) if has_arms else absent,
        columns.get("index", absent),
        absent,
    )
    for row, too_large in sizes.oversized(events, policy):
        rejections.setdefault(row, too_large)
    if "time" in columns:
        events.time = _times(types, columns["time"], records.timestamps, rejections)
    counts_refusals = resolved.procedure.mode is modes.LAG
    if rejections or has_arms:
        types = events.type = list(types)
    for row in rejections:
        has_place_in_lags = counts_refusals and types[row] in ("test", REFUSED_TEST)
        types[row] = REFUSED_TEST if has_place_in_lags else NO_EVENT
    return events


def _families(
    policy: Policy, columns: Columns, keys: Sequence[bytes | None], rejections: Rejections
) -> Any:
    if "family" in columns:
        names = list(map(str, columns["family"]))
        return names if _need_no_escape(names) else [family_name(name.encode()) for name in names]
    if policy.rules.family == "topic":
        return same(policy.input, len(keys))
    return _key_names(columns["type"], keys, rejections)


def _need_no_escape(names: list[str]) -> bool:
    """Whether `family_name` would leave all of these names unchanged."""
    text = "".join(names)
    return "\0" not in text and BINARY_PREFIX not in text


def _key_names(types: list[str], keys: Sequence[Any], rejections: Rejections) -> list[str]:
    distinct = once_each(keys)
    if not all(distinct) or sizes.longest(distinct) > MAX_NAME_BYTES:
        for row, key in enumerate(keys):
            if not 0 < len(key or b"") <= MAX_NAME_BYTES and types[row] in READ_IN["family"]:
                rejections[row] = _bad_key(key)
        distinct = [key or b"" for key in distinct]
    names = _as_names(distinct)
    if isinstance(keys, Runs):
        return Runs(names, keys.ends).flat
    return names if len(names) == len(keys) else same(names[0], len(keys))


def _as_names(keys: Sequence[bytes]) -> list[str]:
    try:
        names = list(map(bytes.decode, keys))
        if _need_no_escape(names):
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
    types: list[str], given: Sequence[Any], timestamps: Sequence[int], rejections: Rejections
) -> list[int]:
    """Each event's time, under a policy with `fields.time`."""
    times = list(given)
    for row, (time, timestamp) in enumerate(zip(times, timestamps, strict=True)):
        if row in rejections:
            times[row] = -1
        elif time is None:
            # During a backfill, other records' timestamps would move the clock to today.
            times[row] = timestamp if types[row] == "tick" else -1
        elif 0 <= timestamp < time - _HOUR:
            times[row] = -1
            rejections[row] = Untestable(
                "invalid_value",
                f"The event's time is {(time - timestamp) // 1000:,} s ahead of its record's "
                "timestamp, and the limit is an hour. Check the producer's clock and time zone.",
            )
    return times
