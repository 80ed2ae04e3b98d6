"""Builds the dead letter for a rejected record: a copy, with headers that say why."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import groupby

import msgspec

from streamfdr.codec import sizes
from streamfdr.codec.decoding.decoder import Decoder
from streamfdr.codec.records import DeadLetter, Records
from streamfdr.config.settings import Policy
from streamfdr.engine.results import Rejection
from streamfdr.events import MAX_OUTPUT_BYTES, Headers

_LISTED_TESTS = 1000  # in a header


def by_record(rejections: Sequence[Rejection]) -> Iterator[list[Rejection]]:
    """The rejections of each dead letter. There are several only for tests of one bundle."""
    return (list(group) for _, group in groupby(rejections, lambda x: x.offset))


def listed_tests(rejections: list[Rejection]) -> str:
    """The places of a bundle's bad tests by reason, as JSON. Empty if the whole record is bad."""
    if rejections[0].index is None:
        return ""
    places: dict[str, list[int | None]] = {}
    for rejection in rejections[:_LISTED_TESTS]:
        places.setdefault(rejection.reason, []).append(rejection.index)
    return msgspec.json.encode(places).decode()


def dead_letter(
    policy: Policy, partition: int, records: Records, rejections: list[Rejection], decoder: Decoder
) -> DeadLetter:
    first = rejections[0]
    offset, reason, message = first.offset, first.reason, first.message
    row = bisect_left(records.offsets, offset)
    value, key, own = records.values[row] or b"", records.keys[row], records.headers[row] or []
    if indexes := [x.index for x in rejections if x.index is not None]:
        value = decoder.only(records[row : row + 1], indexes) or value
        others = f", the first of {len(indexes):,} bad ones" if len(indexes) > 1 else ""
        message = f"The bundle's test at index {first.index}{others}: {message}"
    facts = {
        "policy": policy.name,
        "reason": reason,
        "message": message,
        "topic": policy.input,
        "partition": str(partition),
        "offset": str(offset),
        "epoch": str(policy.epoch),  # a recreated topic's offsets begin again
    }
    if indexes:
        facts["tests"] = listed_tests(rejections)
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
