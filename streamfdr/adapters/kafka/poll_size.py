"""How much one poll takes, which bounds its memory and the size of its transaction."""

import logging
import time
from collections.abc import Mapping

from confluent_kafka import Consumer, Message

logger = logging.getLogger("streamfdr.kafka")

MAX_POLL_RECORDS = 20_000

# In bytes of values, plus an allowance for each record's answer.
SMALLEST, FIRST, LARGEST = 16 * 2**10, 256 * 2**10, 16 * 2**20
_PER_RECORD = 256

_BLOCK = 1000  # the most records taken before their sizes are known
_SHARE_OF_TIMEOUT = 1 / 6  # that a commit's size should add to its time at most
_MOST_LATENCY = 1 / 3  # of the timeout, so that a poll of twice the size is safe if we misjudge it
_TRIAL_EVERY = 8  # full polls in a row that commit slowly, after which one is of the smallest size
_LOG_INTERVAL = 60.0  # seconds


class PollSize:
    """Takes messages up to a size that follows how quickly transactions commit.

    It begins small, because a broker's quota shows only once it has been exceeded. Only the
    time that a commit takes beyond the smallest one counts, since a slow network or disk delays a
    commit of any size, and smaller polls would then only decide less.
    """

    def __init__(
        self, transaction_timeout: float, log_fields: Mapping[str, str] | None = None
    ) -> None:
        self.limit = FIRST
        self._timeout = transaction_timeout
        self._log_fields = log_fields
        self._latency = 0.0  # seconds that a commit takes whatever its size
        self._slow_polls = 0
        self._next_log = 0.0
        self._taken = 0  # by the last poll
        self._full = False  # whether it left messages behind
        self._least = False  # whether it could not have been smaller
        self._trial = False  # whether it was made small, to measure the latency
        # What its size has cost so far. Bundles can need several transactions.
        self._seconds: float | None = None

    def consume(self, consumer: Consumer, timeout: float) -> list[Message]:
        """Wait for one message, and add those that have already been fetched."""
        # Asked for many at once, the client would wait out the timeout to fill the list.
        messages: list[Message] = []
        self._taken, self._seconds, wanted = 0, None, 1
        self._trial = self._slow_polls >= _TRIAL_EVERY
        limit = SMALLEST if self._trial else self.limit
        while wanted > 0:
            block = consumer.consume(wanted, 0 if messages else timeout)
            messages += block
            self._taken += sum(map(len, block)) + _PER_RECORD * len(block)
            if len(block) < wanted:
                break
            count = len(messages)
            fitting = (limit - self._taken) * count // self._taken
            wanted = min(fitting, 8 * count, _BLOCK, MAX_POLL_RECORDS - count)
        self._full = wanted <= 0 and len(messages) < MAX_POLL_RECORDS
        self._least = limit == SMALLEST or self._taken <= SMALLEST
        return messages

    def committed(self, seconds: float) -> None:
        """A transaction of the last poll took this long."""
        if self._seconds is None:  # the poll's first
            most = self._timeout * _MOST_LATENCY if self._least else self._latency
            self._latency = min(seconds, most)
            self._seconds = -self._latency
        self._seconds += seconds
        target = (self._timeout - self._latency) * _SHARE_OF_TIMEOUT
        if self._seconds > target:
            self._set(min(self.limit, int(self._taken * target / self._seconds)))
        elif self._seconds < target / 2:
            self._set(max(self.limit, 2 * self._taken))
        held_back = self._full and self._seconds >= target / 2
        self._slow_polls = self._slow_polls + 1 if held_back and not self._trial else 0
        if self._slow_polls >= _TRIAL_EVERY and self._latency:
            self._warn(seconds)

    def timed_out(self) -> None:
        self._latency = 0.0
        self._set(min(FIRST, self.limit // 4))

    def _warn(self, seconds: float) -> None:
        if time.monotonic() >= self._next_log:
            self._next_log = time.monotonic() + _LOG_INTERVAL
            logger.warning(
                "Records are waiting, but commits take %.2f s, so a poll takes only %d KiB. Look "
                "for a quota or a slow broker, or raise `transaction.timeout.ms`.",
                seconds,
                self.limit // 2**10,
                extra=self._log_fields,
            )

    def _set(self, limit: int) -> None:
        self.limit = min(max(limit, SMALLEST), LARGEST)
