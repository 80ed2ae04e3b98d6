"""The accounts of the lag mode."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfdr.errors import Untestable
from streamfdr.ledger.account import NUMBER
from streamfdr.procedures.accounts.delayed import DelayedAccounts
from streamfdr.procedures.accounts.sequential import pack_event
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.kernel import DECIDE, LEARN, NO_SLOT, OFFER, RESERVE

_SLOT = struct.Struct("<q")
_LEARNT_AT_ONCE = 10_000  # so that the queue stays small when a long lag ends


class LagAccounts(DelayedAccounts):
    """A result is learnt just before the first test that does not depend on it."""

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        super().__init__(entry, rule, shards, horizon)
        # From this many unlearnt results, `dump` leaves their records to `dump_unlearnt`.
        self.dumps_apart_from: int | None = None
        self._unlearnt: dict[int, bytearray] = {}  # each family's slots, oldest first
        self._awaited: dict[int, int] = {}  # how many records a loaded family must be given

    def test(
        self,
        family: int,
        value: float,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
        batch: str | None = None,
    ) -> None:
        self._check_horizon(family)
        self.check_lags(family, (lag,))
        slots = self._unlearnt.setdefault(family, bytearray())
        for count in range(1, len(slots) // _SLOT.size - lag + 1):
            [slot] = _SLOT.unpack_from(slots)
            del slots[: _SLOT.size]
            self._skip_outcome()
            self._free_slots.append(slot)
            self._events += pack_event(LEARN, family, slot, 1.0, 1.0, 0, 0, NO_SLOT)
            if count % _LEARNT_AT_ONCE == 0:
                self._decide_early()
        self._started[family] = self.tests(family) + 1
        slots += _SLOT.pack(slot := self._free_slot())
        self._events += pack_event(
            OFFER | RESERVE | DECIDE, family, slot, value, weight, 0, 0, NO_SLOT
        )

    def check_lags(self, family: int, lags: Sequence[int]) -> None:
        """Reject a lag that reaches back to a result that the rule has already learnt."""
        unlearnt = self.unlearnt(family)
        for earlier, lag in enumerate(lags, self.tests(family)):
            if min(lag, earlier) > unlearnt:
                raise Untestable(
                    "invalid_value",
                    f"A lag may grow by 1 from one test to the next, so test {earlier + 1:,} may "
                    f"have at most {unlearnt}, not {lag}. Give the tests before it longer lags.",
                )
            unlearnt = min(lag, earlier) + 1

    def unlearnt(self, family: int) -> int:
        """How many of the family's latest tests have results that the rule has not learnt."""
        return len(self._unlearnt.get(family, b"")) // _SLOT.size

    def forget(self, family: int) -> None:
        self._free_slots.extend(np.frombuffer(self._unlearnt.pop(family, b""), "<i8"))
        super().forget(family)

    def dump_unlearnt(self, family: int, part: slice) -> bytes:
        """The records of some of the unlearnt tests, of which the oldest is number 0."""
        slots = np.frombuffer(self._unlearnt.get(family, b""), "<i8")
        return np.asarray(self._records[slots[part]], "<f8").tobytes()

    def load_unlearnt(self, family: int, data: bytes) -> None:
        """Add the next records of a family that was dumped without them."""
        records = np.frombuffer(data, "<f8").reshape(-1, self._width)
        left = self._awaited.pop(family)
        if not 0 < len(records) <= left or records[0, NUMBER] != self.tests(family) - left + 1:
            raise ValueError("it has the wrong tests inside a lag")
        if left > len(records):
            self._awaited[family] = left - len(records)
        slots = np.array([self._free_slot() for _ in records], "<i8")
        self._records[slots] = records
        self._unlearnt.setdefault(family, bytearray()).extend(slots.tobytes())

    @property
    def fully_loaded(self) -> bool:
        return not self._awaited

    def _dump_open(self, family: int) -> bytes:
        if self.dumps_apart_from and self.unlearnt(family) >= self.dumps_apart_from:
            return b""
        return self.dump_unlearnt(family, slice(None))

    def _load_open(self, family: int, count: int, data: bytes) -> None:
        if count:
            self._awaited[family] = count
            if data or not self.dumps_apart_from:
                self.load_unlearnt(family, data)
