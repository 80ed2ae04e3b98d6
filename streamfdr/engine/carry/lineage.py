"""The earlier epochs that a seal records, so that a lost state can be computed again.

An epoch that carried begins from the state at the end of the last one. Its seal therefore keeps
that epoch's last seal, which may keep another in turn, for as many epochs as there is room.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
from msgspec import structs

from streamfdr.config.settings import DecisionSettings, Policy
from streamfdr.engine.state.seal import (
    Carried,
    Seal,
    changed_settings,
    setting_values,
    value_or_hash,
)
from streamfdr.errors import ConfigError

# A broker takes 4,096 bytes by default (`offset.metadata.max.bytes`), and a seal can grow by 750.
_LONGEST_SEAL = 3300


def with_carried(seal: Seal, carried: Carried) -> Seal:
    """`seal` with `carried`, less whatever of its oldest epochs does not fit."""
    seal = structs.replace(seal, carried=carried)
    while len(seal.encode()) > _LONGEST_SEAL and carried.last:
        carried = _shortened(carried)
        seal = structs.replace(seal, carried=carried)
    return seal


def _shortened(carried: Carried) -> Carried:
    last = carried.last
    if last and last.carried and last.carried.last:
        return structs.replace(
            carried, last=structs.replace(last, carried=_shortened(last.carried))
        )
    if carried.long_values:
        return structs.replace(carried, long_values={})
    return structs.replace(carried, last=None)


def long_values(old: DecisionSettings, new: DecisionSettings) -> dict[str, str]:
    """The old settings that a fingerprint only hashes, and that the new ones do not repeat."""
    now = setting_values(new)
    return {
        name: text
        for name, text in setting_values(old).items()
        if value_or_hash(name, text) != text and now.get(name) != text
    }


def sealed_settings(
    seal: Seal, later: DecisionSettings, kept: Mapping[str, str] | None = None
) -> DecisionSettings | None:
    """The settings in a seal's fingerprint, or None if it has the hash of an unknown value.

    A long value is looked for among those `kept` by `long_values`, and in the `later` settings.
    """
    known = setting_values(later) | dict(kept or {})
    settings: dict[str, Any] = {"params": {}, "fields": {}}
    for name, shown in seal.fingerprint.items():
        text = known.get(name, "") if shown.startswith("#") else shown
        if shown not in (text, value_or_hash(name, text)):
            return None
        block, _, inner = name.partition(".")
        (settings[block] if inner else settings)[inner or name] = json.loads(text)
    try:
        rules = msgspec.convert(settings, DecisionSettings)
        return None if changed_settings(seal, rules) else rules
    except (msgspec.ValidationError, ConfigError):  # a later release's rule or setting
        return None


def earlier_policy(policy: Policy, carried: Carried) -> Policy | None:
    """`policy` as it was in the epoch that it carried from, if the seal shows that."""
    rules = carried.last and sealed_settings(carried.last, policy.rules, carried.long_values)
    return structs.replace(policy, epoch=carried.epoch, rules=rules) if rules else None


def lineage(seal: Seal) -> Iterator[Seal]:
    """`seal`, and then the last seal of each earlier epoch that it records, latest first."""
    yield seal
    if seal.carried and seal.carried.last:
        yield from lineage(seal.carried.last)
