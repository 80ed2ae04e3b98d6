"""How much one poll takes, which bounds its memory and the size of its transaction."""

from confluent_kafka import Consumer, Message

MAX_POLL_RECORDS = 20_000

# In bytes of values, plus an allowance for each record's answer.
SMALLEST, FIRST, LARGEST = 16 * 2**10, 256 * 2**10, 16 * 2**20
_PER_RECORD = 256

_BLOCK = 1000  # the most records taken before their sizes are known
_SHARE_OF_TIMEOUT = 1 / 6  # that a commit should take at most


class PollSize:
    """Takes messages up to a size that follows how quickly transactions commit.

    It begins small, because a broker's quota shows only once it has been exceeded.
    """

    def __init__(self, transaction_timeout: float, limit: int = FIRST) -> None:
        self.limit = limit
        self._target = transaction_timeout * _SHARE_OF_TIMEOUT
        self._taken = 0  # by the last poll
        self._seconds = 0.0  # that its transactions have taken; bundles can need several

    def consume(self, consumer: Consumer, timeout: float) -> list[Message]:
        """Wait for one message, and add those that have already been fetched."""
        # Asked for many at once, the client would wait out the timeout to fill the list.
        messages: list[Message] = []
        self._taken, self._seconds, wanted = 0, 0.0, 1
        while wanted > 0:
            block = consumer.consume(wanted, 0 if messages else timeout)
            messages += block
            self._taken += sum(map(len, block)) + _PER_RECORD * len(block)
            if len(block) < wanted:
                break
            count = len(messages)
            fitting = (self.limit - self._taken) * count // self._taken
            wanted = min(fitting, 8 * count, _BLOCK, MAX_POLL_RECORDS - count)
        return messages

    def committed(self, seconds: float) -> None:
        """A transaction of the last poll took this long."""
        self._seconds = seconds = self._seconds + seconds
        if seconds > self._target:
            self._set(min(self.limit, int(self._taken * self._target / seconds)))
        elif seconds < self._target / 2:
            self._set(max(self.limit, 2 * self._taken))

    def timed_out(self) -> None:
        self._set(min(FIRST, self.limit // 4))

    def _set(self, limit: int) -> None:
        self.limit = min(max(limit, SMALLEST), LARGEST)
