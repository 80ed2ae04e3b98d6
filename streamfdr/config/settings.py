"""The settings, once they have been checked. Durations are in milliseconds."""

from typing import Any, Literal

from msgspec import Struct, field


class FamilyField(Struct, frozen=True):
    field: str


class Fields(Struct, frozen=True):
    """Where an event keeps each of its fields. A dot goes into an object."""

    type: str = "type"
    id: tuple[str, ...] = ("id",)  # several are joined into one id
    p_value: str = "p_value"
    e_value: str = "e_value"
    weight: str = "weight"
    features: str | tuple[str, ...] = "features"  # one list, or a field for each feature
    batch: str = "batch"
    lag: str = "lag"
    deadline: str = "deadline"
    time: str | None = None  # None: the record's timestamp


class DecisionSettings(Struct, frozen=True, kw_only=True):
    """All that can change a decision. It is saved with the state, and fixed within an epoch."""

    procedure: str
    alpha: float = 0.05
    params: dict[str, Any] = field(default_factory=dict)  # complete, as `Procedure.params`
    family: Literal["topic", "key"] | FamilyField = "topic"
    fields: Fields = Fields()
    shards: int | None = None  # None: the partition count when the epoch began
    dedup_window: int = 100_000
    accept_bounds: bool = False
    expire_after: int | None = None
    max_wait: int | None = None
    forget_after: int | None = None


class Limits(Struct, frozen=True):
    """Bounds on a partition's state. Reaching one holds the partition, and changes no decision."""

    open_tests: int = 100_000  # in one family
    batched_tests: int = 1_000_000  # in all open batches
    families: int = 1_000_000


class Policy(Struct, frozen=True, kw_only=True):
    name: str
    input: str
    output: str
    dead_letter: str
    start: Literal["earliest", "latest"] = "earliest"
    emit: Literal["all", "discoveries"] = "all"
    passthrough: tuple[str, ...] = ()
    ticks: bool = False
    limits: Limits = Limits()
    epoch: int = 1
    rules: DecisionSettings

    def consumer_group(self, prefix: str) -> str:
        """`prefix` is the setting `group`."""
        return f"{prefix}.{self.name}"


class Settings(Struct, frozen=True, kw_only=True):
    policies: dict[str, Policy]
    kafka: dict[str, str] = field(default_factory=dict)  # librdkafka properties
    redis: str | None = None
    group: str = "streamfdr"
    http: tuple[str, int] = ("127.0.0.1", 9464)
    save_interval: int = 1000

    def __repr__(self) -> str:
        """Leave out `kafka` and `redis`, which may hold passwords."""
        return f"Settings(group={self.group!r}, policies={list(self.policies)!r})"
