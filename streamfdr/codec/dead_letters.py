"""Builds the dead letter for a rejected record: a copy, with headers that say why."""

from bisect import bisect_left

from streamfdr.codec import sizes
from streamfdr.codec.records import DeadLetter, Records
from streamfdr.config.settings import Policy
from streamfdr.engine.results import Rejection
from streamfdr.events import MAX_OUTPUT_BYTES, Headers


def dead_letter(
    policy: Policy, partition: int, records: Records, rejection: Rejection
) -> DeadLetter:
    offset, reason, message = rejection
    row = bisect_left(records.offsets, offset)
    value, key, own = records.values[row] or b"", records.keys[row], records.headers[row] or []
    facts = {
        "policy": policy.name,
        "reason": reason,
        "message": message,
        "topic": policy.input,
        "partition": str(partition),
        "offset": str(offset),
        "epoch": str(policy.epoch),  # a recreated topic's offsets begin again
    }
    ours: Headers = [
        (f"streamfdr.{name}", text.encode(errors="replace")) for name, text in facts.items()
    ]
    size = len(value) + len(key or b"") + sizes.of_headers(own)
    if size + sizes.of_headers(ours) > MAX_OUTPUT_BYTES:
        ours.append(("streamfdr.truncated", str(size).encode()))
        value, key, own = _truncate(value, key, own, MAX_OUTPUT_BYTES - sizes.of_headers(ours))
    return DeadLetter(offset, reason, message, value, key, [*own, *ours])


def _truncate(
    value: bytes, key: bytes | None, headers: Headers, room: int
) -> tuple[bytes, bytes | None, Headers]:
    """The key may take half of the room, then whole headers half of the rest, then the value."""
    if key is not None:
        key = key[: room // 2]
        room -= len(key)
    kept: Headers = []
    for_value = min(len(value), room // 2)
    for header in headers:
        if (size := sizes.of_headers([header])) <= room - for_value:
            kept.append(header)
            room -= size
    return value[:room], key, kept
