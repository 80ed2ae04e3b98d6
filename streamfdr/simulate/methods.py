"""The methods that a study compares, and how a stream is fed to a rule of each mode."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from streamfdr.procedures import catalog, modes
from streamfdr.procedures.entry import past_horizon
from streamfdr.procedures.interface import Bools, Floats, Ints
from streamfdr.simulate.streams import Stream

Decide = Callable[[Stream], Bools]
# Always-valid tests run in rounds. With 30 looks each, up to 10 tests are then open.
STARTS_PER_ROUND, LOOKS_PER_ROUND = 5, 15


@dataclass(frozen=True)
class Method:
    """A rule with its parameters and the way that it is run: one row of a study's results."""

    label: str
    procedure: str | None  # None for uncorrected testing
    params: Mapping[str, Any] = field(default_factory=dict)
    batch: int | None = None  # None: the stream is one batch, or in the mixed mode has none
    partitions: int = 1  # test j goes to partition j mod this
    shares_guarantee: bool = True  # else each partition runs a whole procedure
    alpha_share: float = 1.0
    view: Callable[[Stream], Stream] | None = None  # alters the features or weights given to it
    as_lags: bool = False  # in the mixed mode, whether lags declare the batches, in place of names

    def prepare(self, alpha: float) -> Decide:
        if self.procedure is None:
            return lambda stream: stream.p <= alpha
        procedure = catalog.build(self.procedure, alpha * self.alpha_share, self.params)
        return _Feeder(self, procedure).decide


UNCORRECTED = Method("uncorrected", None)


def named(*names: str, **settings: Any) -> tuple[Method, ...]:
    return tuple(Method(name, name, **settings) for name in names)


def with_params(
    name: str, *, batch: int | None = None, partitions: int = 1, **params: Any
) -> Method:
    """Its label is what `-p` would take."""
    pairs = ",".join(f"{key}={str(value).lower()}" for key, value in params.items())
    return Method(f"{name}:{pairs}", name, params, batch, partitions)


def bh_on_each_batch(size: int) -> Method:
    return Method(f"bh on each batch of {size:,}", "bh", batch=size)


class _Feeder:
    """Feeds streams to a rule. Trials share one `Accounts`, and each opens new families in it."""

    def __init__(self, method: Method, procedure: catalog.Procedure) -> None:
        self._method = method
        self._procedure = procedure
        self._accounts: Any = procedure.accounts(
            method.partitions if method.shares_guarantee else 1
        )

    def decide(self, stream: Stream) -> Bools:
        method, mode = self._method, self._procedure.mode
        if method.view:
            stream = method.view(stream)
        values = stream.p if self._procedure.value_field == "p_value" else stream.e
        assert values is not None
        if not len(values):
            return np.zeros(0, bool)
        horizon = self._procedure.horizon
        if horizon and mode is not modes.BATCH and len(values) > horizon * method.partitions:
            raise past_horizon(horizon, "tests")
        families = [self._accounts.open() for _ in range(method.partitions)]
        if mode is modes.SEQUENTIAL or mode.has_starts:
            each = np.tile(families, math.ceil(len(values) / len(families)))[: len(values)]
            found = self._one_at_a_time(each, values, stream)
        else:
            feed = {
                modes.LAG: self._lags,
                modes.MINIBATCH: self._minibatches,
                modes.DEADLINE: self._deadlines,
            }
            found = feed.get(mode, self._batches)(families[0], values)
        for family in families:
            self._accounts.forget(family)
        return found

    def _one_at_a_time(self, families: Ints, values: Floats, stream: Stream) -> Bools:
        weights = stream.weights if "weight" in self._procedure.reads else None
        mode = self._procedure.mode
        if mode.has_starts and stream.running_p is not None:
            return self._until_crossing(families, stream.running_p)
        if mode.has_starts and stream.delays is not None:
            return self._overlapping(families, values, weights, stream.delays)
        if mode.has_batches and self._method.batch:
            return self._overlapping(families, values, weights, np.zeros(len(values), np.int64))
        found: Bools = self._accounts.test_many(
            families, values, weights, stream.features
        ).discoveries
        return found

    def _overlapping(
        self, families: Ints, values: Floats, weights: Floats | None, delays: Ints
    ) -> Bools:
        """Event j is the start of test j, and event n + j its result."""
        n = len(values)
        starts = np.arange(n)
        order = np.argsort(np.concatenate([2 * starts, 2 * (starts + delays) + 1]), kind="stable")
        family, value = families.tolist(), values.tolist()
        weight = [1.0] * n if weights is None else weights.tolist()
        declares = self._procedure.mode.has_batches and self._method.batch
        start = self._batch_starter() if declares else self._accounts.start
        result, tickets = self._accounts.result, []
        for event in order.tolist():
            if event < n:
                tickets.append(start(family[event], weight[event]))
            else:
                result(family[event - n], tickets[event - n], value[event - n])
        found = np.empty(2 * n, bool)
        found[order] = self._flush()
        return found[n:]

    def _batch_starter(self) -> Callable[[int, float], int]:
        """A `start` that declares each test's batch, and closes it once its last test starts."""
        accounts, size, as_lags = self._accounts, self._method.batch or 1, self._method.as_lags
        members: Counter[int] = Counter()  # of the open batch, by family
        numbers = count(1)

        def start(family: int, weight: float) -> int:
            lag, batch = (members[family], None) if as_lags else (0, "open")
            ticket: int = accounts.start(family, weight, lag, batch)
            members[family] += 1
            if next(numbers) % size == 0:
                for member in members:
                    accounts.close_batch(member, "open")
                members.clear()
            return ticket

        return start

    def _until_crossing(self, families: Ints, running_p: Floats) -> Bools:
        """Send each test's p-value at the first look that reaches its threshold, or at the last."""
        n, looks = running_p.shape
        accounts, family, found = self._accounts, families.tolist(), np.zeros(n, bool)
        due: defaultdict[int, list[tuple[int, int, int]]] = defaultdict(list)
        for now, first in enumerate(range(0, n + looks * STARTS_PER_ROUND, STARTS_PER_ROUND)):
            ending, starting = due.pop(now, []), range(n)[first : first + STARTS_PER_ROUND]
            for test, ticket, look in ending:
                accounts.result(family[test], ticket, running_p[test, look])
            tickets = [accounts.start(family[test]) for test in starting]
            outcomes = accounts.flush()
            found[[test for test, _, _ in ending]] = outcomes.discoveries[: len(ending)]
            stops = running_p[starting] <= outcomes.thresholds[len(ending) :, None]
            stops[:, -1] = True
            for test, ticket, look in zip(starting, tickets, stops.argmax(axis=1), strict=True):
                due[now + 1 + look // LOOKS_PER_ROUND].append((test, ticket, look))
        return found

    def _lags(self, family: int, values: Floats) -> Bools:
        for batch in self._split(values):
            for lag, value in enumerate(batch.tolist()):
                self._accounts.test(family, value, lag=lag)
        return self._flush()

    def _minibatches(self, family: int, values: Floats) -> Bools:
        for batch in self._split(values):
            for value in batch.tolist():
                self._accounts.test(family, value, batch="open")
            self._accounts.close_batch(family, "open")
        return self._flush()

    def _batches(self, family: int, values: Floats) -> Bools:
        outcomes = (self._accounts.test_batch(family, batch) for batch in self._split(values))
        return np.concatenate([outcome.discoveries for outcome in outcomes])

    def _deadlines(self, family: int, values: Floats) -> Bools:
        """A test's deadline is the last test of its batch."""
        size = self._method.batch or len(values)
        deadlines = (np.arange(len(values)) // size + 1) * size
        found: Bools = self._accounts.test_batch(family, values, deadlines).discoveries
        return found

    def _split(self, values: Floats) -> Iterator[Floats]:
        size = self._method.batch or len(values)
        return (values[start : start + size] for start in range(0, len(values), size))

    def _flush(self) -> Bools:
        found: Bools = self._accounts.flush().discoveries
        return found
