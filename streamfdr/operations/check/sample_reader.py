"""Reads parts of a policy's input for `check`, within one budget of time and bytes."""

import time
from collections.abc import Iterator

from streamfdr.adapters.kafka.ranges import RangeReader
from streamfdr.codec import sizes
from streamfdr.codec.records import Records
from streamfdr.errors import Unavailable
from streamfdr.operations.deployment import Deployment

# For one policy. The time includes what the caller does with the records.
SECONDS = 15.0
BYTES = 32 << 20
OFFSETS = 30_000

_MOST_IN_RANGE = 1000
_RANGES = 3  # in a partition: the newest records, those that wait, and those last read
_FETCH_BYTES = 8192  # as stored: the client decompresses a whole fetch, which no budget can stop
_CHUNK_BYTES = 1 << 18  # between one look at the time and the next


class SampleReader:
    """Gives each range an equal share of the offsets and bytes. It joins no group."""

    def __init__(self, deployment: Deployment) -> None:
        admin, topic = deployment.servers.admin, deployment.policy.input
        ranges = _RANGES * deployment.topic.partitions
        self.range_size = min(max(OFFSETS // ranges, 10), _MOST_IN_RANGE)
        self.problem: str | None = None  # why some range was not read
        self._share = BYTES // ranges
        self._seconds_left, self._bytes_left = SECONDS, BYTES
        self._reader = RangeReader(admin.clients, deployment.group.name, topic, _FETCH_BYTES)

    def read(self, index: int, offsets: range) -> Iterator[Records]:
        """The first records of a range, as many as its share allows. It ends early on an error."""
        if not offsets:
            return
        until = time.monotonic() + self._seconds_left
        try:
            if self._bytes_left <= 0:
                self.problem = f"It reached its limit of {BYTES >> 20} MiB."
                return
            for chunk in self._fetch(index, offsets, until):
                if time.monotonic() >= until:
                    break
                yield chunk
        except Unavailable as error:
            self.problem = str(error)
        finally:
            self._seconds_left = until - time.monotonic()
            if self._seconds_left <= 0:
                self.problem = f"It reached its limit of {SECONDS:g} seconds."

    def _fetch(self, index: int, offsets: range, until: float) -> Iterator[Records]:
        if time.monotonic() >= until:
            return
        taken = 0
        for _, records in self._reader.read({index: offsets}, until):
            start = in_chunk = 0
            for row in range(len(records)):
                size = len(records.values[row] or b"") + len(records.keys[row] or b"")
                in_chunk += size + sizes.of_headers(records.headers[row])
                is_full = taken + in_chunk >= self._share
                if is_full or in_chunk >= _CHUNK_BYTES or row + 1 == len(records):
                    taken += in_chunk
                    self._bytes_left -= in_chunk
                    yield records[start : row + 1]
                    start, in_chunk = row + 1, 0
                if is_full:
                    return

    def close(self) -> None:
        self._reader.close()
