"""The seal: the metadata that is committed with an input offset.

It is written in the same transaction as the answers, so it always agrees with the output topic.
A recovered state is trusted only if it matches the seal.
"""

import hashlib
import json
from typing import NamedTuple

import msgspec

from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import DecisionSettings
from streamfdr.errors import NewerFormat
from streamfdr.procedures.contextual.weighted import unstored_params
from streamfdr.procedures.interface import RULES_VERSION

FORMAT = 3
_LONGEST_VALUE = 48
_HASH_LENGTH = 25
# There is no room to show more of these fields' names than a hash takes.
_SHORT = ("ends", "better", "estimate", "standard_error", "n", "note")
# A seal escapes a value a second time, which can double its length, and a broker takes 4,096
# bytes. So a field's name is hashed if it has an escape, except in these: stored seals show them.
_ALWAYS_SHOWN = (
    "type",
    "id",
    "p_value",
    "e_value",
    "weight",
    "features",
    "batch",
    "lag",
    "deadline",
    "time",
)
NO_TOPIC_ID = "AAAAAAAAAAAAAAAAAAAAAA"  # zero, from a broker that has no ids (before Kafka 2.8)

Fingerprint = dict[str, str]


class Rejected(NamedTuple):
    """Offsets at which records were dead letters by `rejected_records`."""

    first: int
    last: int
    schema_id: str | None  # None: any


class Switches(NamedTuple):
    """The offsets of the first records that earlier versions of the rules did not decide."""

    second: int
    third: int


class Carried(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What an epoch took over from the one before, under `carry_from`."""

    epoch: int
    wealth: bool  # or else only the open tests and the ids
    empty: bool = False  # the partition had not run before, and had nothing to carry
    # That epoch's last seal, and its settings that the fingerprint hashes, if there is room.
    last: "Seal | None" = None
    long_values: dict[str, str] = {}

    def in_short(self) -> "Carried":
        """The part on which all of an epoch's partitions must agree."""
        return Carried(epoch=self.epoch, wealth=self.wealth)


class Seal(msgspec.Struct, frozen=True, kw_only=True):
    """How far a partition has been decided, with what results, and under which settings."""

    format: int = msgspec.field(default=FORMAT, name="streamfdr")
    offset: int  # the next record to read
    digest: int = 0  # of the answers from `first` to `offset`
    open: int = 0  # tests started or batched, and not yet decided
    version_2_from: int | None = None  # earlier records had version 1 of the rules; None: all
    version_3_from: int | None = None  # likewise, version 1 or 2
    rejected: tuple[Rejected, ...] | msgspec.UnsetType = msgspec.UNSET

    # The rest is fixed when the epoch begins.
    epoch: int
    first: int
    topic_id: str
    shards: int
    partitions: int
    original_partitions: int  # when the policy was new: `start: latest` is only for these
    rules_version: int = RULES_VERSION
    fingerprint: Fingerprint
    carried: Carried | msgspec.UnsetType = msgspec.UNSET
    carried_none: bool | msgspec.UnsetType = msgspec.UNSET  # it began under `carry_from: none`

    def __post_init__(self) -> None:
        procedure = self.fingerprint.get("procedure", "").strip('"')
        for name, value in unstored_params(procedure).items():
            self.fingerprint.setdefault(f"params.{name}", json.dumps(value))

    @property
    def wealth_from(self) -> int | None:
        """The epoch whose wealth and guarantee this one goes on with, if any."""
        return self.carried.epoch if self.carried and self.carried.wealth else None

    @property
    def begins_empty(self) -> bool:
        """Whether the state at `first` is a new partition's."""
        return not self.carried or self.carried.empty

    @property
    def switches(self) -> Switches:
        starts = self.version_2_from, self.version_3_from
        return Switches(*(self.offset if start is None else start for start in starts))

    def is_of(self, topic_id: str) -> bool:
        """Whether it may have been made on this topic. A broker's upgrade can reveal an id."""
        return self.topic_id == topic_id or NO_TOPIC_ID in (self.topic_id, topic_id)

    def same_origin(self, other: "Seal") -> bool:
        """Whether both belong to one epoch: the same first record and the same settings."""
        return self.same_point(
            msgspec.structs.replace(other, offset=self.offset, digest=self.digest, open=self.open)
        )

    def same_point(self, other: "Seal") -> bool:
        """Whether they are equal, but for what may have been dropped from either.

        An upgrade changes the format and the versions, and a long seal drops its oldest epochs.
        """
        return self._essentials() == other._essentials()

    def _essentials(self) -> "Seal":
        carried = self.carried.in_short() if self.carried else msgspec.UNSET
        versions = {"format": FORMAT, "version_2_from": None, "version_3_from": None}
        notes = {"rejected": msgspec.UNSET, "carried_none": msgspec.UNSET}
        return msgspec.structs.replace(self, **versions, **notes, carried=carried)

    def encode(self) -> str:
        return msgspec.json.encode(self).decode("ascii")


class _Versioned(msgspec.Struct):
    streamfdr: int


def require_known_format(text: str | bytes, ours: int, what: str) -> None:
    """Raise `NewerFormat` for a later release's JSON, and `DecodeError` for any other text."""
    found = msgspec.json.decode(text, type=_Versioned).streamfdr
    if found > ours:
        raise NewerFormat(
            f"{what} has format {found}, and this release reads formats up to {ours}. "
            "Run the release that wrote it, or a later one."
        )


def read_seal(offset: int, metadata: str | None) -> Seal | None:
    """The seal of a committed offset. None if there is none, or if the offset was moved by hand."""
    try:
        require_known_format(metadata or "", FORMAT, "The committed offset's seal")
        seal = msgspec.json.decode(metadata or "", type=Seal)
    except msgspec.DecodeError:
        return None
    if seal.rules_version > RULES_VERSION:
        raise NewerFormat(
            f"The epoch began under version {seal.rules_version} of the rules, and this release "
            f"knows versions up to {RULES_VERSION}. Run the release that began it, or a later one."
        )
    return seal if seal.offset == offset else None


def fingerprint(rules: DecisionSettings) -> Fingerprint:
    """Each setting that can change an answer: its value if that is short, and else a hash.

    Settings at their defaults are left out, so that a release can add one. `shards` is left
    out because the seal has a field for it.
    """
    return {name: value_or_hash(name, text) for name, text in setting_values(rules).items()}


def setting_values(rules: DecisionSettings) -> dict[str, str]:
    """The fingerprint's settings, each as JSON and in full."""
    given = msgspec.to_builtins(rules)
    defaults = msgspec.to_builtins(DecisionSettings(procedure=""))
    settings = {"constants": procedure_of(rules).constants}
    for name, value in given.items():
        if name in ("params", "fields"):
            inner = defaults[name]
            settings |= {f"{name}.{k}": v for k, v in value.items() if (k, v) not in inner.items()}
        elif name == "alpha" or (name != "shards" and value != defaults[name]):
            settings[name] = value
    return {
        name: json.dumps(value, sort_keys=True, separators=(",", ":"))
        for name, value in sorted(settings.items())
    }


def value_or_hash(name: str, text: str) -> str:
    group, _, field = name.partition(".")
    doubles = group == "fields" and field not in _ALWAYS_SHOWN and "\\" in text
    longest = _HASH_LENGTH if group == "fields" and field in _SHORT else _LONGEST_VALUE
    if len(text) <= longest and not doubles:
        return text
    return "#" + hashlib.sha256(text.encode()).hexdigest()[:24]


def changed_settings(seal: Seal, rules: DecisionSettings) -> list[str]:
    """In words, each way in which `rules` differ from those that `seal` was made under."""
    old, new = seal.fingerprint, fingerprint(rules)
    names = old.keys() | new.keys()
    if old.get("procedure") != new.get("procedure"):  # two rules' parameters do not compare
        names = {name for name in names if name.partition(".")[0] not in ("params", "constants")}
    changes = [
        f"{name} was {old.get(name, 'the default')} and is now {new.get(name, 'the default')}"
        for name in sorted(names, key=lambda name: (name == "constants", name))
        if old.get(name) != new.get(name)
    ]
    if rules.shards not in (None, seal.shards):
        changes.append(f"shards was {seal.shards} and is now {rules.shards}")
    return changes
