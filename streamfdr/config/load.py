"""From a config's text, or the same structure as Python data, to checked settings."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec import structs

from streamfdr.config import document, rules, servers
from streamfdr.config.setting import Setting
from streamfdr.config.settings import DecisionSettings, Limits, Policy, Settings

POLICY_KEYS = (
    *(name for name in Policy.__struct_fields__ if name not in ("name", "rules")),
    *DecisionSettings.__struct_fields__,
)


def parse(
    text: str,
    environ: Mapping[str, str],
    source: str = "streamfdr.yaml",
    folder: Path = Path("."),
    skip: Collection[str] = (),
) -> Settings:
    """`skip` names sections that the caller has no use for, whose variables may then be unset."""
    root = Setting(document.load(text, source), source=source, environ=environ)
    return _settings(root, folder, skip)


def from_mapping(mapping: Mapping[str, Any]) -> Settings:
    return _settings(Setting(mapping), Path("."), ())


def _settings(root: Setting, folder: Path, skip: Collection[str]) -> Settings:
    readers: dict[str, Callable[[Setting], Any]] = {
        "kafka": servers.kafka,
        "redis": servers.redis,
        "group": _name,
        "http": servers.http,
        "save_interval": Setting.duration,
    }
    given = root.block([*readers, "limits", "policies"])
    values = {
        name: read(given[name])
        for name, read in readers.items()
        if name in given and name not in skip
    }
    limits = _limits(given.get("limits"), Limits())
    sections = given["policies"].block() if "policies" in given else {}
    if not sections:
        raise given.get("policies", root).error(
            "there is no policy under `policies`. `streamfdr init` writes a config to start from."
        )
    policies = {name: _policy(section, limits, folder) for name, section in sections.items()}
    return Settings(policies=policies, **values)


def _policy(section: Setting, limits: Limits, folder: Path) -> Policy:
    if section.path in POLICY_KEYS and not isinstance(section.value, Mapping):
        raise section.error(
            f"`{section.path}` stands where a policy's name should. Under `policies`, write a "
            "name such as `checkout:`, and indent its settings under that."
        )
    name = _name(replace(section, value=section.path, path="A policy's name"))
    given = section.block(POLICY_KEYS)
    for key in ("input", "output", "procedure"):
        if key not in given:
            raise section.error(f"policy {name!r} has no `{key}`. Add one.")
    readers: dict[str, Callable[[Setting], Any]] = {
        "input": _topic,
        "output": _topic,
        "dead_letter": _topic,
        "start": lambda setting: setting.choice("earliest", "latest"),
        "emit": lambda setting: setting.choice("all", "discoveries"),
        "passthrough": lambda setting: tuple(item.text() for item in setting.items()),
        "ticks": Setting.boolean,
        "epoch": lambda setting: setting.integer(1, 2**31 - 1),
    }
    values = {key: read(given[key]) for key, read in readers.items() if key in given}
    if "dead_letter" not in values:
        default = replace(given["input"], value=values["input"] + ".dead", path="dead_letter")
        values["dead_letter"] = _topic(default)
    policy = Policy(
        name=name,
        limits=_limits(given.get("limits"), limits),
        rules=rules.read(given, folder),
        **values,
    )
    for one, other in (("output", "input"), ("dead_letter", "input"), ("dead_letter", "output")):
        if values[one] == values[other]:
            raise given.get(one, given[other]).error(
                f"`{one}` and `{other}` are the same topic. Give each its own."
            )
    if policy.ticks and not any(key in given for key in rules.DURATIONS):
        raise given["ticks"].error(
            "`ticks` does nothing without `expire_after`, `max_wait` or `forget_after`. Remove it."
        )
    return policy


def _limits(section: Setting | None, defaults: Limits) -> Limits:
    given = section.block(Limits.__struct_fields__) if section else {}
    return structs.replace(defaults, **{name: given[name].integer(1) for name in given})


def _name(setting: Setting) -> str:
    wanted = "printable text of at most 249 characters"
    if len(name := setting.text(wanted)) > 249:
        raise setting.wrong(wanted)
    return name


def _topic(setting: Setting) -> str:
    wanted = "a topic's name: at most 249 of the characters A-Z a-z 0-9 . _ -"
    name = setting.text(wanted)
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise setting.wrong(wanted)
    return name
