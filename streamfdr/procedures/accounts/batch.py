"""The accounts of rules that decide a whole batch at once. None of them is compiled."""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from streamfdr.errors import Untestable
from streamfdr.procedures import explaining, modes
from streamfdr.procedures.entry import CatalogEntry, past_horizon
from streamfdr.procedures.interface import BatchOutcome, DecidesBatches, FamilyStatus, Floats, Ints
from streamfdr.procedures.saved import Envelope

_TOTALS = struct.Struct("<qqqd")
_CHARGE = struct.Struct("<qd")


@dataclass(slots=True)
class PastBatches:
    """The totals over a family's past batches that its next level depends on."""

    batches: int = 0
    discoveries: int = 0
    last_size: int = 1
    released: float = 0.0  # γ(1) + ... + γ(batches)
    # Batch s counts for kₛ·αₛ·R⁺ₛ/(R⁺ₛ − Rₛ + discoveries). Those with the same R⁺ₛ − Rₛ share
    # an entry, so there are never more entries than a batch has tests, plus one.
    charges: dict[int, float] = field(default_factory=dict)


class BatchAccounts(DecidesBatches):
    """The accounts of the batch and offline modes: a `PastBatches` for each family.

    The rule has three methods. `level(history, size)` gives the next batch's level.
    `decide(history, ps, level)` returns the cutoff for a discovery and records the batch's charge.
    `estimate(history)` gives its estimate of the false discovery proportion.
    """

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        self._entry = entry
        self._rule = rule
        self._horizon = horizon
        self._envelope = Envelope(entry.name)
        self._histories: dict[int, PastBatches] = {}
        self._numbers = count()

    def open(self) -> int:
        return self._add(PastBatches())

    def forget(self, family: int) -> None:
        del self._histories[family]

    def test_batch(
        self, family: int, values: Floats, deadlines: Ints | None = None
    ) -> BatchOutcome:
        history = self._histories[family]
        if self._horizon is not None and history.batches >= self._horizon:
            raise past_horizon(self._horizon, "batches")
        values = np.asarray(values, np.float64)
        level = self._rule.level(history, len(values))
        cutoff = self._rule.decide(history, np.sort(values), level)
        discoveries = values <= cutoff
        _count(history, discoveries)
        wealth = self._rule.alpha - self._rule.estimate(history)
        return BatchOutcome(np.full(len(values), cutoff), discoveries, level, wealth)

    def status(self, families: Ints) -> FamilyStatus:
        """The next level is that of a batch as large as the last."""
        histories = [self._histories[family] for family in np.asarray(families).tolist()]
        levels = np.array([self._rule.level(history, history.last_size) for history in histories])
        estimates = np.array([self._rule.estimate(history) for history in histories])
        return FamilyStatus(self._rule.alpha - estimates, levels, estimates)

    def dump(self, families: Iterable[int]) -> Iterator[bytes]:
        for family in families:
            past = self._histories[family]
            totals = _TOTALS.pack(past.batches, past.discoveries, past.last_size, past.released)
            charges = b"".join(_CHARGE.pack(*charge) for charge in past.charges.items())
            yield self._envelope.pack(totals + charges)

    def load(self, data: bytes) -> int:
        body = self._envelope.unpack(data)
        history = PastBatches(*_TOTALS.unpack_from(body))
        history.charges.update(_CHARGE.iter_unpack(body[_TOTALS.size :]))
        return self._add(history)

    def explain(
        self,
        family: int,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
    ) -> list[str]:
        history = self._histories[family]
        lines = [
            explaining.history(
                history.batches, "closed batch", "closed batches", history.discoveries
            ),
            *explaining.formula(self._entry, self._rule),
        ]
        if self._entry.mode is modes.BATCH:
            level = self._rule.level(history, history.last_size)
            lines.append(f"A next batch of size {history.last_size:,} gets the level {level:.6g}.")
        return lines

    def _add(self, history: PastBatches) -> int:
        family = next(self._numbers)
        self._histories[family] = history
        return family


class DeadlineAccounts(BatchAccounts):
    """The accounts of the deadline mode: `rule.thresholds(ps, deadlines)` decides a stream."""

    def test_batch(
        self, family: int, values: Floats, deadlines: Ints | None = None
    ) -> BatchOutcome:
        history = self._histories[family]
        if history.batches:
            raise Untestable(
                "closed_batch",
                f"{self._entry.name} revises its decisions, so it takes a whole stream in one "
                "call. Make a new rule, and give it the earlier tests too.",
            )
        if self._horizon is not None and len(values) > self._horizon:
            raise past_horizon(self._horizon, "tests")
        if deadlines is None or "deadline" not in self._entry.reads:
            deadlines = np.full(len(values), len(values))
        values = np.asarray(values, np.float64)
        thresholds = self._rule.thresholds(values, deadlines)
        discoveries = values <= thresholds
        _count(history, discoveries)
        return BatchOutcome(thresholds, discoveries, math.nan, math.nan)

    def status(self, families: Ints) -> FamilyStatus:
        return FamilyStatus(*np.full((3, len(families)), math.nan))


def _count(history: PastBatches, discoveries: Any) -> None:
    history.batches += 1
    history.discoveries += int(np.count_nonzero(discoveries))
    history.last_size = len(discoveries)
