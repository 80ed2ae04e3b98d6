"""Flags that describe a deployment: its servers, its group, and a config or a single policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import msgspec

from streamfdr.cli.options import (
    DEFAULT_BROKERS,
    DEFAULT_REDIS,
    combine,
    pick_policy,
    policy_name_flag,
    read_settings,
    rule_flags,
    rule_mapping,
)
from streamfdr.config.load import from_mapping
from streamfdr.config.settings import Settings
from streamfdr.errors import ConfigError
from streamfdr.operations.deployment import Deployment, Servers
from streamfdr.operations.state.export import STANDARD_STREAM, Export


def to_export_path(
    _context: click.Context, _parameter: click.Parameter, text: str | None
) -> Path | None:
    """`-` is a standard stream. `./-` is a file, although `Path` would make them equal."""
    if text is None:
        return None
    path = Path(text)
    return path.absolute() if path == STANDARD_STREAM and text != "-" else path


# The arguments of `deployment_settings`.
deployment_flags = combine(
    click.option("-c", "--config", type=click.Path(path_type=Path), help="A YAML config."),
    click.option(
        "--input", "input_", metavar="TOPIC", help="The input topic, which also names the policy."
    ),
    click.option("--output", metavar="TOPIC", help="The topic for decisions."),
    rule_flags,
    click.option("--brokers", metavar="HOST:PORT,...", help=f"[default: {DEFAULT_BROKERS}]"),
    click.option("--redis", metavar="URL", help=f"[default: {DEFAULT_REDIS}]"),
    click.option("--group", metavar="NAME", help="[default: streamfdr]"),
)
# The arguments of `one_policy` and `every_policy`.
operator_flags = combine(deployment_flags, policy_name_flag)
partition_flag = click.option(
    "--partition",
    "partitions",
    type=click.IntRange(min=0),
    multiple=True,
    metavar="N",
    help="Only this partition of the input. May be repeated.",
)
from_flag = click.option(
    "--from",
    "export_path",
    type=click.Path(allow_dash=True),
    callback=to_export_path,
    metavar="EXPORT",
    help="Recompute from an export, and not from the epoch's first offset.",
)


def deployment_settings(
    config: Path | None,
    input_: str | None,
    output: str | None,
    brokers: str | None,
    redis: str | None,
    group: str | None,
    http: str | None = None,
    **rule: Any,
) -> Settings:
    """Build settings from the flags. With -c, server flags override it and policy flags fail."""
    policy = rule_mapping(**rule)
    kafka = {"bootstrap.servers": brokers} if brokers else None
    given = {"kafka": kafka, "redis": redis, "group": group, "http": http}
    given = {name: value for name, value in given.items() if value is not None}
    if config is None:
        if not (input_ and output and "procedure" in policy):
            raise ConfigError(
                "Give a config with -c (`streamfdr init` writes one), or all of --input, "
                "--output and --procedure."
            )
        defaults = {
            "kafka": {"bootstrap.servers": DEFAULT_BROKERS},
            "redis": DEFAULT_REDIS,
            "policies": {input_: policy | {"input": input_, "output": output}},
        }
        return from_mapping(defaults | given)

    if input_ or output or policy:
        raise ConfigError("With -c, policies come from the config. Drop -c, or the policy's flags.")
    settings = read_settings(config, skip=given.keys() - {"kafka"})
    if not given:
        return settings
    # Validate the flags as a config. A config must have a policy, so add a placeholder.
    any_policy = {"input": "in", "output": "out", "procedure": "saffron"}
    checked = from_mapping(given | {"policies": {"any": any_policy}})
    overrides = {name: getattr(checked, name) for name in given}
    overrides["kafka"] = settings.kafka | checked.kafka
    return msgspec.structs.replace(settings, **overrides)


def refuse_family_name(family: str | None) -> None:
    """--family defines a policy's families, and is easily mistaken for picking one of them."""
    if family not in (None, "topic", "key") and not str(family).startswith("field:"):
        raise ConfigError(
            f"--family says how a policy forms families. To pick {family!r}, use --in-family."
        )


def one_policy(policy_name: str | None, **flags: Any) -> Deployment:
    settings = deployment_settings(**flags)
    return Deployment(Servers(settings), pick_policy(settings, policy_name))


def every_policy(policy_name: str | None, **flags: Any) -> list[Deployment]:
    """Return a deployment for each policy, or only for the one that --policy names."""
    servers = Servers(settings := deployment_settings(**flags))
    policies = [pick_policy(settings, policy_name)] if policy_name else settings.policies.values()
    return [Deployment(servers, one) for one in policies]


@contextmanager
def open_export(path: Path | None, deployment: Deployment) -> Iterator[Export | None]:
    """Open the export that --from names, if any, and check that it is of this policy."""
    if path is None:
        yield None
        return
    with Export(path) as export:
        export.require_policy(deployment.policy.name, deployment.policy.input)
        yield export
