"""The accounts of `relay` for experiments: each family has one for wins and one for harms."""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from streamfdr.procedures.accounts.mixed import MixedAccounts
from streamfdr.procedures.accounts.sequential import EVENT_BYTES
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.interface import FamilyStatus, Floats, Ints, Outcomes
from streamfdr.procedures.kernel import DECIDE, LEARN
from streamfdr.procedures.sequential.relay import POT

_LENGTH = struct.Struct("<I")
_TICKETS = 1 << 48  # a ticket is the wins', plus this times the harms'; 0 where it has none


class PairedAccounts(MixedAccounts):
    """A family's number is that of its wins' account, which `aim` chooses unless it is called.

    An event has one outcome, from the account that it was aimed at. A discovery earns only there.
    """

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        super().__init__(entry, rule, shards, horizon)
        self._harms: dict[int, int] = {}
        self._both = False
        self._widths = bytearray()  # for each queued event, its bytes in all its accounts
        # For each outcome of the last `flush`, the threshold in its test's other account, or NaN.
        self.opposite: Floats = np.zeros(0)

    def aim(self, at_harm: bool, both: bool) -> None:
        """Choose the next event's account. With `both`, a test that starts is in the other too."""
        self._at_harm, self._both = at_harm, both

    def open(self) -> int:
        return self.open_with(self._initial_row.item(POT))

    def open_with(self, share: float) -> int:
        family = super().open_with(share / 2)
        self._harms[family] = super().open_with(share / 2)
        return family

    def forget(self, family: int) -> None:
        super().forget(self._harms.pop(family))
        super().forget(family)

    def test(
        self,
        family: int,
        value: float,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
        batch: str | None = None,
    ) -> None:
        for account, p_value in zip(self._entered(family), (value, 1.0), strict=False):
            super().test(account, p_value, weight, features, lag, batch)

    def start(
        self, family: int, weight: float = 1.0, lag: int = 0, batch: str | None = None
    ) -> int:
        ticket = 0
        for account in self._entered(family):
            own = MixedAccounts.start(self, account, weight, lag, batch)
            ticket += own if account == family else own * _TICKETS
        return ticket

    def result(self, family: int, ticket: int, value: float) -> None:
        (account, own), *others = self._queue(self._held(family, ticket))
        self._end(DECIDE | LEARN, account, own, value)
        for account, own in others:
            self._end(LEARN, account, own)

    def cancel(self, family: int, ticket: int) -> None:
        self._at_harm = False
        for held in self._queue(self._held(family, ticket)):
            super().cancel(*held)

    def reports(self, family: int, ticket: int) -> tuple[bytes, bytes]:
        harm, win = divmod(ticket, _TICKETS)
        wins = self._report(family, win) if win else b""
        harms = self._report(self._harms[family], harm) if harm else b""
        return wins + harms, harms + wins

    def report_many(self, reports: Sequence[bytes]) -> None:
        self._events += b"".join(reports)
        self._widths.extend(map(len, reports))

    def threshold(self, family: int, ticket: int) -> float:
        return self._threshold(*self._held(family, ticket)[0])

    def thresholds(self, family: int, ticket: int) -> tuple[float, ...]:
        held = self._tickets(family, ticket)
        return self._threshold(*held[0]), self._threshold(*held[-1])

    def close_batch(self, family: int, batch: str) -> None:
        super().close_batch(family, batch)
        super().close_batch(self._harms[family], batch)

    def stored_batches(self, family: int) -> list[str]:
        names = super().stored_batches(family) + super().stored_batches(self._harms[family])
        return list(dict.fromkeys(names))

    def flush(self) -> Outcomes:
        thresholds, discoveries, wealth, weights = super().flush()
        sizes, self._widths = np.frombuffer(self._widths, np.uint8), bytearray()
        widths = sizes[sizes > 0].astype(np.int64) // EVENT_BYTES
        self._at_harm = self._both = False
        ends = widths.cumsum()
        aimed = ends - widths
        self.opposite = np.where(widths > 1, thresholds[ends - 1], math.nan)
        assert weights is not None
        return Outcomes(thresholds[aimed], discoveries[aimed], wealth[aimed], weights[aimed])

    def status_of_wins(self, families: Ints) -> FamilyStatus:
        return super().status(families)

    def status(self, families: Ints) -> FamilyStatus:
        """The wealth of both accounts together, and the worse of their other figures."""
        wins = super().status(families)
        harms = super().status(np.array([self._harms[x] for x in families.tolist()], np.int64))
        return FamilyStatus(
            wins.wealth + harms.wealth,
            np.minimum(wins.next_threshold, harms.next_threshold),
            np.maximum(wins.fdp_estimate, harms.fdp_estimate),
        )

    def explain(
        self,
        family: int,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
    ) -> list[str]:
        lines = ["A test starts in the account of each direction that its `side` allows."]
        for name, account in (("wins", family), ("harms", self._harms[family])):
            alone = MixedAccounts(self._entry, self._rule, 1, None)
            copy = alone.load(next(super().dump([account])))
            first, *rest = alone.explain(copy, weight, features, lag)
            lines += [f"The account for {name}: {first[0].lower()}{first[1:]}", *rest]
        return lines

    def dump(self, families: Iterable[int]) -> Iterator[bytes]:
        dumps = super().dump([x for family in families for x in (family, self._harms[family])])
        return (_LENGTH.pack(len(wins)) + wins + next(dumps) for wins in dumps)

    def load(self, data: bytes) -> int:
        end = _LENGTH.size + int.from_bytes(data[: _LENGTH.size], "little")
        family = super().load(data[_LENGTH.size : end])
        self._harms[family] = super().load(data[end:])
        return family

    def load_many(self, dumps: list[bytes]) -> list[int]:
        return list(map(self.load, dumps))

    def _entered(self, family: int) -> list[int]:
        """The accounts in which a new test starts, with the one that is aimed at first."""
        accounts = [self._harms[family], family] if self._at_harm else [family, self._harms[family]]
        return self._queue(accounts[: 1 + self._both])

    def _held(self, family: int, ticket: int) -> list[tuple[int, int]]:
        """Likewise for an open test, each with its ticket there."""
        held = self._tickets(family, ticket)
        return held[::-1] if self._at_harm else held

    def _tickets(self, family: int, ticket: int) -> list[tuple[int, int]]:
        """An open test's accounts, the wins' first, each with its ticket there."""
        harm, win = divmod(ticket, _TICKETS)
        if not (harm and win):
            return [(self._harms[family], harm) if harm else (family, win)]
        return [(family, win), (self._harms[family], harm)]

    def _queue(self, accounts: list[Any]) -> list[Any]:
        self._widths.append(len(accounts) * EVENT_BYTES)
        return accounts
