"""What the engine and the library see of a rule. Importing this does not import numba.

A `Procedure` is a rule with its parameters checked. Its `Accounts` keeps the accounts of many
families, so that one compiled loop can decide a chunk in which they are interleaved.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# When a rule learns a result. `offline` and `deadline` rules decide only at the end of a stream.
Timing = Literal["sequential", "async", "lag", "minibatch", "batch", "offline", "deadline"]

# Raised by any release that decides some record differently.
RULES_VERSION = 1


class Outcomes(NamedTuple):
    """One entry for each event, in order."""

    thresholds: Floats  # for a result or a cancel, the threshold reserved at its start
    discoveries: Bools
    wealth: Floats  # the family's after the event; NaN where the rule has none
    weights: Floats | None  # None unless the procedure is `weighted`


class BatchOutcome(NamedTuple):
    thresholds: Floats  # one for each test, which is a discovery exactly if p <= its threshold
    discoveries: Bools
    level: float  # NaN for `deadline` rules
    wealth: float  # NaN where the rule has none


class FamilyStatus(NamedTuple):
    """One entry for each family asked about. NaN where the rule has no such figure."""

    wealth: Floats
    next_threshold: Floats  # for a plain test of weight 1, or a next batch's level
    fdp_estimate: Floats


class Accounts(Protocol):
    """The accounts of one partition's families, each known by a small integer.

    No result depends on that integer, on other families, or on how events were grouped into
    calls. Values are already in range. A method that the procedure's `timing` does not call
    for may be absent.

    `test`, `start`, `result`, `cancel` and `close_batch` queue an event, and `flush` decides
    the queue. They raise `Untestable` at once, having changed nothing, for an event that the
    rule cannot take: past its horizon, a lag that grew too fast, features of another length.
    `open` may be called at any time; every other method needs an empty queue.
    """

    def open(self) -> int:
        """Add a family with fresh wealth."""

    def forget(self, family: int) -> None:
        """Drop a family. Its number may be used again."""

    def test_many(
        self,
        families: Ints,
        values: Floats,
        weights: Floats | None = None,
        features: Floats | None = None,
    ) -> Outcomes:
        """Decide plain tests at once, with a row of `features` for each; NaN is missing.

        The caller sees to the horizon. Features of another length raise `Untestable`.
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

    def start(self, family: int, weight: float = 1.0) -> int:
        """Queue a start, and return its ticket, which outlives a `dump` and a `load`."""

    def result(self, family: int, ticket: int, value: float) -> None: ...

    def cancel(self, family: int, ticket: int) -> None: ...

    def close_batch(self, family: int, batch: str) -> None:
        """Queue the end of a mini-batch. Alone among events, it gets no entry from `flush`."""

    def flush(self) -> Outcomes: ...

    def test_batch(
        self, family: int, values: Floats, deadlines: Ints | None = None
    ) -> BatchOutcome:
        """Decide a batch that is not empty; for a `deadline` rule, the whole stream."""

    def status(self, families: Ints) -> FamilyStatus: ...

    def dump(self, families: Iterable[int]) -> Iterator[bytes]:
        """Each family's state: little-endian, and the same bytes for the same history."""

    def load(self, data: bytes) -> int:
        """Add a family from `dump`, or raise `StateError`."""

    def model(self, family: int) -> dict[str, Any]:
        """The family's learner, as the parameter `model` takes it. Only if it reads features."""

    def explain(
        self, family: int, weight: float = 1.0, features: Sequence[float | None] | None = None
    ) -> list[str]:
        """Sentences that tell a person how the family's next threshold comes about.

        Only a `weighted` procedure's book takes the test's weight or features.
        """


class Procedure(Protocol):
    """A rule with its parameters checked and its defaults filled in."""

    @property
    def name(self) -> str:
        """Never an alias."""

    @property
    def alpha(self) -> float: ...

    @property
    def params(self) -> Mapping[str, Any]:
        """Plain JSON, with files read in. Building from these gives this procedure again."""

    @property
    def constants(self) -> str:
        """A digest of the fitted constants that its thresholds depend on."""

    @property
    def guarantee(self) -> str: ...

    @property
    def timing(self) -> Timing: ...

    @property
    def value_field(self) -> Literal["p_value", "e_value"]: ...

    @property
    def reads(self) -> frozenset[str]:
        """Which of `weight`, `features`, `lag`, `batch` and `deadline` it takes from an event."""

    @property
    def weighted(self) -> bool:
        """Whether its outcomes carry weights."""

    @property
    def horizon(self) -> int | None:
        """The number of tests, or batches, that a family may have."""

    @property
    def async_twin(self) -> str | None:
        """The rule to use for `start` and `result`, if there is one."""

    def accounts(self, shards: int = 1) -> Accounts:
        """Empty accounts for one of `shards` partitions that share each family's guarantee."""
