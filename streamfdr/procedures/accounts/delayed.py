"""Accounts that learn a result later than its test, and those of the async and minibatch modes."""

import json
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfdr.errors import Untestable
from streamfdr.ledger.account import END, NUMBER, SPARE, TESTS, THRESHOLD
from streamfdr.procedures.accounts.sequential import EVENT_BYTES, SequentialAccounts, pack_event
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.interface import ClosesBatches, Outcomes, StartsTests
from streamfdr.procedures.kernel import DECIDE, LEARN, NO_SLOT, OFFER, RESERVE

MANY_WAITING = 1000  # deposits; at this many, adding them up costs more than the rest of a test


class DelayedAccounts(SequentialAccounts):
    """Accounts that keep a record of each open test. Its ticket is its number in its family."""

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        super().__init__(entry, rule, shards, horizon)
        self._counts_tests = True
        self._slots: dict[int, dict[int, int]] = {}  # by family, then by ticket, oldest first
        self._free_slots = array("q")
        self._unreported: list[int] = []  # indexes of queued events that get no outcome
        self._early: list[Outcomes] = []  # of queued events that had to be decided before `flush`

    @property
    def open_count(self) -> int:
        """How many tests of all families have results that are not learnt."""
        return len(self._records) - len(self._free_slots)

    def forget(self, family: int) -> None:
        self._free_slots.extend(self._slots.pop(family, {}).values())
        super().forget(family)

    def flush(self) -> Outcomes:
        if not self._early:
            return self._decide_queued()
        parts, self._early = [*self._early, self._decide_queued()], []
        thresholds, discoveries, wealth, weights = zip(*parts, strict=True)
        return Outcomes(
            np.concatenate(thresholds),
            np.concatenate(discoveries),
            np.concatenate(wealth),
            np.concatenate(weights) if self._entry.weighted else None,
        )

    def _decide_early(self) -> None:
        self._early.append(self._decide_queued())

    def _decide_queued(self) -> Outcomes:
        outcomes = super().flush()
        if not self._unreported:
            return outcomes
        kept = np.ones(len(outcomes.thresholds), bool)
        kept[self._unreported] = False
        self._unreported.clear()
        thresholds, discoveries, wealth, weights = outcomes
        weights = None if weights is None else weights[kept]
        return Outcomes(thresholds[kept], discoveries[kept], wealth[kept], weights)

    def _begin(self, steps: int, family: int, value: float, weight: float, lag: int = 0) -> int:
        ticket = self._started[family] = self.tests(family) + 1
        slot = self._take_slot(family, ticket)
        self._events += pack_event(steps, family, slot, value, weight, 0, lag, NO_SLOT)
        return ticket

    def _end(self, steps: int, family: int, ticket: int, value: float = 1.0) -> None:
        slots = self._slots.get(family)
        if slots is None or ticket not in slots:
            raise Untestable("unknown_id", f"Test {ticket} is not open. Start a test first.")
        slot = slots.pop(ticket)
        if not slots:
            del self._slots[family]
        self._free_slots.append(slot)  # events run in order, so the slot can be reused at once
        batch = self._batch_slot(family, ticket)
        self._events += pack_event(steps, family, slot, value, 1.0, 0, 0, batch)

    def _batch_slot(self, family: int, ticket: int) -> int:
        """Where a test that is ending leaves its earnings, if its batch keeps them."""
        return NO_SLOT

    def _learn(self, family: int, tickets: Sequence[int]) -> None:
        """Let the rule see results that were reported earlier."""
        for ticket in tickets:
            self._skip_outcome()
            self._end(LEARN, family, ticket)

    def _skip_outcome(self) -> None:
        """Report no outcome for the event that is queued next."""
        self._unreported.append(len(self._events) // EVENT_BYTES)

    def _free_slot(self) -> int:
        if not self._free_slots:
            # In place and by small steps, so that memory never holds two copies.
            count = len(self._records)
            self._records.resize((count + count // 16 + 4, self._width), refcheck=False)
            self._free_slots.extend(range(count, len(self._records)))
        return self._free_slots.pop()

    def _take_slot(self, family: int, ticket: int) -> int:
        slot = self._slots.setdefault(family, {})[ticket] = self._free_slot()
        return slot

    def _dump_open(self, family: int) -> bytes:
        if family not in self._slots:
            return b""
        return self._records[list(self._slots[family].values())].astype("<f8").tobytes()

    def _load_open(self, family: int, count: int, data: bytes) -> None:
        for record in np.frombuffer(data, "<f8", count * self._width).reshape(-1, self._width):
            slot = self._take_slot(family, int(record[NUMBER]))
            self._records[slot] = record


class AsyncAccounts(DelayedAccounts, StartsTests):
    """A result is learnt when it arrives."""

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        super().__init__(entry, rule, shards, horizon)
        self._slowed: set[int] = set()
        self._at_harm = False  # the direction of the next event, where each has its account

    def slowed_families(self) -> set[int]:
        families, self._slowed = self._slowed, set()
        return {family for family in families if self._has_many_waiting(family)}

    def forget(self, family: int) -> None:
        self._slowed.discard(family)
        super().forget(family)

    def _row_grew(self, family: int) -> None:
        if self._has_many_waiting(family):
            self._slowed.add(family)

    def _has_many_waiting(self, family: int) -> bool:
        return bool(self._rows.get(family, END) - self._initial_row[END] >= SPARE * MANY_WAITING)

    def start(
        self, family: int, weight: float = 1.0, lag: int = 0, batch: str | None = None
    ) -> int:
        if self._horizon is not None:
            self._check_horizon(family)
        return self._begin(OFFER | RESERVE, family, 1.0, weight)

    def result(self, family: int, ticket: int, value: float) -> None:
        self._end(DECIDE | LEARN, family, ticket, value)

    def cancel(self, family: int, ticket: int) -> None:
        self._end(LEARN, family, ticket)

    def report(self, family: int, ticket: int) -> None:
        self.report_many([self.reports(family, ticket)[self._at_harm]])

    def reports(self, family: int, ticket: int) -> tuple[bytes, bytes]:
        return (report := self._report(family, ticket)), report

    def report_many(self, reports: Sequence[bytes]) -> None:
        self._events += b"".join(reports)

    def threshold(self, family: int, ticket: int) -> float:
        return self._threshold(family, ticket)

    def thresholds(self, family: int, ticket: int) -> tuple[float, ...]:
        return (self._threshold(family, ticket),) * 2

    def _report(self, family: int, ticket: int) -> bytes:
        return pack_event(0, family, self._slots[family][ticket], 1.0, 1.0, 0, 0, NO_SLOT)

    def _threshold(self, family: int, ticket: int) -> float:
        if family in self._started and ticket > self._rows.get(family, TESTS):
            self._decide_early()  # its start was still queued
        return float(self._records.item(self._slots[family][ticket], THRESHOLD))


class MinibatchAccounts(DelayedAccounts, ClosesBatches):
    """A result is learnt when its batch closes."""

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        super().__init__(entry, rule, shards, horizon)
        self._batches: dict[int, dict[str, list[int]]] = {}  # tickets, by family and batch

    def test(
        self,
        family: int,
        value: float,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
        batch: str | None = None,
    ) -> None:
        if batch is None:
            super().test(family, value, weight)
            return
        self._check_horizon(family)
        ticket = self._begin(OFFER | RESERVE | DECIDE, family, value, weight)
        self._batches.setdefault(family, {}).setdefault(batch, []).append(ticket)

    def close_batch(self, family: int, batch: str) -> None:
        batches = self._batches.get(family, {})
        self._learn(family, batches.pop(batch, []))
        if not batches:
            self._batches.pop(family, None)

    def forget(self, family: int) -> None:
        self._batches.pop(family, None)
        super().forget(family)

    def _dump_open(self, family: int) -> bytes:
        if family not in self._batches:
            return b""
        return super()._dump_open(family) + json.dumps(self._batches[family]).encode()

    def _load_open(self, family: int, count: int, data: bytes) -> None:
        super()._load_open(family, count, data)
        if count:
            self._batches[family] = json.loads(data[8 * count * self._width :])
