"""The flags that name a deployment: its servers, its group, and a config or a single policy."""

from pathlib import Path
from typing import Any

import click
import msgspec

from streamfdr.cli.options import Command, read_settings, rule_flags, rule_mapping
from streamfdr.config.load import from_mapping
from streamfdr.config.settings import Settings
from streamfdr.errors import ConfigError


def deployment_flags(command: Command) -> Command:
    """Add the arguments of `deployment_settings`."""
    flags = [
        click.option("-c", "--config", type=click.Path(path_type=Path), help="A YAML config."),
        click.option("--input", "input_", metavar="TOPIC", help="Also the policy's name."),
        click.option("--output", metavar="TOPIC", help="Where decisions go."),
        rule_flags,
        click.option("--brokers", metavar="HOST:PORT,...", help="[default: localhost:9092]"),
        click.option("--redis", metavar="URL", help="[default: redis://localhost:6379]"),
        click.option("--group", metavar="NAME", help="[default: streamfdr]"),
    ]
    for flag in reversed(flags):
        command = flag(command)
    return command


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
    """With a config, the flags for servers override it; those for a policy are refused."""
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
            "kafka": {"bootstrap.servers": "localhost:9092"},
            "redis": "redis://localhost:6379",
            "policies": {input_: policy | {"input": input_, "output": output}},
        }
        return from_mapping(defaults | given)

    if input_ or output or policy:
        raise ConfigError("With -c, policies come from the config. Drop -c, or the policy's flags.")
    settings = read_settings(config, skip=given.keys() - {"kafka"})
    if not given:
        return settings
    # Checked as a config is, which needs some policy beside them.
    any_policy = {"input": "in", "output": "out", "procedure": "saffron"}
    checked = from_mapping(given | {"policies": {"any": any_policy}})
    overrides = {name: getattr(checked, name) for name in given}
    overrides["kafka"] = settings.kafka | checked.kafka
    return msgspec.structs.replace(settings, **overrides)
