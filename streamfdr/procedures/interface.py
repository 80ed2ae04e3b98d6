"""The interfaces of a rule's accounts, and the results that they return.

Accounts hold the state of many families, so that one compiled loop can decide a run of events
in which families are interleaved. Each mode's accounts implement the protocols that apply to it,
which `isinstance` can check. Importing this module does not import numba.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Raised by any release that decides some record differently.
RULES_VERSION = 3

# The `reason` of a test that got the weight 0, as its lag reaches a result that is already in use.
LATE_LAG = "lag"


class Outcomes(NamedTuple):
    """What a rule decided, with one entry for each event, in order."""

    thresholds: Floats  # for a result or a cancel, the threshold reserved at its start
    discoveries: Bools
    wealth: Floats  # the family's after the event; NaN where the rule has none
    weights: Floats | None  # None unless the procedure is `weighted`


class BatchOutcome(NamedTuple):
    """What a rule decided about one whole batch."""

    thresholds: Floats  # one for each test, which is a discovery exactly if p <= its threshold
    discoveries: Bools
    level: float  # NaN for `deadline` rules
    wealth: float  # NaN where the rule has none


class FamilyStatus(NamedTuple):
    """The current figures of some families. NaN where the rule has no such figure."""

    wealth: Floats
    next_threshold: Floats  # for a plain test of weight 1, or a next batch's level
    fdp_estimate: Floats


class Accounts(Protocol):
    """The state of one partition's families under one rule, in any mode.

    A family is known by a small integer. No result depends on that integer, on other families,
    or on how events were grouped into calls. The caller checks that values are in range.
    """

    def open(self) -> int:
        """Add a family with its initial wealth."""

    def forget(self, family: int) -> None:
        """Drop a family. Its number may be used again."""

    def status(self, families: Ints) -> FamilyStatus: ...

    def dump(self, families: Iterable[int]) -> Iterator[bytes]:
        """Each family's state: little-endian, and the same bytes for the same history."""

    def load(self, data: bytes) -> int:
        """Add a family from `dump`, or raise `StateError`."""

    def load_many(self, dumps: list[bytes]) -> list[int]:
        return [self.load(data) for data in dumps]

    def explain(
        self,
        family: int,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
    ) -> list[str]:
        """Sentences that tell a person how the family's next threshold comes about.

        Only a `weighted` procedure uses the test's weight, features or lag.
        """


@runtime_checkable
class DecidesTests(Accounts, Protocol):
    """Accounts that decide one test at a time: those of every mode that is `one_at_a_time`.

    A method that takes one event queues it, and `flush` decides the queue. If the rule cannot
    take the event (it is past the horizon, its lag grew too fast, or its features have another
    length), the method raises `Untestable` at once and changes nothing. `open` and `tests` may
    be called at any time; every other method needs an empty queue.
    """

    def test(
        self,
        family: int,
        value: float,
        weight: float = 1.0,
        features: Sequence[float | None] | None = None,
        lag: int = 0,
        batch: str | None = None,
    ) -> None:
        """Queue a plain test. What the rule does not read is ignored.

        Under a `minibatch` rule its result is learnt when `batch` closes, or at once if None.
        """

    def flush(self) -> Outcomes:
        """Decide the queued events."""

    def test_many(
        self,
        families: Ints,
        values: Floats,
        weights: Floats | None = None,
        features: Floats | None = None,
        lags: Ints | None = None,
    ) -> Outcomes:
        """Decide plain tests at once, with a row of `features` for each; NaN is missing.

        Only the mixed mode takes `lags`. The caller checks the horizon. Features of another length
        raise `Untestable`.
        """

    def tests(self, family: int) -> int:
        """How many tests the family has started, counting those in the queue."""

    def model(self, family: int) -> dict[str, Any]:
        """The family's learner, as the parameter `model` takes it. Only if it reads features."""


@runtime_checkable
class StartsTests(DecidesTests, Protocol):
    """The accounts of the async and mixed modes, where a test may start before its result."""

    def start(
        self, family: int, weight: float = 1.0, lag: int = 0, batch: str | None = None
    ) -> int:
        """Queue a start, and return its ticket, which stays valid after a `dump` and a `load`."""

    def result(self, family: int, ticket: int, value: float) -> None: ...

    def cancel(self, family: int, ticket: int) -> None: ...

    def slowed_families(self) -> set[int]:
        """The families whose tests have become slow because many deposits wait for an open test.

        A family is returned again only when that number has doubled, or after a `load`.
        """

    def report(self, family: int, ticket: int) -> None:
        """Queue an event that changes nothing. Its outcome has the open test's threshold."""

    def threshold(self, family: int, ticket: int) -> float:
        """An open test's threshold. This may be called at any time, and changes no outcome."""

    def thresholds(self, family: int, ticket: int) -> tuple[float, ...]:
        """Likewise, the threshold for a win and that for a harm."""

    def reports(self, family: int, ticket: int) -> tuple[bytes, bytes]:
        """What `report` would queue for a win and for a harm, for as long as the test is open."""

    def report_many(self, reports: Sequence[bytes]) -> None:
        """Queue some of what `reports` has returned. An empty one is passed over."""


@runtime_checkable
class ClosesBatches(DecidesTests, Protocol):
    """The accounts of the minibatch and mixed modes."""

    def close_batch(self, family: int, batch: str) -> None:
        """Queue the end of a mini-batch. Unlike other events, it gets no entry from `flush`."""


@runtime_checkable
class DecidesBatches(Accounts, Protocol):
    """Accounts that decide many tests together: the batch, offline and deadline modes."""

    def test_batch(
        self, family: int, values: Floats, deadlines: Ints | None = None
    ) -> BatchOutcome:
        """Decide a batch that is not empty; for a `deadline` rule, the whole stream."""
