"""Work that depends on the clock: periodic tasks, and knowing when a tick is needed."""

from collections.abc import Callable

from streamfdr.engine.partition import Partition
from streamfdr.recovery.ports import Clock

BUDGET = 0.2  # seconds for recovering, and again for saving, between one poll and the next
TICK_INTERVAL = 1.0  # seconds that a partition must be idle before it is sent a tick

# A slow task must not starve the poll loop, so it then rests for this many times its duration.
REST = 5
LONGEST_REST = 60.0  # seconds: the task may have been slow only because the process was frozen


def timeout_is_due(partition: Partition, clock: Clock) -> bool:
    """Whether a tick written now would expire a test, close a batch or forget a family."""
    due = partition.next_due()
    return due is not None and due <= 1000 * clock.time()


def rest_after(seconds: float) -> float:
    """How long to wait before repeating a task that took so many seconds."""
    return min(REST * seconds, LONGEST_REST)


class PeriodicTask:
    """A function that a poll loop runs at most once every `interval` seconds."""

    def __init__(self, clock: Clock, interval: float, work: Callable[[], None]) -> None:
        self._clock = clock
        self._interval = interval
        self._work = work
        self._due = clock.monotonic() + interval

    def run_if_due(self) -> None:
        began = self._clock.monotonic()
        if began >= self._due:
            self._work()
            ended = self._clock.monotonic()
            self._due = max(began + self._interval, ended + rest_after(ended - began))
