"""Chores that come round on a timer."""

from collections.abc import Callable

from streamfdr.worker.ports import Clock

# However long a chore takes, it is followed by this many times as long without it.
REST = 5
LONGEST_REST = 60.0  # seconds: the chore may have been slow only because the process was frozen


class PeriodicTask:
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
            rest = min(REST * (ended - began), LONGEST_REST)
            self._due = max(began + self._interval, ended + rest)
