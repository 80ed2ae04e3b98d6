"""The public formats: the types of event, the fields of an answer, and the limits on both."""

import base64
from typing import Any, Literal

from msgspec import Struct

MAX_DEPTH = 64
MAX_NAME_BYTES = 1024  # an id, a family or a batch
MAX_RECORD_BYTES = 1 << 20
MAX_NOTE = 4096  # characters
MAX_FEATURES = 1024
MAX_COUNT = 1 << 53  # a lag or a deadline
MAX_BUNDLE_TESTS = 100_000
MAX_REPEATED_BYTES = 32 << 20  # a bundle's tests, times the bytes that they share
MAX_OUTPUT_BYTES = 900_000  # with key and headers; default clients and brokers take this much

EVENT_TYPES = ("test", "start", "result", "cancel", "close_batch", "tick", "look", "retract")
BUNDLE, BUNDLED_ANSWERS = "tests", "decisions"  # the types of the records that hold columns
TICK_HEADER = ("streamfdr.type", b"tick")  # under Avro and Protobuf, on a record with no value
SCHEMA_ID_HEADER = "__value_schema_id"  # Confluent's

REASONS = (
    "malformed",
    "missing_value",
    "invalid_value",
    "over_limit",
    "unsupported_type",
    "conflicting_id",
    "unknown_id",
    "missing_family",
    "closed_batch",
    "past_horizon",
    "sample_ratio",
    "unknown_schema",
    "unknown_family",
)

AnswerType = Literal[
    "decision", "threshold", "cancelled", "expired", "progress", "update", "retracted"
]
WIN, HARM = "win", "harm"  # the verdicts
# The `reason` of an answer to a look, besides `lag`.
STOPPED_EARLY = "stopped_early"  # a `final` look before the plan, and no discovery
OLD_LOOK = "old_look"  # it is older than an earlier look, so it is not the test's latest
DESIGN_DIFFERS = "design_differs"  # it names another design, and was tested by the first
SAMPLE_RATIO = "sample_ratio"  # the arms' sizes cancel a test, or leave an update with no effect
TURNED = "turned"  # an update whose effect has the other sign than the test's discovery had
Id = str | int
Headers = list[tuple[str, bytes | None]]

BINARY_PREFIX = "base64:"


class Answer(Struct, kw_only=True, gc=False):
    """A record of the output topic, as its readers see it."""

    type: str  # an `AnswerType`, or one that a later release adds
    id: Id | None = None
    policy: str
    family: str
    epoch: int
    p_value: float | None = None
    e_value: float | None = None
    threshold: float
    discovery: bool = False
    wealth: float | None = None
    procedure: str
    guarantee: str
    partition: int
    offset: int
    batch: Id | None = None
    batch_level: float | None = None
    weight: float | None = None
    data: dict[str, Any] | None = None
    effect: float | None = None  # the treatment's mean minus the control's
    low: float | None = None
    high: float | None = None
    reason: str | None = None  # why a test was cancelled or is no discovery, or a look's flaw
    verdict: str | None = None  # of a discovery with an effect: `win` or `harm`
    n: int | None = None  # units, in both arms
    baseline: float | None = None  # the control's mean
    confidence: float | None = None  # the level of the interval from `low` to `high`
    time: int | None = None  # the event's own, in milliseconds, under `fields.time`
    note: str | None = None  # of a retraction
    index: int | None = None  # the test's place in its bundle, from 0

    def is_written(self, emit: str) -> bool:
        """Whether a policy with this `emit` writes it to the output."""
        return emit == "all" or self.discovery or self.type == "retracted"


class BundledDecisions(Struct, kw_only=True):
    """A record of the output topic that answers tests of one bundle. Each list is a column."""

    type: Literal["decisions"]
    policy: str
    epoch: int
    procedure: str
    guarantee: str
    partition: int
    offset: int
    index: list[int]
    id: list[Id | None]
    family: list[str]
    p_value: list[float] | None = None
    e_value: list[float] | None = None
    threshold: list[float]
    discovery: list[bool]
    wealth: list[float | None]
    batch: list[Id | None] | None = None
    batch_level: list[float] | None = None
    weight: list[float] | None = None
    data: list[dict[str, Any]] | None = None
    effect: list[float | None] | None = None
    low: list[float | None] | None = None
    high: list[float | None] | None = None
    reason: list[str | None] | None = None
    verdict: list[str | None] | None = None
    n: list[int | None] | None = None
    baseline: list[float | None] | None = None
    confidence: list[float | None] | None = None
    time: list[int | None] | None = None


def family_name(raw: bytes) -> str:
    """A key's or a field's bytes as text. Distinct bytes give distinct names, with no NUL."""
    try:
        text = raw.decode()
        if "\0" not in text and not text.startswith(BINARY_PREFIX):
            return text
    except UnicodeDecodeError:
        pass
    return BINARY_PREFIX + base64.b64encode(raw).decode()


def joined_id(parts: tuple[Id, ...]) -> str:
    """One id from several fields. Escapes keep ("a/b", "c") apart from ("a", "b/c")."""
    return "/".join([str(part).replace("\\", "\\\\").replace("/", "\\/") for part in parts])
