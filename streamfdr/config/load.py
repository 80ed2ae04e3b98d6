"""Loads checked settings from a config file, its text, or the same structure as Python data."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import structs

from streamfdr.config import checks, formats, servers
from streamfdr.config.convert import (
    SettingError,
    WrongValue,
    block,
    expand,
    infer_types,
    name_of,
    to_struct,
    to_type,
)
from streamfdr.config.document import MAX_BYTES, SECRET_SECTIONS, KeyPath
from streamfdr.config.settings import (
    CARRY_NOTHING,
    DecisionSettings,
    Family,
    Fields,
    Limits,
    Name,
    Policy,
    Settings,
    Valid,
)
from streamfdr.errors import ConfigError
from streamfdr.evidence import rules as arms_rules
from streamfdr.procedures import catalog
from streamfdr.text import UnreadableFile, quote, read_text

if TYPE_CHECKING:
    from streamfdr.config.yaml_document import Document

POLICY_KEYS = (
    *(name for name in Policy.__struct_fields__ if name not in ("name", "rules")),
    *DecisionSettings.__struct_fields__,
)
FILE_PARAMS = ("model", "validation")  # paths, relative to the config's folder

FileName = Annotated[str, Valid("a file's name")]


def from_file(path: Path, environ: Mapping[str, str], skip: Collection[str] = ()) -> Settings:
    """Read a config file. `skip` is as in `parse`."""
    try:
        text = read_text(path, MAX_BYTES)
    except UnreadableFile as error:
        raise ConfigError(
            f"Cannot read the config {path}: {error}. `streamfdr init` writes one."
        ) from None
    return parse(text, environ, str(path), path.parent, skip)


def parse(
    text: str,
    environ: Mapping[str, str],
    source: str = "streamfdr.yaml",
    folder: Path = Path("."),
    skip: Collection[str] = (),
) -> Settings:
    """`skip` names sections that the caller has no use for, whose variables may then be unset."""
    document = _parse_yaml(text, source)
    with _as_config_errors(document.data, document):
        return _settings(document.data, environ, folder, skip)


def from_mapping(mapping: Mapping[str, Any]) -> Settings:
    with _as_config_errors(mapping):
        return _settings(dict(mapping), {}, Path("."), ())


def nest_fields(source: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Fields named as `control.n`, in the form that a config gives them."""
    fields = dict(given)
    for name in [name for name in fields if "." in str(name)]:
        arm, _, total = name.partition(".")
        if not isinstance(fields.get(arm, {}), dict):
            raise ConfigError(f"{source} gives both {arm!r} and {name!r}. Keep one.")
        fields[arm] = fields.get(arm, {}) | {total: fields.pop(name)}
    return fields


def parse_param(flag: str, name: str, text: str, environ: Mapping[str, str]) -> Any:
    """The value in a flag such as `--param NAME=TEXT`, read as it would be in a config."""
    value = _parse_yaml(text, f"{flag} {name}").data
    with _as_config_errors({name: value}):
        return infer_types(expand(value, environ, (name,)))


def fields_and_family(policy: Mapping[str, Any]) -> tuple[Fields, Family]:
    """Those two settings alone, for a command that reads a file without applying a rule."""
    with _as_config_errors(policy):
        fields = to_type(Fields, policy.get("fields"), ("fields",))
        checks.field_lists(fields, ("fields",))
        return fields, to_type(Family, policy.get("family", "topic"), ("family",))


def _settings(
    data: Any, environ: Mapping[str, str], folder: Path, skip: Collection[str]
) -> Settings:
    sections = block(data, (), [*Settings.__struct_fields__, "limits"])
    given = expand({name: sections[name] for name in sections if name not in skip}, environ, ())
    addresses = {name: read(given[name]) for name, read in servers.READERS.items() if name in given}
    limits = to_type(Limits, given.get("limits"), ("limits",))
    policies = {
        name: _policy(section, ("policies", name), limits, folder)
        for name, section in block(given.get("policies"), ("policies",)).items()
    }
    if not policies:
        raise SettingError(
            ("policies",),
            "there is no policy under `policies`. `streamfdr init` writes a config to start from.",
        )
    if "schema_registry" in given:
        addresses["schema_registry"] = formats.schema_registry(given["schema_registry"], folder)
    elif "schema_registry" not in skip:
        for name, policy in policies.items():
            formats.require_registry(policy, ("policies", name))
    return to_struct(Settings, given, (), policies=policies, **addresses)


def _policy(section: Any, path: KeyPath, shared_limits: Limits, folder: Path) -> Policy:
    name = path[-1]
    if name in POLICY_KEYS and not isinstance(section, dict):
        raise SettingError(
            path,
            f"`{name}` is where a policy's name should be. Under `policies`, write a name such as "
            "`checkout:`, and indent its settings under that.",
        )
    try:
        to_type(Name, name, path)
    except WrongValue as error:
        raise SettingError(path, f"A policy's name must be {error}.") from None
    given = block(section, path, POLICY_KEYS)
    defaults = {"name": name, "dead_letter": f"{given.get('input')}.dead"}
    limits = structs.asdict(shared_limits) | block(given.get("limits"), (*path, "limits"))
    rules = _decision_settings(given, path, folder)
    rejected = formats.rejected_records(
        given.get("rejected_records", []), (*path, "rejected_records")
    )
    given = defaults | given | {"limits": limits}
    ready = {"carry_from": CARRY_NOTHING} if given.get("carry_from") in ("none", "None") else {}
    policy = to_struct(Policy, given, path, rules=rules, rejected_records=rejected, **ready)
    formats.check_policy(policy, path)
    checks.policy(policy, path)
    return policy


def _decision_settings(given: dict[str, Any], path: KeyPath, folder: Path) -> DecisionSettings:
    """The settings with the rule's canonical name, and every parameter filled in."""
    written = block(given.get("params"), (*path, "params"))
    params = infer_types(written)
    for key in FILE_PARAMS:
        if isinstance(written.get(key), str):
            params[key] = str(folder / to_type(FileName, written[key], (*path, "params", key)))
    has_arms = given.get("evidence") == "arms"
    default = {"procedure": catalog.DEFAULT}
    skip = formats.skip(given["skip"], (*path, "skip")) if "skip" in given else None
    rules = to_struct(DecisionSettings, default | given, path, params=params, skip=skip)
    filled = arms_rules.with_defaults(rules.procedure, rules.alpha, params) if has_arms else params
    try:
        procedure = catalog.build(rules.procedure, rules.alpha, filled)
    except ConfigError as error:
        # Report the line of the first setting that the message names.
        places: dict[str, KeyPath] = {key: (key,) for key in ("procedure", "alpha") if key in given}
        places |= {key: ("params", key) for key in params}
        named = (places[word] for word in re.findall(r"\w+", str(error)) if word in places)
        raise SettingError(path + next(named, ("procedure",)), str(error)) from None
    rules = structs.replace(rules, procedure=procedure.name, params=dict(procedure.params))
    if rules.fields.start and not rules.fields.time:  # where the events made of a row keep theirs
        rules = structs.replace(rules, fields=structs.replace(rules.fields, time="event_time"))
    checks.evidence(rules, procedure, path)
    checks.fields(rules, procedure, given.get("fields") or {}, (*path, "fields"))
    checks.decision_settings(rules, procedure, path)
    return rules


def _parse_yaml(text: str, source: str) -> "Document":
    from streamfdr.config.yaml_document import Document  # PyYAML is slow to import

    return Document(text, source)


@contextmanager
def _as_config_errors(data: Any, document: "Document | None" = None) -> Iterator[None]:
    """Turn a `SettingError` about `data` into a `ConfigError` that has its file and line."""
    try:
        yield
    except SettingError as error:
        message = str(error)
        if isinstance(error, WrongValue):
            message = f"{name_of(error.path)} must be {message}{_found(data, error.path)}."
        raise (document.error(error.path, message) if document else ConfigError(message)) from None


def _found(value: Any, path: KeyPath) -> str:
    """Describe a wrong value as it was written, so a variable shows as `${NAME}`."""
    for key in path:
        if not isinstance(value, Mapping) or key not in value:  # a default was at fault
            return ""
        value = value[key]
    if value is None:
        return ", but is empty"
    if isinstance(value, Mapping):
        return ", not a block of settings"
    if isinstance(value, list | tuple):
        return ", not this list"
    # With : = or @ it may be a URL with a password, or two lines run together.
    if (path and path[0] in SECRET_SECTIONS) or re.search("[:=@]", str(value)):
        return ""
    return f", not {quote(str(value))}"
