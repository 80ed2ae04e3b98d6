"""A record that cannot be tested, made ready for the dead-letter topic."""

from streamfdr.codec import sizes
from streamfdr.config.settings import Policy
from streamfdr.engine.records import DeadLetter, Headers, Records
from streamfdr.errors import Untestable
from streamfdr.events import MAX_OUTPUT_BYTES


def dead_letter(
    policy: Policy, partition: int, records: Records, row: int, refusal: Untestable
) -> DeadLetter:
    offset, message = records.offsets[row], str(refusal)
    value, key, own = records.values[row] or b"", records.keys[row], records.headers[row] or []
    facts = {
        "policy": policy.name,
        "reason": refusal.reason,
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
        value, key, own = _cut(value, key, own, MAX_OUTPUT_BYTES - sizes.of_headers(ours))
    return DeadLetter(offset, refusal.reason, message, value, key, [*own, *ours])


def _cut(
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
