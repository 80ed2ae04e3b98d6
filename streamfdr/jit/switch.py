"""When a kernel stops running as plain Python and is compiled. The bits are the same either way.

Plain Python starts at once, and compiled code is about a thousand times as fast. So a kernel runs
as plain Python until the time that this takes would have paid for the compiled code.
"""

import functools
import sys

from streamfdr.jit import cache

# Rough costs, in seconds of CPU.
IMPORT = 0.5  # of numba
LOAD = 0.05  # of one kernel from the cache
COMPILE = 1.0  # a part of the real cost, since later runs gain from it too


class Switch:
    """Adds up what one kernel has cost this process as plain Python."""

    def __init__(self, name: str) -> None:
        self.compiled = False  # once set, it stays set
        self._spent = 0.0
        self._cost = LOAD if cache.holds(name) else COMPILE

    def should_compile(self, seconds: float) -> bool:
        """Whether to compile before work that would take plain Python so many seconds."""
        if not self.compiled:
            self._spent += seconds
            if self._spent >= self._cost + (0 if "numba" in sys.modules else IMPORT):
                self.compiled = True
        return self.compiled


@functools.cache
def named(name: str) -> Switch:
    """The switch that all users of a kernel share, so that many small jobs add up."""
    return Switch(name)
