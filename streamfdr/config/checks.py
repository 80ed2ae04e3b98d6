"""The rules for a policy's settings that their types cannot express."""

from collections.abc import Mapping
from typing import Any

from streamfdr.config.convert import SettingError, WrongValue
from streamfdr.config.document import KeyPath
from streamfdr.config.settings import DecisionSettings, Fields, Policy
from streamfdr.errors import ConfigError
from streamfdr.events import MAX_FEATURES
from streamfdr.procedures import catalog
from streamfdr.procedures.catalog import Procedure
from streamfdr.procedures.contextual.learning import check_features


def policy(policy: Policy, path: KeyPath) -> None:
    for one, other in (("output", "input"), ("dead_letter", "input"), ("dead_letter", "output")):
        if getattr(policy, one) == getattr(policy, other):
            message = f"`{one}` and `{other}` are the same topic. Give each its own."
            raise SettingError((*path, one), message)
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
    if rules.expire_after and mode.timeout_setting != "expire_after":
        twin = procedure.async_twin or "an -async rule"
        raise refusal(
            "expire_after", f"{name} has no open tests to expire. Remove it, or use {twin}."
        )
    if rules.max_wait and mode.timeout_setting != "max_wait":
        raise refusal(
            "max_wait", f"{name} has no batches. Remove it, or use a batch or -minibatch rule."
        )
    if rules.forget_after and not mode.runs_in_worker:
        raise refusal("forget_after", f"{name} decides only at the end of a stream. Remove it.")
    if rules.shards and rules.family == "key":
        raise refusal("shards", "with `family: key`, each key has a whole procedure. Remove it.")
    if (rules.shards or 1) > 1 and (why := unsplittable(rules)):
        raise refusal("shards", f"{why}. Use `family: key` instead.")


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
    read = {"type", "id", "time", procedure.value_field, *procedure.reads}
    for name in given:
        if name not in read and given[name] != name:
            raise SettingError(
                (*path, name),
                f"{procedure.name} does not read `{name}`. Remove it from `fields`, or pick a "
                "rule that does: see `streamfdr procedures`.",
            )
    if isinstance(rules.fields.features, tuple):
        try:
            check_features(rules.params, rules.fields.features)
        except ConfigError as error:
            raise SettingError(path, str(error)) from None


def field_lists(fields: Fields, path: KeyPath) -> None:
    for name, names in (("id", fields.id), ("features", fields.features)):
        if isinstance(names, tuple) and not 0 < len(set(names)) == len(names) <= MAX_FEATURES:
            wanted = f"a list of different fields, from 1 to a limit of {MAX_FEATURES:,}"
            raise WrongValue((*path, name), wanted)
