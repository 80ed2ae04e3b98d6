"""Flags that describe a policy, either directly or by naming a config."""

import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from streamfdr.config import load
from streamfdr.config.settings import Policy, Settings
from streamfdr.errors import ConfigError

Command = TypeVar("Command", bound=Callable[..., Any])

DEFAULT_BROKERS = "localhost:9092"
DEFAULT_REDIS = "redis://localhost:6379"


def read_settings(path: str | Path, skip: Collection[str] = ()) -> Settings:
    """`skip` names sections that the command has no use for, such as `redis`."""
    return load.from_file(Path(path), os.environ, skip)


def pick_policy(settings: Settings, name: str | None) -> Policy:
    names = ", ".join(settings.policies)
    if name is None:
        if len(settings.policies) > 1:
            raise ConfigError(f"The config has several policies: {names}. Pick one with --policy.")
        (name,) = settings.policies
    if name not in settings.policies:
        raise ConfigError(f"The config has no policy {name!r}. It has: {names}.")
    return settings.policies[name]


def single_policy(rule: dict[str, Any], name: str = "hypotheses") -> Policy:
    """Build a policy from flags alone. `name` is also its input topic, and so names its family."""
    mapping = {"input": name, "output": "decisions", **rule}
    return load.from_mapping({"policies": {name: mapping}}).policies[name]


def refuse_mixed(config: str | None, policy_name: str | None, rule: dict[str, Any]) -> None:
    """Refuse -c together with flags for a rule, and --policy without -c."""
    if config and rule:
        raise ConfigError(
            f"With -c, `{next(iter(rule))}` comes from the config. Set it there, or leave out -c."
        )
    if policy_name and not config:
        raise ConfigError("--policy picks from a config. Name one with -c.")


def combine(*flags: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Return one decorator that adds all the flags, in this order."""

    def add_flags(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return add_flags


# The arguments of `rule_mapping`. One that was not given is None or empty.
rule_flags = combine(
    click.option(
        "--procedure",
        metavar="NAME",
        help="The rule; see `streamfdr procedures`.  [default: relay]",
    ),
    click.option(
        "--alpha", type=float, metavar="A", help="The target error rate.  [default: 0.05]"
    ),
    click.option(
        "--param",
        "params",
        multiple=True,
        metavar="NAME=VALUE",
        help="A parameter of the rule, such as lambda=0.25 or gamma.kind=log.",
    ),
    click.option(
        "--family",
        metavar="topic|key|field:NAME",
        help="What one guarantee covers.  [default: topic]",
    ),
    click.option(
        "--shares",
        multiple=True,
        metavar="FAMILY=SHARE",
        help="A family's share of one guarantee over all families, such as web=0.4 or '*=1'.",
    ),
    click.option(
        "--field",
        "fields",
        multiple=True,
        metavar="FIELD=NAME",
        help="Where events keep a field, such as p_value=pval or features=x_a,x_b.",
    ),
    click.option(
        "--evidence",
        type=click.Choice(["values", "arms"]),
        help="What events hold: p-values, or an experiment's arms or estimates.",
    ),
    click.option(
        "--side",
        type=click.Choice(["both", "high", "low"]),
        help="With arms, the effects that can be discovered.  [default: both]",
    ),
    click.option(
        "--better",
        type=click.Choice(["high", "low"]),
        help="With arms, the direction that is a win.  [default: high]",
    ),
)
table_flags = combine(
    click.option(
        "--numbers",
        metavar="COLUMN,...",
        callback=lambda _context, _flag, text: tuple(filter(None, (text or "").split(","))),
        help="Further columns to read as numbers and not as text, as for `passthrough`.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet, if a workbook has several of tests."),
    click.option(
        "--fixed-size",
        is_flag=True,
        help="With arms, each row is a test's final totals, of a size that was fixed in advance.",
    ),
)
policy_name_flag = click.option(
    "--policy", "policy_name", metavar="NAME", help="Which of the config's policies to use."
)
policy_flags = combine(
    click.option(
        "-c", "--config", metavar="FILE", help="A config, in place of the flags for a rule."
    ),
    policy_name_flag,
    rule_flags,
)


def rule_mapping(
    procedure: str | None,
    alpha: float | None,
    params: Sequence[str],
    family: str | None,
    fields: Sequence[str],
    evidence: str | None = None,
    side: str | None = None,
    shares: Sequence[str] = (),
    better: str | None = None,
) -> dict[str, Any]:
    """Return the policy settings that the flags gave, as a config would spell them."""
    mapping = {
        "evidence": evidence,
        "side": side,
        "better": better,
        "procedure": procedure,
        "alpha": alpha,
        "params": parse_params(params) or None,
        "family": None if family is None else _family(family),
        "shares": {name: _share(text) for name, text in _pairs("--shares", shares).items()} or None,
        "fields": parse_fields(fields) or None,
    }
    return {name: value for name, value in mapping.items() if value is not None}


def _share(text: str) -> Any:
    return load.parse_param("--shares", "share", text, {})


def _pairs(flag: str, given: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for pair in given:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise ConfigError(f"{flag} takes NAME=VALUE, not {pair!r}.")
        if name in pairs:
            raise ConfigError(f"{flag} gives {name!r} twice. Keep one.")
        pairs[name] = value
    return pairs


def parse_params(given: Sequence[str], flag: str = "--param") -> dict[str, Any]:
    params: dict[str, Any] = {}
    for name, text in sorted(_pairs(flag, given).items()):
        value = load.parse_param(flag, name, text, os.environ)
        outer, _, inner = name.partition(".")
        if not inner:
            params[name] = value
        elif isinstance(params.setdefault(outer, {}), dict):
            params[outer][inner] = value
        else:
            raise ConfigError(f"{flag} gives both {outer!r} and {name!r}. Keep one.")
    return params


def _family(text: str) -> str | dict[str, str]:
    if text.startswith("field:"):
        return {"field": text.removeprefix("field:")}
    if text not in ("topic", "key"):
        raise ConfigError(f"--family takes topic, key or field:NAME. Did you mean field:{text}?")
    return text


def parse_fields(given: Sequence[str]) -> dict[str, Any]:
    """Parse --field. A value with a comma is a list, so `features=x,` is a list of one."""
    fields: dict[str, Any] = _pairs("--field", given)
    for name in ("id", "features"):
        if "," in fields.get(name, ""):
            fields[name] = [part.strip() for part in fields[name].split(",") if part.strip()]
    return load.nest_fields("--field", fields)
