"""Stopping a partition before its state exhausts the process's memory.

The checks come between steps and can only stop them, so they change no decision.
"""

from collections.abc import Callable
from typing import NamedTuple

from streamfdr.engine.partition import Partition
from streamfdr.engine.results import Stop

# Shares of the limit. The rest is for fetched records, one more step and a save.
WHILE_GROWING = 0.8
AT_MOST = 0.9

_TIMEOUTS = "`forget_after`, `expire_after` or `max_wait`"


class MemoryUse(NamedTuple):
    """The memory that counts against one of the process's limits, in bytes."""

    used: int
    limit: int
    set_by: str
    by_others: int = 0  # the part of `used` that other processes in its control group have

    @property
    def share(self) -> float:
        return self.used / self.limit

    @property
    def shared(self) -> bool:
        """Whether other processes have enough of it to matter."""
        return self.by_others > self.limit / 10


MeasureMemory = Callable[[], MemoryUse | None]  # None if there is no limit


class MemoryStop(Stop):
    """A stop for want of memory, and not for one of the policy's `limits`."""


class MemoryGuard:
    """Says when one partition must stop.

    A partition whose state grows stops first, so that the others can go on.
    """

    def __init__(self, measure: MeasureMemory) -> None:
        self._measure = measure
        self._largest: int | None = None  # the most families and open tests that it has had
        self._stopped = False

    def before_step(self, partition: Partition, offset: int) -> Stop | None:
        """A `Pipeline`'s guard."""
        families, open_tests = len(partition.processor.families.by_name), partition.open_count
        lagged = partition.processor.lagged_count
        size = families + open_tests + lagged
        growing = self._largest is not None and size > self._largest
        state = f"The partition has {families:,} families and {open_tests:,} open tests"
        if lagged > families:
            state = f"The partition's families have {lagged:,} tests inside their lags"
        remedy = "shorter lags" if lagged > families else _TIMEOUTS
        if message := self._shortage(state, growing, remedy):
            return MemoryStop(offset, message)
        self._largest, self._stopped = max(size, self._largest or 0), False
        return None

    def while_loading(self) -> str | None:
        """Why the loading of saved state must stop, if it must."""
        return self._shortage("The partition's state is being loaded", growing=False)

    def _shortage(self, situation: str, growing: bool, remedy: str = _TIMEOUTS) -> str | None:
        use = self._measure()
        # After a stop, a retry must not take the room that was left for the other partitions.
        allowed = WHILE_GROWING if growing or self._stopped else AT_MOST
        if use is None or use.share <= allowed:
            return None
        self._stopped = True
        others = f", with others that have {use.by_others / 2**20:,.0f} MiB," if use.shared else ""
        return (
            f"{situation}, and the process{others} has used over {allowed:.0%} of the "
            f"{use.limit / 2**20:,.0f} MiB of memory that {use.set_by} allows. Give it more, which "
            f"changes no decision, or bound the state with {remedy}."
        )
