"""Every setting, with its type and default. Durations are in milliseconds.

To add a setting, add a typed line here: `load` reads it by its type. If it has a rule that the
type cannot express, add that to `checks`. `DecisionSettings`, `Fields` and `FamilyField` are
stored with the state, so never rename or reorder their fields.
"""

from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct, field

from streamfdr.evidence.arms import SINCE_VERSION_3

MAX_INT32 = 2**31 - 1
NO_FIELD = "none"  # turns a field off, as in --field weight=none
MAX_EXACT = 2**53  # the largest whole number that every JSON reader keeps exactly

# Those of W3C, Zipkin, Jaeger, Datadog and X-Ray. `baggage` is left out: it holds users' data.
TRACING_HEADERS = (
    *("traceparent", "tracestate", "b3", "X-B3-*", "x-b3-*"),
    *("uber-trace-id", "x-datadog-*", "X-Amzn-Trace-Id"),
)


class Valid(NamedTuple):
    """What a config may give for a setting: in words for errors, and as msgspec constraints.

    msgspec ignores this wrapper, so the constraints apply to configs and not to stored state.
    """

    description: str
    constraints: Meta = Meta()


def whole_number(least: int, most: int = MAX_EXACT) -> Valid:
    upper = "up" if most == MAX_EXACT else f"to {most}"
    return Valid(f"a whole number from {least} {upper}", Meta(ge=least, le=most))


DURATION = Valid(
    "a duration above zero with a unit (ms, s, m, h, d or w), such as 30s", Meta(ge=1, le=MAX_EXACT)
)
TOPIC = Valid(
    "a topic's name: at most 249 of the characters A-Z a-z 0-9 . _ -",
    Meta(pattern=r"^(?!\.\.?$)[A-Za-z0-9._-]{1,249}$"),
)
FIELD_NAMES = Valid("the name of a field, or a list of them")
CARRY_FROM = Valid("the number of the running epoch, or `none`", Meta(ge=1, le=MAX_INT32))
CARRY_NOTHING = 0  # `carry_from: none`. Epochs count from 1, so this names none and is false

Count = Annotated[int, whole_number(1)]
Duration = Annotated[int, DURATION]
Topic = Annotated[str, TOPIC]
Name = Annotated[str, Valid("printable text of at most 249 characters", Meta(max_length=249))]
FieldName = Annotated[str, Valid("the name of one field")]
Share = Annotated[float, Valid("a number above 0 and at most 1, such as 0.25", Meta(gt=0, le=1))]
OTHER_FAMILIES = "*"  # in `shares`


class FamilyField(Struct, frozen=True):
    """The setting `family: {field: NAME}`: each value of that field is a family."""

    field: FieldName


Family = Annotated[
    Literal["topic", "key"] | FamilyField, Valid("`topic`, `key` or `{field: NAME}`")
]


class ArmFields(Struct, frozen=True):
    """The fields that hold one arm's totals. None is the default name, such as `control.n`."""

    n: FieldName | None = None
    successes: FieldName | None = None
    mean: FieldName | None = None
    variance: FieldName | None = None


class Fields(Struct, frozen=True):
    """The names under which events carry their fields. `a.b` is the field `b` of the object `a`."""

    type: FieldName = "type"
    id: Annotated[tuple[str, ...], FIELD_NAMES] = ("id",)  # several are joined into one id
    p_value: FieldName = "p_value"
    e_value: FieldName = "e_value"
    weight: FieldName = "weight"
    # One field that holds a list, or a field for each feature.
    features: Annotated[str | tuple[str, ...], FIELD_NAMES] = "features"
    batch: FieldName = "batch"
    lag: FieldName = "lag"
    deadline: FieldName = "deadline"
    time: FieldName | None = None  # None: the record's timestamp
    control: ArmFields = ArmFields()
    treatment: ArmFields = ArmFields()
    planned: FieldName = "planned"
    share: FieldName = "share"
    side: FieldName = "side"
    final: FieldName = "final"
    # In a table with one row a test, its columns of times. Each row becomes two events.
    start: FieldName | None = None
    end: FieldName | None = None
    # By a field's name, the name that it is looked for under if an event does not have it.
    old_names: dict[str, FieldName] = field(default_factory=dict)
    ends: FieldName = "ends"
    better: FieldName = "better"
    estimate: FieldName = "estimate"
    standard_error: FieldName = "standard_error"
    n: FieldName = "n"
    note: FieldName = "note"

    def of_arms(self) -> dict[str, str]:
        """The path of each field that `evidence: arms` reads, by its default path."""
        paths = {
            f"{arm}.{total}": getattr(getattr(self, arm), total) or f"{arm}.{total}"
            for arm in ("control", "treatment")
            for total in ArmFields.__struct_fields__
        }
        paths |= {name: getattr(self, name) for name in ("planned", "share", "side", "final")}
        # A config may use one of the later default names for something else.
        taken: set[str | None] = {*paths.values(), *self.old_names.values(), *self.id}
        taken |= {self.type, self.weight, self.batch, self.lag, self.time, self.start, self.end}
        later = ((name, getattr(self, name)) for name in SINCE_VERSION_3)
        return paths | {name: path for name, path in later if path != name or name not in taken}


class Skip(Struct, frozen=True):
    """Records that hold no event, and are passed over as tombstones are. Any one match will do."""

    without: Annotated[tuple[str, ...], FIELD_NAMES] = ()  # fields that are absent, null or empty
    when: dict[str, tuple[str, ...]] = field(default_factory=dict)  # fields, and their values


class DecisionSettings(Struct, frozen=True, kw_only=True):
    """The settings that can change a decision: saved with the state, and fixed within an epoch."""

    procedure: Annotated[str, Valid("a rule's name, as `streamfdr procedures` lists them")]
    alpha: Annotated[float, Valid("a number such as 0.05, with a decimal point")] = 0.05
    params: dict[str, Any] = field(default_factory=dict)  # with defaults, as `Procedure.params`
    family: Family = "topic"
    fields: Fields = Fields()
    # None: the partition count when the epoch began.
    shards: Annotated[int, whole_number(1, MAX_INT32)] | None = None
    dedup_window: Annotated[int, whole_number(0)] = 100_000
    accept_bounds: bool = False
    expire_after: Duration | None = None
    max_wait: Duration | None = None
    forget_after: Duration | None = None
    # What events hold: p-values or e-values, or the totals of an experiment's two arms.
    evidence: Literal["values", "arms"] = "values"
    side: Literal["both", "high", "low"] = "both"  # with arms, which effects can be discovered
    format: Literal["json", "avro", "protobuf"] = "json"
    skip: Skip | None = None
    # By family, its share of one opening wealth, which puts all families under one guarantee.
    shares: dict[str, Share] | None = None
    better: Literal["high", "low"] = "high"  # with arms, the direction that is a win


class Limits(Struct, frozen=True):
    """Bounds on a partition's state. Reaching one holds the partition, and changes no decision."""

    open_tests: Count = 100_000  # in one family
    batched_tests: Count = 1_000_000  # in all open batches
    families: Count = 1_000_000


Offset = Annotated[int, whole_number(0)]
SCHEMA_ID = Valid(
    "a schema's id or GUID, as the hold's message gives it",
    Meta(pattern=r"^(0|[1-9][0-9]{0,9}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})$"),
)


class RejectedRecords(Struct, frozen=True):
    """Records that are dead letters whatever the registry says."""

    partition: Annotated[int, whole_number(0, MAX_INT32)]
    offset: Offset
    last_offset: Offset | None = None
    schema_id: Annotated[str, SCHEMA_ID] | None = None  # None: any

    @property
    def last(self) -> int:
        return self.offset if self.last_offset is None else self.last_offset


class Policy(Struct, frozen=True, kw_only=True):
    """One input topic, the rule that decides its tests, and the topics that get the results.

    In a config, the settings of `rules` are written directly in the policy's block.
    """

    name: Name
    input: Topic
    output: Topic
    dead_letter: Topic  # in a config, <input>.dead by default
    start: Literal["earliest", "latest"] = "earliest"
    emit: Literal["all", "discoveries"] = "all"
    passthrough: Annotated[tuple[str, ...], FIELD_NAMES] = ()
    output_format: Literal["json", "avro"] = "json"
    # Patterns for the names of the headers that answers copy from their records.
    copy_headers: Annotated[
        tuple[str, ...], Valid("a list of headers' names, in which `*` stands for any text")
    ] = TRACING_HEADERS
    rejected_records: tuple[RejectedRecords, ...] = ()
    ticks: bool = False
    limits: Limits = Limits()
    epoch: Annotated[int, whole_number(1, MAX_INT32)] = 1
    # The epoch whose open tests, ids and, where that is sound, wealth this one takes over.
    # CARRY_NOTHING ends the open tests. With None, an epoch begins only if no test is open.
    carry_from: Annotated[int, CARRY_FROM] | None = None
    # Shows that a `carry_from: none` is meant for this epoch's tests, and is no leftover.
    cancel_epoch: Annotated[int, whole_number(1, MAX_INT32)] | None = None
    rules: DecisionSettings

    def consumer_group(self, prefix: str) -> str:
        """`prefix` is the setting `group`."""
        return f"{prefix}.{self.name}"


class SchemaRegistry(Struct, frozen=True, kw_only=True):
    """A registry with Confluent's REST API. The files are PEM."""

    url: str
    username: str | None = None
    password: str | None = None
    token: str | None = None
    oauth_url: str | None = None  # where `client_id` and `client_secret` get a token
    client_id: str | None = None
    client_secret: str | None = None
    scope: str | None = None
    logical_cluster: str | None = None  # these two are Confluent Cloud's
    identity_pool: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password: str | None = None

    @property
    def urls(self) -> list[str]:
        return [url.strip().rstrip("/") for url in self.url.split(",")]

    def __repr__(self) -> str:
        """Leave out the secrets."""
        return f"SchemaRegistry(url={self.url!r})"


class Settings(Struct, frozen=True, kw_only=True):
    """A whole config: the policies, and the servers that they share."""

    policies: dict[str, Policy]
    kafka: dict[str, str] = field(default_factory=dict)  # librdkafka properties
    redis: str | None = None
    schema_registry: SchemaRegistry | None = None
    group: Name = "streamfdr"
    http: tuple[str, int] = ("127.0.0.1", 9464)
    save_interval: Duration = 1000

    def __repr__(self) -> str:
        """Leave out `kafka` and `redis`, which may hold passwords."""
        return f"Settings(group={self.group!r}, policies={list(self.policies)!r})"
