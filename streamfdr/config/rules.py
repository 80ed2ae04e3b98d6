"""The settings of a policy that can change a decision."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from streamfdr.config.setting import Setting
from streamfdr.config.settings import DecisionSettings, FamilyField, Fields
from streamfdr.errors import ConfigError
from streamfdr.events import MAX_FEATURES
from streamfdr.procedures import catalog
from streamfdr.procedures.contextual.learning import check_features
from streamfdr.procedures.interface import Procedure

FILE_PARAMS = ("model", "validation")
DURATIONS = ("expire_after", "max_wait", "forget_after")


def read(given: Mapping[str, Setting], folder: Path) -> DecisionSettings:
    procedure = _procedure(given, folder)
    values: dict[str, Any] = {name: given[name].duration() for name in DURATIONS if name in given}
    if "family" in given:
        values["family"] = family(given["family"])
    if "fields" in given:
        values["fields"] = fields(given["fields"], procedure)
    if "shards" in given:
        values["shards"] = given["shards"].integer(1, 2**31 - 1)
    if "dedup_window" in given:
        values["dedup_window"] = given["dedup_window"].integer(0)
    if "accept_bounds" in given:
        values["accept_bounds"] = given["accept_bounds"].boolean()
    rules = DecisionSettings(
        procedure=procedure.name, alpha=procedure.alpha, params=dict(procedure.params), **values
    )
    if isinstance(rules.fields.features, tuple):
        try:
            check_features(rules.params, rules.fields.features)
        except ConfigError as error:
            raise given["fields"].error(str(error)) from None
    for name, why in _useless(rules, procedure).items():
        raise given[name].error(f"`{name}` cannot be used here: {why}")
    return rules


def _procedure(given: Mapping[str, Setting], folder: Path) -> Procedure:
    name = given["procedure"].text("a rule's name, as `streamfdr procedures` lists them")
    alpha = given["alpha"].number() if "alpha" in given else 0.05
    settings = given["params"].block() if "params" in given else {}
    params = {key: setting.plain() for key, setting in settings.items()}
    for key in FILE_PARAMS:
        if key in settings and isinstance(settings[key].value, str):
            params[key] = str(folder / settings[key].text("a file's name"))
    try:
        return catalog.build(name, alpha, params)
    except ConfigError as error:
        # The setting at fault is the first that the message names.
        suspects = {key: given[key] for key in ("procedure", "alpha") if key in given} | settings
        named = (suspects[word] for word in re.findall(r"\w+", str(error)) if word in suspects)
        raise next(named, given["procedure"]).error(str(error)) from None


def family(setting: Setting) -> Literal["topic", "key"] | FamilyField:
    if isinstance(setting.value, Mapping) and "field" in (inner := setting.block(["field"])):
        return FamilyField(inner["field"].text("the name of a field"))
    if setting.expanded() not in ("topic", "key"):
        raise setting.wrong("`topic`, `key` or `{field: NAME}`")
    return "topic" if setting.expanded() == "topic" else "key"


def fields(section: Setting, procedure: Procedure | None) -> Fields:
    values: dict[str, Any] = {}
    for name, setting in section.block(Fields.__struct_fields__).items():
        if name == "id" or (name == "features" and not isinstance(setting.value, str)):
            values[name] = tuple(item.text("the name of a field") for item in setting.items())
            if not 0 < len(set(values[name])) == len(values[name]) <= MAX_FEATURES:
                raise setting.wrong(
                    f"a list of different fields, from 1 to a limit of {MAX_FEATURES:,}"
                )
        else:
            values[name] = setting.text("the name of one field")
        if procedure is None or values[name] == name:
            continue
        if name not in {"type", "id", "time", procedure.value_field, *procedure.reads}:
            raise setting.error(
                f"{procedure.name} does not read `{name}`. Remove it from `fields`, or pick a "
                "rule that does: see `streamfdr procedures`."
            )
    return Fields(**values)


def unsplittable(rules: DecisionSettings) -> str | None:
    """Why the policy's families cannot be shared among partitions, if they would be and cannot."""
    if rules.family == "key":
        return None
    if catalog.definition(rules.procedure).timing not in ("sequential", "async"):
        return f"under {rules.procedure} a batch or a lag cannot span partitions"
    if rules.forget_after:
        return (
            "under `forget_after` a family cannot span partitions: one could forget it, and give "
            "it fresh wealth, while it is busy in the others"
        )
    return None


def _useless(rules: DecisionSettings, procedure: Procedure) -> dict[str, str]:
    """The options that would do nothing, or harm, with this rule, and what to do instead."""
    name = procedure.name
    found = {}
    if rules.expire_after and procedure.timing != "async":
        twin = procedure.async_twin or "an -async rule"
        found["expire_after"] = f"{name} has no open tests to expire. Remove it, or use {twin}."
    if rules.max_wait and procedure.timing not in ("batch", "minibatch"):
        found["max_wait"] = f"{name} has no batches. Remove it, or use a batch or -minibatch rule."
    if rules.forget_after and procedure.timing in ("offline", "deadline"):
        found["forget_after"] = f"{name} decides only at the end of a stream. Remove it."
    if rules.shards and rules.family == "key":
        found["shards"] = "with `family: key`, each key has a whole procedure. Remove it."
    elif (rules.shards or 1) > 1 and (why := unsplittable(rules)):
        found["shards"] = f"{why}. Use `family: key` instead."
    return found
