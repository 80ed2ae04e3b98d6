"""The accounts of the mixed mode, in which tests may overlap, name a batch and declare a lag."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from streamfdr.procedures.accounts.delayed import AsyncAccounts
from streamfdr.procedures.accounts.sequential import pack_event
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.interface import ClosesBatches, Floats, Ints, Outcomes
from streamfdr.procedures.kernel import CLOSE, NO_SLOT, OFFER, RESERVE, WHOLE_TEST
from streamfdr.procedures.sequential.relay import opening_row

# A family keeps the earnings of this many open batches, besides one for each of its open tests.
# Past that, the batch that has been quiet for longest loses them. Part of the rule.
MOST_BATCHES = 10_000
# A warning is due after so many batched tests with no close, or if none has ever come, after so
# many batches with a discovery.
_UNCLOSED_TESTS, _UNCLOSED_BATCHES = 10_000, 20

_FAMILY, _VALUE, _WEIGHT, _LAG, _BATCH = 1, 3, 4, 6, 7  # places in a packed event

_Saved = list[tuple[str, float, int, list[int]]]  # each batch's name, earnings, `last` and `open`


class _Batch(msgspec.Struct, gc=False):
    slot: int  # of its earnings
    last: int = 0  # the ticket of its latest test
    open: set[int] = set()  # tickets


class MixedAccounts(AsyncAccounts, ClosesBatches):
    """A batch keeps its tests' earnings until it closes.

    Between calls to `flush`, a batch is stored only while it has earnings or an open test.
    """

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        super().__init__(entry, rule, shards, horizon)
        self._batches: dict[int, dict[str, _Batch]] = {}  # by family and name, by `last`
        self._batch_of: dict[int, dict[int, str]] = {}  # of open tests, by family and ticket
        self._free_batch_slots: list[int] = []
        self._touched: set[tuple[int, str]] = set()  # by the queued events
        self._unclosed_tests = 0
        self._has_closed = False
        self._most_stored = 0

    def open_with(self, share: float) -> int:
        """Add a family that has this share of a whole procedure's opening wealth."""
        return self._rows.add(opening_row(self._rule.alpha, share))

    def forget(self, family: int) -> None:
        for name in list(self._batches.get(family, ())):
            self._kept[self._remove(family, name).slot] = 0.0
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
        slot = NO_SLOT if batch is None else self._join(family, batch).slot
        self._started[family] = self.tests(family) + 1
        self._events += pack_event(WHOLE_TEST, family, NO_SLOT, value, weight, 0, lag, slot)

    def pack_tests(self, values: Floats, weights: Floats | None, lags: Ints | None) -> Ints:
        """Plain tests as a table, for `test_run`."""
        blank = np.frombuffer(pack_event(WHOLE_TEST, 0, NO_SLOT, 0.0, 1.0, 0, 0, NO_SLOT), np.int64)
        table = np.tile(blank, (len(values), 1))
        table.view(np.float64)[:, _VALUE] = values
        table.view(np.float64)[:, _WEIGHT] = 1.0 if weights is None else weights
        table[:, _LAG] = 0 if lags is None else lags
        return table

    def test_run(self, family: int, batch: str | None, tests: Ints) -> None:
        """Queue some rows of `pack_tests`, as `test` would."""
        if len(tests) > 1 and len(self._batches.get(family, ())) + 1 >= MOST_BATCHES:
            for row in range(len(tests)):  # each may make the family drop a batch
                self.test_run(family, batch, tests[row : row + 1])
            return
        last = self.tests(family) + len(tests)
        tests[:, _FAMILY] = family
        if batch is not None:
            joined = self._join(family, batch)
            tests[:, _BATCH], joined.last = joined.slot, last
            self._unclosed_tests += len(tests) - 1
        self._started[family] = last
        self._events += tests.data

    def start(
        self, family: int, weight: float = 1.0, lag: int = 0, batch: str | None = None
    ) -> int:
        joined = None if batch is None else self._join(family, batch)
        ticket = self._begin(OFFER | RESERVE, family, 1.0, weight, lag)
        if joined is not None and batch is not None:
            joined.open.add(ticket)
            self._batch_of.setdefault(family, {})[ticket] = batch
        return ticket

    def close_batch(self, family: int, batch: str) -> None:
        self._unclosed_tests, self._has_closed, self._most_stored = 0, True, 0
        if batch in self._batches.get(family, ()):
            closed = self._remove(family, batch)
            self._skip_outcome()
            self._events += pack_event(CLOSE, family, NO_SLOT, closed.last, 1.0, 0, 0, closed.slot)

    def stored_batches(self, family: int) -> list[str]:
        """The open batches that have earnings or an open test."""
        return list(self._batches.get(family, ()))

    def batches_stay_open(self) -> bool:
        """Whether discoveries earn nothing because their batches seem never to be closed."""
        if self._most_stored >= (MOST_BATCHES if self._has_closed else _UNCLOSED_BATCHES):
            return True
        return self._unclosed_tests >= _UNCLOSED_TESTS and self._most_stored > 0

    def _batch_slot(self, family: int, ticket: int) -> int:
        if ticket not in self._batch_of.get(family, ()):
            return NO_SLOT
        name = self._leave(family, ticket)
        batch = self._batches[family][name]
        batch.open.remove(ticket)
        self._touched.add((family, name))
        return batch.slot

    def _leave(self, family: int, ticket: int) -> str:
        name = self._batch_of[family].pop(ticket)
        if not self._batch_of[family]:
            del self._batch_of[family]
        return name

    def _join(self, family: int, name: str) -> _Batch:
        """The batch, with the family's next test as its last."""
        if self._is_full(family):
            self._decide_early()  # which drops the batches that turn out to have earned nothing
            if self._is_full(family) and name not in self._batches[family]:
                self._drop_quietest(family)
        batches = self._batches.setdefault(family, {})
        batch = batches.pop(name) if name in batches else _Batch(self._free_batch_slot())
        batches[name] = batch
        batch.last = self.tests(family) + 1
        self._touched.add((family, name))
        self._unclosed_tests += 1
        return batch

    def _is_full(self, family: int) -> bool:
        room = MOST_BATCHES + len(self._batch_of.get(family, ()))
        return len(self._batches.get(family, ())) >= room

    def _drop_quietest(self, family: int) -> None:
        """Losing its earnings is safe, but using them while its tests may go on would not be."""
        batches = self._batches[family]
        while batches[name := next(iter(batches))].open:
            batches[name] = batches.pop(name)
        self._kept[self._remove(family, name).slot] = 0.0

    def _remove(self, family: int, name: str) -> _Batch:
        """Its slot must hold 0 before any later event runs."""
        batch = self._batches[family].pop(name)
        if not self._batches[family]:
            del self._batches[family]
        for ticket in batch.open:
            self._leave(family, ticket)
        self._free_batch_slots.append(batch.slot)
        return batch

    def _free_batch_slot(self) -> int:
        if not self._free_batch_slots:
            count = len(self._kept)
            self._kept = np.concatenate([self._kept, np.zeros(count + 4)])
            self._free_batch_slots.extend(range(count, len(self._kept)))
        return self._free_batch_slots.pop()

    def _decide_queued(self) -> Outcomes:
        outcomes = super()._decide_queued()
        earning = set()
        for family, name in self._touched:
            if (batch := self._batches.get(family, {}).get(name)) is None:
                continue
            if self._kept[batch.slot]:
                earning.add(family)
            elif not batch.open:
                self._remove(family, name)
        for family in earning:
            stored = len(self._batches[family]) - len(self._batch_of.get(family, ()))
            self._most_stored = max(self._most_stored, stored, 1)
        self._touched.clear()
        return outcomes

    def _dump_open(self, family: int) -> bytes:
        saved = [
            (name, self._kept.item(batch.slot), batch.last, sorted(batch.open))
            for name, batch in self._batches.get(family, {}).items()
        ]
        return super()._dump_open(family) + (msgspec.json.encode(saved) if saved else b"")

    def _load_open(self, family: int, count: int, data: bytes) -> None:
        super()._load_open(family, count, data)
        saved = msgspec.json.decode(data[8 * count * self._width :] or b"[]", type=_Saved)
        for name, earnings, last, tickets in saved:
            batch = _Batch(self._free_batch_slot(), last, set(tickets))
            self._kept[batch.slot] = earnings
            self._batches.setdefault(family, {})[name] = batch
            for ticket in tickets:
                self._batch_of.setdefault(family, {})[ticket] = name
