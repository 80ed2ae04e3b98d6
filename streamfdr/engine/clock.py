"""A partition's time, which comes only from its records."""

from streamfdr.engine.state.formats import Saved, Totals
from streamfdr.engine.state.parts import StatePart


class Clock(StatePart):
    """The latest time that any record has had, in milliseconds, or -1 if none has had one."""

    def __init__(self) -> None:
        self.now = -1
        self.first = -1  # the first time seen; kept only if the policy has a timeout

    def deadline(self, since: int, timeout: int) -> int:
        """A timeout that began before any record had a time counts from the first that did."""
        return max(since, self.first) + timeout

    def totals(self) -> dict[str, int]:
        return {"time": self.now, "first_time": self.first}

    def restore(self, saved: Saved, totals: Totals) -> None:
        self.now, self.first = totals.time, totals.first_time
