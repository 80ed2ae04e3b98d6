"""The modes: the ways in which tests reach a rule, and when it learns their results.

Code that depends on the mode asks for a property here. Where only one mode is meant, it
compares with `is`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Mode:
    """What a rule's mode means for its events, its settings and where it can run."""

    name: str
    event_types: tuple[str, ...] = ("test", "tick")
    # By event type, the fields that it must have besides its value and its family.
    required_fields: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Whether several partitions can share one family's guarantee.
    spans_partitions: bool = False
    # False if it decides only at the end of a stream, which a worker never reaches.
    runs_in_worker: bool = True
    # Whether each test is decided as it arrives, and not together with its batch or stream.
    one_at_a_time: bool = True
    # Whether a worker can have tests that wait for their answers. A mini-batch's do not wait.
    has_waiting_tests: bool = False

    def __repr__(self) -> str:
        return self.name.upper()

    @property
    def has_starts(self) -> bool:
        """Whether tests may overlap in time, with a `start` and later a `result`."""
        return "start" in self.event_types

    @property
    def has_batches(self) -> bool:
        """Whether tests come in named batches, which `close_batch` ends."""
        return "batch" in self.required_fields.get("close_batch", ())


_WITH_CLOSE = ("test", "tick", "close_batch")

# Each result is learnt before the next test.
SEQUENTIAL = Mode("sequential", spans_partitions=True)

# Tests overlap in time. A test gets its threshold at its start, and its result comes later.
ASYNC = Mode(
    "async",
    event_types=("test", "tick", "start", "result", "cancel"),
    required_fields={"start": ("id",), "result": ("id",), "cancel": ("id",)},
    spans_partitions=True,
    has_waiting_tests=True,
)

# Tests may overlap, name a batch and declare a lag. A result is used only after all three.
MIXED = Mode(
    "mixed",
    event_types=(*ASYNC.event_types, "close_batch"),
    required_fields={**ASYNC.required_fields, "close_batch": ("batch",)},
    spans_partitions=True,
    has_waiting_tests=True,
)

# A result is learnt just before the first test that does not depend on it.
LAG = Mode("lag")

# A test is decided at once, but its result is learnt only when its batch closes.
MINIBATCH = Mode(
    "minibatch",
    event_types=_WITH_CLOSE,
    required_fields={"close_batch": ("batch",)},
)

# A batch's tests are decided together when it closes.
BATCH = Mode(
    "batch",
    event_types=_WITH_CLOSE,
    required_fields={"test": ("batch",), "close_batch": ("batch",)},
    one_at_a_time=False,
    has_waiting_tests=True,
)

# The whole stream is one batch.
OFFLINE = Mode("offline", event_types=_WITH_CLOSE, runs_in_worker=False, one_at_a_time=False)

# A decision may be revised until the test's deadline, so the rule needs the whole stream.
DEADLINE = Mode("deadline", event_types=_WITH_CLOSE, runs_in_worker=False, one_at_a_time=False)
