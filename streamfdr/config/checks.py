"""The rules for a policy's settings that their types cannot express."""

import math
from collections.abc import Mapping
from typing import Any

from streamfdr.config.convert import SettingError, WrongValue
from streamfdr.config.document import KeyPath
from streamfdr.config.settings import NO_FIELD, DecisionSettings, FamilyField, Fields, Policy
from streamfdr.errors import ConfigError
from streamfdr.events import MAX_FEATURES
from streamfdr.evidence.rules import objection
from streamfdr.procedures import catalog, modes
from streamfdr.procedures.catalog import Procedure
from streamfdr.procedures.contextual.learning import check_features


def policy(policy: Policy, path: KeyPath) -> None:
    for one, other in (("output", "input"), ("dead_letter", "input"), ("dead_letter", "output")):
        if getattr(policy, one) == getattr(policy, other):
            message = f"`{one}` and `{other}` are the same topic. Give each its own."
            raise SettingError((*path, one), message)
    if policy.carry_from and policy.carry_from >= policy.epoch:
        raise SettingError(
            (*path, "carry_from"),
            f"`carry_from` names the epoch that is running, and `epoch` must be above it. Set "
            f"`epoch: {policy.carry_from + 1}`.",
        )
    if policy.cancel_epoch and policy.cancel_epoch >= policy.epoch:
        raise SettingError(
            (*path, "cancel_epoch"),
            "`cancel_epoch` names the epoch that is running, so it must be below `epoch`.",
        )
    rules = policy.rules
    if policy.ticks and not (rules.expire_after or rules.max_wait or rules.forget_after):
        raise SettingError(
            (*path, "ticks"),
            "`ticks` does nothing without `expire_after`, `max_wait` or `forget_after`. Remove it.",
        )


def decision_settings(rules: DecisionSettings, procedure: Procedure, path: KeyPath) -> None:
    """Refuse a setting that would do nothing with this rule, or would void its guarantee."""

    def refusal(setting: str, why: str) -> SettingError:
        return SettingError((*path, setting), f"`{setting}` cannot be used here: {why}")

    name, mode = procedure.name, procedure.mode
    if rules.expire_after and not mode.has_starts:
        twin = procedure.async_advice
        raise refusal(
            "expire_after", f"{name} has no open tests to expire. Remove it, or use {twin}."
        )
    if rules.max_wait and not mode.has_batches:
        raise refusal(
            "max_wait", f"{name} has no batches. Remove it, or use relay or a batch rule."
        )
    if rules.forget_after and not mode.runs_in_worker:
        raise refusal("forget_after", f"{name} decides only at the end of a stream. Remove it.")
    if rules.shards and rules.family == "key":
        raise refusal("shards", "with `family: key`, each key has a whole procedure. Remove it.")
    if (rules.shards or 1) > 1 and (why := unsplittable(rules)):
        raise refusal("shards", f"{why}. Use `family: key` instead.")
    if rules.shares is not None and (why := _objection_to_shares(rules, rules.shares, mode)):
        raise refusal("shares", why)


def _objection_to_shares(
    rules: DecisionSettings, shares: Mapping[str, float], mode: modes.Mode
) -> str | None:
    if mode is not modes.MIXED:
        return f"{rules.procedure} cannot put families under one guarantee. Remove `procedure`."
    if rules.family == "topic":
        return "the whole topic is one family. Set `family` too, as in `family: {field: team}`."
    if rules.forget_after:
        return "a forgotten family would get its share again. Remove `forget_after`."
    if not shares:
        return 'it names no family. Write it as in `shares: {web: 0.5, "*": 0.5}`.'
    if (total := math.fsum(shares.values())) > 1 + 1e-12:
        return f"the shares total {total:.12g}. Lower them until they total at most 1."
    return None


def evidence(rules: DecisionSettings, procedure: Procedure, path: KeyPath) -> None:
    """Refuse a rule or a setting that does not go with the policy's kind of evidence."""

    def refusal(setting: str, why: str) -> SettingError:
        return SettingError((*path, setting), f"`{setting}` cannot be used here: {why}")

    if rules.evidence != "arms":
        if rules.side != "both":
            raise refusal("side", "a p-value has no sign. Remove it, or set `evidence: arms`.")
        if rules.better != "high":
            raise refusal("better", "a p-value has no sign. Remove it, or set `evidence: arms`.")
        return
    overlaps = procedure.mode.has_starts
    if why := objection(procedure.name, procedure.value_field, overlaps, procedure.params):
        raise SettingError((*path, "procedure"), f"With `evidence: arms`: {why}")
    if rules.accept_bounds:
        raise refusal("accept_bounds", "with `evidence: arms` no p-value is read. Remove it.")
    if overlaps and not rules.dedup_window:
        raise refusal(
            "dedup_window", "at 0, each look after a decision would start its test again. Raise it."
        )


def unsplittable(rules: DecisionSettings) -> str | None:
    """Why this policy cannot run on several partitions; None if it can."""
    if rules.family == "key":  # a key's records are all in one partition
        return None
    if not catalog.entry(rules.procedure).mode.spans_partitions:
        return f"under {rules.procedure} a batch or a lag cannot span partitions"
    if rules.forget_after:
        return (
            "under `forget_after` a family cannot span partitions: one could forget it, and give "
            "it fresh wealth, while it is busy in the others"
        )
    return None


def fields(
    rules: DecisionSettings, procedure: Procedure, given: Mapping[str, Any], path: KeyPath
) -> None:
    """Refuse to rename a field that the rule does not read, or features that its model lacks."""
    field_lists(rules.fields, path)
    arms = rules.fields.of_arms()
    for_arms = {name.partition(".")[0] for name in arms}
    _start_and_end(rules.fields, procedure, path)
    read = {"type", "id", "time", "start", "end", "old_names", "note", *procedure.reads}
    read |= for_arms if rules.evidence == "arms" else {procedure.value_field}
    for name, field in arms.items():
        other = next(other for other in arms if arms[other] == field)
        if other != name and field != NO_FIELD:
            message = f"`{other}` and `{name}` are both read from `{field}`. Give each its own."
            if other.partition(".")[2] == name.partition(".")[2] != "":
                message += (
                    " If a table has one row for each arm, pivot it to put them side by side."
                )
            raise SettingError((*path, name.partition(".")[0]), message)
    for name in given:
        if name not in read and given[name] != name:
            if name in for_arms or name == procedure.value_field:
                only = "only with" if name in for_arms else "only without"
                message = f"`{name}` is read {only} `evidence: arms`. Remove it from `fields`, or "
                raise SettingError((*path, name), message + "change `evidence`.")
            raise SettingError(
                (*path, name),
                f"{procedure.name} does not read `{name}`. Remove it from `fields`, or pick a "
                "rule that does: see `streamfdr procedures`.",
            )
    _old_names(rules, read, (*path, "old_names"))
    if isinstance(rules.fields.features, tuple):
        try:
            check_features(rules.params, rules.fields.features)
        except ConfigError as error:
            raise SettingError(path, str(error)) from None


def _old_names(rules: DecisionSettings, read: set[str], path: KeyPath) -> None:
    fields = rules.fields
    names = [rules.family.field] if isinstance(rules.family, FamilyField) else []
    names += fields.of_arms().values() if rules.evidence == "arms" else ()
    for setting in sorted(read - {"start", "end"}):
        value = getattr(fields, setting)
        names += [value] if isinstance(value, str) else value if isinstance(value, tuple) else ()
    taken = set(names)
    for name, old in fields.old_names.items():
        if name not in names:
            remedy = "Write the present name first, and then the old one"
            if old in names:
                remedy += f": `{old}: {name}`"
            message = f"the policy reads no field `{name}`. {remedy}."
            raise SettingError((*path, name), message)
        if old in taken:
            message = f"`{old}` cannot be the old name of `{name}`: it is read as another field."
            raise SettingError((*path, name), f"{message} Remove it.")
        taken.add(old)


def _start_and_end(fields: Fields, procedure: Procedure, path: KeyPath) -> None:
    if not (fields.start or fields.end):
        return
    place = (*path, "start" if fields.start else "end")
    if not (fields.start and fields.end):
        raise SettingError(place, "`start` and `end` go together. Name both columns, or neither.")
    if not procedure.mode.has_starts:
        twin = procedure.async_advice
        raise SettingError(
            place,
            f"{procedure.name} takes no tests that overlap, so it would ignore `start` and `end`. "
            f"Use {twin}.",
        )


def field_lists(fields: Fields, path: KeyPath) -> None:
    for name, names in (("id", fields.id), ("features", fields.features)):
        if isinstance(names, tuple) and not 0 < len(set(names)) == len(names) <= MAX_FEATURES:
            wanted = f"a list of different fields, from 1 to a limit of {MAX_FEATURES:,}"
            raise WrongValue((*path, name), wanted)
