"""Keeps every output small enough for a broker, which would otherwise refuse it for ever."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import msgspec

from streamfdr.config.settings import Policy
from streamfdr.engine.inputs import READ_IN, Events
from streamfdr.engine.runs import once_each
from streamfdr.errors import Untestable
from streamfdr.events import MAX_OUTPUT_BYTES, Headers

_HEADER_FRAMING = 10  # two lengths
# Room for an answer's own keys and numbers. It decides which tests are refused, so it is fixed.
_ANSWER_FRAMING = 1024


def of_headers(headers: Headers | None) -> int:
    return sum(
        len(name.encode(errors="replace")) + len(value or b"") + _HEADER_FRAMING
        for name, value in headers or ()
    )


def oversized(events: Events, policy: Policy) -> Iterator[tuple[int, Untestable]]:
    """The rows whose answers would be too large."""
    if _upper_bound(events, policy) < MAX_OUTPUT_BYTES - 100_000:  # room enough for the names
        return
    for row, event in enumerate(events):
        if event.type not in READ_IN["id"]:
            continue
        batch = event.batch if event.type == "test" else None
        names = msgspec.json.encode([policy.name, event.id, event.family, batch])
        size = _ANSWER_FRAMING + len(names) + of_headers(event.headers)
        size += len(event.key or b"") + len(event.data or b"")
        if size > MAX_OUTPUT_BYTES:
            message = (
                f"The answer would have about {size:,} bytes, and the limit is "
                f"{MAX_OUTPUT_BYTES:,}. Send a smaller key, headers or `passthrough` fields."
            )
            yield row, Untestable("over_limit", message)


def _upper_bound(events: Events, policy: Policy) -> int:
    size, headers = longest(once_each(events.key)), once_each(events.headers)
    if policy.passthrough:
        size += longest(events.data)
    if any(headers):
        parts = chain.from_iterable(chain.from_iterable(filter(None, headers)))
        # A character of a header's name takes up to four bytes.
        size += longest(headers) * (5 * longest(parts) + _HEADER_FRAMING)
    return size


def longest(items: Iterable[Any]) -> int:
    return max(set(map(len, filter(None, items))), default=0)  # a set is quicker than comparing
