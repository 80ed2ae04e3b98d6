"""What a new epoch may take over from the last one. It depends on settings, and never on state.

So all of a policy's partitions get the same terms, and `check` can tell them in advance.
"""

from typing import Literal, NamedTuple

from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import DecisionSettings, FamilyField, Policy
from streamfdr.engine.carry.lineage import sealed_settings
from streamfdr.engine.state.seal import Seal, fingerprint

# With the parameters, the family and the shards, these say which procedure the guarantee covers.
_DEFINE_THE_GUARANTEE = ("procedure", "alpha", "side", "better", "shares", "constants")

_OR_DO_NOT_CARRY = "or set `carry_from: none`, which ends the open tests and starts fresh wealth"


class Terms(NamedTuple):
    """What carries: `wealth` with the open tests and ids, only `tests` and ids, or nothing."""

    kind: Literal["wealth", "tests", "refused"]
    # For `tests`, why the wealth is fresh, as a clause. For `refused`, the cause and the remedy.
    reason: str = ""


def terms(
    policy: Policy,
    last: Seal,
    topic_id: str,
    partitions: int,
    saved: DecisionSettings | None = None,
    shards: int | None = None,
) -> Terms:
    """The terms on which `policy`, which has `carry_from`, follows a partition's `last` seal.

    `saved` has the old settings, from the saved state's header. Without it they are read from
    the seal, if they can be. `shards` is the new epoch's, if another partition has begun it.
    """
    if last.epoch != policy.carry_from:
        return Terms(
            "refused",
            f"`carry_from` is {policy.carry_from}, but a partition is in epoch {last.epoch}. "
            f"If all the partitions are, set `carry_from: {last.epoch}`. If not, run the later "
            "epoch's config until they all are in it. To start from scratch, set "
            "`carry_from: none`.",
        )
    if not last.is_of(topic_id):
        return Terms("refused", "The input is another topic. Set `carry_from: none`.")
    old, new = saved or sealed_settings(last, policy.rules), policy.rules
    if old is None:
        return Terms(
            "refused",
            f"Redis has no state of epoch {last.epoch}, and its seal does not hold all of its "
            "settings. Run that epoch's config until it has recovered, or run `streamfdr state "
            "import` with an export of it.",
        )
    if why := _names_differ(old, new) or _cannot_finish(old, new):
        return Terms("refused", f"{why}, {_OR_DO_NOT_CARRY}.")
    if new.family == "key" and partitions != last.partitions:
        return Terms(
            "refused",
            f"The input went from {last.partitions} to {partitions} partitions, so keys have "
            "moved away from their open tests and their wealth. Set `carry_from: none`.",
        )
    if changed := _changes_to_wealth(last, new, shards or new.shards or partitions):
        return Terms("tests", f"{', '.join(f'`{name}`' for name in changed)} changed")
    if why := _features_differ(old, new):
        return Terms("refused", f"{why}, {_OR_DO_NOT_CARRY}.")
    return Terms("wealth")


def _changes_to_wealth(last: Seal, new: DecisionSettings, shards: int) -> list[str]:
    was, now = last.fingerprint, fingerprint(new)
    changed = [
        name
        for name in sorted(was.keys() | now.keys())
        if was.get(name) != now.get(name)
        and (name in _DEFINE_THE_GUARANTEE or name.startswith("params."))
    ]
    if "procedure" in changed:
        changed = ["procedure"]
    elif "alpha" in changed:  # which moves the parameters that default to a share of it
        changed = ["alpha"]
    elif changed != ["constants"]:
        changed = [name for name in changed if name != "constants"]
    return changed + ["shards"] * (shards != last.shards)


def _names_differ(old: DecisionSettings, new: DecisionSettings) -> str | None:
    """Why an id or a family would no longer name the same thing, with a remedy."""

    def same(was: str, now: str) -> bool:
        return was in (now, new.fields.old_names.get(now)) or old.fields.old_names.get(was) == now

    def renamed(what: str, was: str, now: str) -> str:
        return (
            f"{what} came from `{was}`, and now come from `{now}`. If that field was only "
            f"renamed, add `old_names: {{{now}: {was}}}` to `fields`. Otherwise set it back"
        )

    if isinstance(old.family, FamilyField) and isinstance(new.family, FamilyField):
        if not same(old.family.field, new.family.field):
            return renamed("Families", old.family.field, new.family.field)
    elif old.family != new.family:
        return "`family` changed, so the open tests' families no longer exist. Set it back"
    if len(old.fields.id) != len(new.fields.id):
        return "`fields.id` has other parts, so no id would find its open test. Set it back"
    for was, now in zip(old.fields.id, new.fields.id, strict=True):
        if not same(was, now):
            return renamed("Ids", was, now)
    return None


def _cannot_finish(old: DecisionSettings, new: DecisionSettings) -> str | None:
    was, now = procedure_of(old), procedure_of(new)
    if not was.mode.has_waiting_tests:
        return None
    can_finish = now.mode.has_starts if was.mode.has_starts else now.mode is was.mode
    if not can_finish or now.value_field != was.value_field:
        what = "tests. Use relay or an -async" if was.mode.has_starts else "batches. Use a batch"
        return f"{new.procedure} cannot finish {old.procedure}'s open {what} rule"
    if old.evidence != new.evidence:
        return (
            f"Tests that began with `evidence: {old.evidence}` cannot finish with "
            f"`evidence: {new.evidence}`. Set it back"
        )
    return None


def _features_differ(old: DecisionSettings, new: DecisionSettings) -> str | None:
    """A family takes only as many features as its first test had."""
    was, now = old.fields.features, new.fields.features
    if isinstance(was, tuple) and isinstance(now, tuple) and len(was) != len(now):
        return (
            f"The families have learnt from {len(was)} features, and `fields.features` now names "
            f"{len(now)}. Set it back"
        )
    return None
