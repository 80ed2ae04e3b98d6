"""The accounts of the sequential mode, which those in `delayed` extend."""

import functools
import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from streamfdr.errors import Untestable
from streamfdr.events import MAX_FEATURES
from streamfdr.ledger import account
from streamfdr.ledger.account import (
    DISCOVERIES,
    END,
    FEATURES,
    OPEN,
    RESERVED,
    SPENT,
    TESTS,
)
from streamfdr.procedures import explaining, kernel, modes
from streamfdr.procedures.accounts.rows import Rows
from streamfdr.procedures.entry import CatalogEntry, past_horizon
from streamfdr.procedures.interface import DecidesTests, FamilyStatus, Floats, Ints, Outcomes
from streamfdr.procedures.kernel import NO_SLOT, OFFER, WHOLE_TEST
from streamfdr.procedures.saved import Envelope

# A queued event: its steps, family, slot, value, weight, features' start, lag and batch's slot.
_EVENT = struct.Struct("=qqqddqqq")
pack_event, _pack_into, EVENT_BYTES = _EVENT.pack, _EVENT.pack_into, _EVENT.size
# A threshold, the wealth, a weight, and whether the test is a discovery.
_OUTCOME = struct.Struct("=ddd?")
_LENGTH = struct.Struct("<I")
_NOTHING = np.zeros(0)


class SequentialAccounts(DecidesTests):
    """A row of state for each family, and a queue of events that the kernel applies to them."""

    def __init__(self, entry: CatalogEntry, rule: Any, shards: int, horizon: int | None) -> None:
        self._entry = entry
        self._rule = rule
        self._horizon = horizon
        self._counts_tests = horizon is not None
        self._initial_row: Floats = rule.initial_state(shards)
        self._learns = "features" in entry.reads
        self._envelope = Envelope(entry.name)
        self._runner = kernel.Runner(rule)
        self._rows = Rows()
        self._width = account.PAYLOAD + entry.payload
        self._records = np.zeros((0, self._width))  # of open tests
        self._kept = np.zeros(0)  # the earnings of open batches
        self._scratch = np.zeros(self._width + MAX_FEATURES * self._learns)
        # The queue, and what it will do to the rows.
        self._events = bytearray()
        self._features: list[float | None] = [0.0]
        self._started: dict[int, int] = {}
        self._feature_counts: dict[int, int] = {}
        self._one_event = bytearray(EVENT_BYTES)
        self._columns_of_one = self._columns(self._one_event)
        self._one_outcome = bytearray(_OUTCOME.size)
        threshold, wealth, weight = np.frombuffer(self._one_outcome, np.float64, 3).reshape(3, 1)
        found = np.frombuffer(self._one_outcome, bool, offset=24)
        self._for_one = *self._columns_of_one, _NOTHING, threshold, found, wealth, weight, 0
        self._decides_at_once = not (self._learns or horizon or entry.mode is modes.LAG)

    def open(self) -> int:
        return self._rows.add(self._initial_row)

    def forget(self, family: int) -> None:
        self._rows.remove(family)

    def row(self, family: int) -> Floats:
        """A copy of the family's row."""
        return self._rows[family].copy()

    def tests(self, family: int) -> int:
        """How many tests the family has started, counting those in the queue."""
        return self._started.get(family) or self._rows.get(family, TESTS)

    def test_many(
        self,
        families: Ints,
        values: Floats,
        weights: Floats | None = None,
        features: Floats | None = None,
        lags: Ints | None = None,
    ) -> Outcomes:
        count = len(values)
        families = np.asarray(families, np.int64)
        starts, flat = _repeat(0, count), _NOTHING
        if self._learns:
            flat = np.zeros(1)
            if features is not None and features.size:
                self._expect_features(np.unique(families).tolist(), features.shape[1])
                self._feature_counts.clear()
                flat = np.column_stack([np.full(count, features.shape[1]), features]).ravel()
                starts = np.arange(count) * (features.shape[1] + 1)
        all_ones = False
        if weights is None or "weight" not in self._entry.reads:
            weights, all_ones = _repeat(1.0, count), not self._learns and lags is None
        steps, slots = _repeat(WHOLE_TEST, count), _repeat(NO_SLOT, count)
        values, weights = np.asarray(values, np.float64), np.asarray(weights, np.float64)
        details = (starts, _repeat(0, count) if lags is None else lags, slots, flat)
        return self._run(steps, families, slots, values, weights, *details, all_ones=all_ones)

    def test(
        self,
        family: int,
        value: float,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
        batch: str | None = None,
    ) -> None:
        start = 0
        if self._horizon is not None:
            self._check_horizon(family)
        if self._learns and features is not None and len(features):
            self._expect_features([family], len(features))
            start = len(self._features)
            self._features.append(len(features))
            self._features.extend(features)
        if self._counts_tests:
            self._started[family] = self.tests(family) + 1
        self._events += pack_event(WHOLE_TEST, family, NO_SLOT, value, weight, start, 0, NO_SLOT)

    def test_at_once(
        self, family: int, value: float, weight: float
    ) -> tuple[float, float, float, bool] | None:
        """A plain test's `_OUTCOME`, without the queue. None if it has to be queued instead."""
        if not self._decides_at_once:
            return None
        _pack_into(self._one_event, 0, WHOLE_TEST, family, NO_SLOT, value, weight, 0, 0, NO_SLOT)
        rows, runner = self._rows, self._runner
        done = (runner.unchecked if runner.compiled else runner.choose(1, rows.longest))(
            self._rule, rows.heap, rows.spans, self._records, self._kept, self._scratch,
            self._width, *self._for_one,
        )  # fmt: skip
        return _OUTCOME.unpack(self._one_outcome) if done else None

    def flush(self) -> Outcomes:
        if len(self._events) == EVENT_BYTES:  # making the columns would cost more than the event
            self._one_event[:] = self._events
            self._events.clear()
            columns = self._columns_of_one
        else:
            columns, self._events = self._columns(self._events), bytearray()
        features = _NOTHING
        if self._learns:
            features, self._features = np.array(self._features, np.float64), [0.0]  # None: NaN
            self._feature_counts.clear()
        self._started.clear()
        return self._run(*columns, features)

    def _columns(self, events: bytearray) -> tuple[Any, ...]:
        """A view of each field of these packed events."""
        ints = np.frombuffer(events, np.int64).reshape(-1, EVENT_BYTES // 8).T
        values, weights = ints.view(np.float64)[3:5]
        if "weight" not in self._entry.reads:
            weights = _repeat(1.0, len(values))
        return *ints[:3], values, weights, *ints[5:]

    def status(self, families: Ints) -> FamilyStatus:
        families = np.asarray(families, np.int64)
        count = len(families)
        ones, features = _repeat(1.0, count), np.zeros(int(self._learns))
        steps, slots = _repeat(OFFER, count), _repeat(NO_SLOT, count)
        zeros = _repeat(0, count)
        offered = self._run(steps, families, slots, ones, ones, zeros, zeros, slots, features)
        column = functools.partial(self._rows.column, families)
        found = np.maximum(column(DISCOVERIES) + self._entry.estimate_adds_one, 1)
        estimate = (column(SPENT) + column(RESERVED)) / found
        if not self._entry.has_wealth:
            estimate[:] = math.nan
        return FamilyStatus(offered.wealth, offered.thresholds, estimate)

    def totals(self, family: int) -> tuple[float, int]:
        """What the family has spent for good, and its number of discoveries."""
        return self._rows[family].item(SPENT), self._rows.get(family, DISCOVERIES)

    def dump(self, families: Iterable[int]) -> Iterator[bytes]:
        families = list(families)
        for family, row in zip(families, self._rows.trimmed(families), strict=True):
            yield self._envelope.pack(_LENGTH.pack(len(row)) + row + self._dump_open(family))

    def load(self, data: bytes) -> int:
        body = self._envelope.unpack(data)
        end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
        saved = np.frombuffer(body[_LENGTH.size : end] + bytes(-(end - _LENGTH.size) % 8), "<f8")
        size = len(self._initial_row)
        if len(saved) > FEATURES and saved[FEATURES] and not self._initial_row[FEATURES]:
            size += len(self._rule.learner_state(int(saved[FEATURES])))
        if len(saved) > END:
            size = max(size, int(saved[END]))
        if len(saved) > size or (len(saved) > END and saved[END] < self._initial_row[END]):
            raise self._envelope.damaged()
        row = np.zeros(size)
        row[: len(saved)] = saved
        family = self._rows.add(row)
        self._load_open(family, int(row[OPEN]), body[end:])
        return family

    def load_many(self, dumps: list[bytes]) -> list[int]:
        """As one table, if no row has grown or has open tests."""
        first, width = self._initial_row, self._initial_row.nbytes
        bodies = list(map(self._envelope.unpack, dumps))
        rows = [body[_LENGTH.size :] for body in bodies]
        lengths = [_LENGTH.unpack_from(body)[0] for body in bodies]
        if lengths == list(map(len, rows)) and max(lengths, default=0) <= width:
            padded = b"".join([row.ljust(width, b"\0") for row in rows])
            table = np.frombuffer(padded, "<f8").reshape(-1, len(first))
            layout = [OPEN, FEATURES, END]
            if (table[:, layout] == first[layout]).all():
                return self._rows.add_many(table)
        return [self.load(data) for data in dumps]

    def model(self, family: int) -> dict[str, Any]:
        return dict(self._rule.model(self._rows[family]))

    def explain(
        self,
        family: int,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
    ) -> list[str]:
        row = self.row(family)
        wealth, threshold, _ = (figure[0] for figure in self.status(np.array([family])))
        lines = [explaining.history(row[TESTS], "test", "tests", row[DISCOVERIES])]
        if row[OPEN]:
            lines.append(
                f"The rule could not yet use the results of {row[OPEN]:,.0f} of those tests, so it "
                "counted them as no discovery."
            )
        if self._entry.has_wealth:
            lines.append(
                "Its wealth, a budget for errors that tests spend and discoveries refill, was "
                f"{wealth:.6g}. It had spent {row[SPENT] + row[RESERVED]:.6g}."
            )
        if hasattr(self._rule, "explain"):
            lines += self._rule.explain(row)
        lines += explaining.formula(self._entry, self._rule)
        if self._entry.weighted:
            try:
                threshold, weight = self._try_on_a_copy(row, weight, features, lag)
            except Untestable as error:
                return [*lines, str(error)]
            lines.append(
                f"The test's weight is {weight:.6g}."
                if weight or not lag
                else f"The test's lag of {lag:,} reaches a result that the rule has already used."
            )
        return [*lines, f"That gives test {row[TESTS] + 1:,.0f} a threshold of {threshold:.6g}."]

    def _try_on_a_copy(
        self, row: Floats, weight: float, features: Sequence[float | None] | None, lag: int
    ) -> tuple[float, float]:
        """The threshold and the weight that a test would get."""
        copy = self._rows.add(row)
        try:
            self.test(copy, 1.0, weight, features, lag)
            outcomes = self.flush()
        finally:
            self._rows.remove(copy)
        assert outcomes.weights is not None
        return outcomes.thresholds.item(), outcomes.weights.item()

    def _dump_open(self, family: int) -> bytes:
        return b""

    def _load_open(self, family: int, count: int, data: bytes) -> None:
        pass

    def _row_grew(self, family: int) -> None:
        pass

    def _check_horizon(self, family: int) -> None:
        if self._horizon is not None and self.tests(family) >= self._horizon:
            raise past_horizon(self._horizon, "tests")

    def _expect_features(self, families: list[int], count: int) -> None:
        """The first features in a family fix their number, and so the size of its learner."""
        new = []
        for family in families:
            known = self._feature_counts.get(family) or self._rows.get(family, FEATURES)
            if not known:
                new.append(family)
            elif known != count:
                message = f"This family's tests have {known} features, and this one has {count}."
                raise Untestable("invalid_value", f"{message} Send null for one that is missing.")
        if count > MAX_FEATURES:
            raise Untestable("over_limit", f"A test may have {MAX_FEATURES:,} features at most.")
        for family in new:
            self._rows.extend(family, self._rule.learner_state(count))
            self._feature_counts[family] = count

    def _run(
        self, steps: Ints, families: Ints, *details: Ints | Floats, all_ones: bool = False
    ) -> Outcomes:
        """Run the kernel, growing rows as it asks. With `all_ones`, it skips writing weights."""
        count, rows, weighted = len(steps), self._rows, self._entry.weighted
        thresholds, discoveries, wealth = np.empty(count), np.empty(count, bool), np.empty(count)
        weights = np.empty(count) if weighted and not all_ones else _NOTHING
        done, longest = 0, -1
        while True:
            if rows.longest > longest:  # a longer row makes plain Python slower, so choose again
                longest = rows.longest
                events = count - done
                if not self._runner.compiled:  # an event with no steps costs a sixteenth as much
                    events = int(np.count_nonzero(steps[done:])) + events // 16
                run = self._runner.choose(events, longest)
            done = run(
                self._rule, rows.heap, rows.spans, self._records, self._kept, self._scratch,
                self._width, steps, families, *details,
                thresholds, discoveries, wealth, weights, done,
            )  # fmt: skip
            if done == count:
                break
            family = int(families[done])
            grown = len(rows[family]) - len(self._initial_row)
            rows.extend(family, np.zeros(max(grown, 4 * account.SPARE)))
            self._row_grew(family)
        if not self._entry.has_wealth:
            wealth[:] = math.nan
        if weighted and all_ones:
            weights = _repeat(1.0, count)
            weights.flags.writeable = False
        return Outcomes(thresholds, discoveries, wealth, weights if weighted else None)


def _repeat(value: float, count: int) -> Any:
    """Like `np.broadcast_to`, which is several times slower."""
    one = np.array([value], np.int64 if isinstance(value, int) else np.float64)
    return np.ndarray((count,), one.dtype, one, strides=(0,))
