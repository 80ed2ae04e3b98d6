"""Turns one series' readings into p-values, for alerts. No guarantee holds for real series."""

from bisect import insort

from streamfdr.errors import ConfigError
from streamfdr.evidence.arms import SIDES
from streamfdr.procedures import inputs
from streamfdr.text import quote

BLOCK = 4096  # readings
TAIL = 20  # how many of the highest readings the model is fitted to
WARM_UP = 100
EXTREME = 6  # a reading is extreme if it exceeds the tail's base by this many mean excesses
STRIDE = 30  # of a run of extreme readings, the first joins the tail, and then one in this many
READING = inputs.Range("a reading", "a finite number within ±1e300", -1e300, 1e300)


class Readings:
    """Says how unusual each reading of one series is, against its last 4,096 to 8,191 readings.

    It assumes that readings are independent, and that the highest (or lowest) thin out
    exponentially. Real series do neither, so its p-values are approximate. Pair it with
    `decay-lord`, and never with a rule that has `tau` below 1.
    """

    def __init__(self, side: str = "both") -> None:
        if not isinstance(side, str) or side not in SIDES:
            raise ConfigError(f"`side` must be both, high or low, not {quote(side)}.")
        signs = (1.0, -1.0) if side == "both" else (SIDES[side],)
        self._tails = [_Tail(sign) for sign in signs]
        self._count = 0

    def p_value(self, reading: float) -> float:
        """The p-value of the series' next reading, which then joins the series."""
        x = READING.one(reading)
        known = self._count if self._count < BLOCK else BLOCK + self._count % BLOCK
        p = min(tail.p_value(x, known) for tail in self._tails) if known >= WARM_UP else 1.0
        self._count += 1
        for tail in self._tails:
            tail.add(x, ends_block=self._count % BLOCK == 0)
        return min(1.0, len(self._tails) * p)


class _Tail:
    """The highest readings, times `sign`, of the current block and of it with the last one."""

    def __init__(self, sign: float) -> None:
        self._sign = sign
        self._current: list[float] = []  # ascending, and TAIL + 1 long at most
        self._both: list[float] = []
        self._run = 0  # how many of the latest readings were extreme

    def p_value(self, reading: float, known: int) -> float:
        x, base = self._sign * reading, self._both[0]
        if x <= base:
            return 1.0
        excess = self._excess()
        if excess == 0:
            return 1 / (known + 1)
        p, ratio = (TAIL + 1) / (known + 1), excess / (excess + (x - base))
        for _ in range(TAIL):
            p *= ratio
        return p

    def add(self, reading: float, ends_block: bool) -> None:
        """Most of an outage is left out, or it would become the tail and hide the next one."""
        x = self._sign * reading
        self._run = self._run + 1 if self._is_extreme(x) else 0
        if self._run == 0 or self._run % STRIDE == 1:
            for highest in (self._current, self._both):
                insort(highest, x)
                del highest[: -TAIL - 1]
        if ends_block:
            self._current, self._both = [], self._current

    def _is_extreme(self, x: float) -> bool:
        if len(self._both) <= TAIL or x <= self._both[0]:
            return False
        return x - self._both[0] > EXTREME * self._excess() / TAIL

    def _excess(self) -> float:
        """The total by which the tail's readings exceed its base."""
        excess = 0.0
        for high in self._both[1:]:  # `sum` and `**` do not round alike everywhere
            excess += high - self._both[0]
        return excess
