"""`streamfdr init`: write a commented config."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import click
import yaml

from streamfdr.cli.options import (
    DEFAULT_BROKERS,
    DEFAULT_REDIS,
    rule_flags,
    rule_mapping,
)
from streamfdr.config import load
from streamfdr.errors import ConfigError

TEMPLATE = """\
# streamfdr. `streamfdr check -c FILE` tests this config, and `streamfdr run -c FILE` runs it.
# ${{NAME}} in a value is read from the environment: use it for passwords.

kafka:  # any librdkafka property
  bootstrap.servers: {brokers}
  # security.protocol: SASL_SSL
  # sasl.mechanism: SCRAM-SHA-512
  # sasl.username: streamfdr
  # sasl.password: ${{KAFKA_PASSWORD}}
redis: {redis}
group: streamfdr  # each policy has the consumer group <group>.<policy>
http: 127.0.0.1:9464  # /metrics, /healthz and /readyz

policies:
  # Producers must send every test, once, in an order that does not depend on its result.
  {input}:
    input: {input}
    output: {output}
    # dead_letter: {dead_letter}  # for records that cannot be tested
    # start: earliest  # or latest: where a new policy begins
    # emit: all  # or discoveries
    # passthrough: [owner]  # fields to copy into each answer

    # To change anything below, raise the epoch, and add `carry_from` with the running one to keep
    # the open tests. `streamfdr check` says whether the wealth and the guarantee carry too.
    epoch: 1
{procedure}
    alpha: {alpha}{params}{evidence}
    family: {family}  # what one guarantee covers: topic, key or {{field: NAME}}
{shares}{shards}{fields}
"""
SHARDS_LINES = """\
    # The opening wealth is split among `shards` partitions: by default, those that the input has
    # now. One that is added beyond them is held until the next epoch. Spare shares cost power.
    # shards: 8
"""
EXPIRY_LINE = "expire_after: 365d  # end a test with no result by then; its cost stays spent\n"
MAX_WAIT_LINE = "    # max_wait: 1h  # close a batch that no close_batch has closed by then\n"


@click.command()
@click.argument("file", default="streamfdr.yaml")
@click.option("--input", "source", default="hypotheses", show_default=True, metavar="TOPIC")
@click.option("--output", default="decisions", show_default=True, metavar="TOPIC")
@click.option("--brokers", default=DEFAULT_BROKERS, show_default=True, metavar="HOST:PORT")
@click.option("--redis", default=DEFAULT_REDIS, show_default=True, metavar="URL")
@rule_flags
def command(file: str, source: str, output: str, brokers: str, redis: str, **flags: Any) -> None:
    """Write a commented config to FILE (streamfdr.yaml), or with `-` to standard output.

    An existing file is never replaced.
    """
    from streamfdr.config.checks import unsplittable
    from streamfdr.config.resolved import resolve
    from streamfdr.procedures import modes

    given = rule_mapping(**flags)
    for name in {"model", "validation"} & set(given.get("params", ())):
        given["params"][name] = str(Path(str(given["params"][name])).absolute())
    mapping = {"policies": {source: {"input": source, "output": output, **given}}}
    if "${" not in redis:
        load.from_mapping({**mapping, "redis": redis})
    policy = load.from_mapping(mapping).policies[source]
    rules, resolved = policy.rules, resolve(policy)
    mode, defaults = resolved.procedure.mode, _example_params(rules.params)
    params = _line("params", given, f"{_yaml(defaults)}  # the defaults")
    shares = _line("shares", given, '{web: 0.5, "*": 0.5}  # one guarantee over all families')
    side = _line("side", given, "high  # to discover only rises, or low for only falls")
    text = TEMPLATE.format(
        brokers=_yaml(brokers),
        redis=_yaml(redis),
        input=_yaml(source),
        output=_yaml(output),
        dead_letter=_yaml(policy.dead_letter),
        procedure=_line("procedure", given, f"{rules.procedure}  # the default"),
        alpha=rules.alpha,
        params=f"\n{params}" if "params" in given or defaults else "",
        evidence=f"\n    evidence: arms\n{side}" if resolved.has_arms else "",
        family=_yaml(given.get("family", "topic")),
        shares=f"{shares}\n" if mode is modes.MIXED and rules.family != "topic" else "",
        shards="" if rules.family == "key" or unsplittable(rules) else SHARDS_LINES,
        fields=_line("fields", given, "{id: [experiment, metric]}  # where events keep them"),
    )
    expires = mode is modes.ASYNC or resolved.takes_looks
    if mode.has_starts:
        text += f"    {'' if expires else '# '}{EXPIRY_LINE}"
    text += MAX_WAIT_LINE * mode.has_batches
    if file == "-":
        click.echo(text, nl=False)
        return
    private = _has_password(redis)
    try:
        opener = partial(os.open, mode=0o600 if private else 0o666)
        with open(file, "x", encoding="utf-8", opener=opener) as target:
            target.write(text)
    except FileExistsError:
        raise ConfigError(f"{file} already exists. Remove it, or name another file.") from None
    except OSError as error:
        raise ConfigError(f"Cannot write {file}: {error.strerror}.") from None
    click.echo(f"Wrote {file}. Next: streamfdr check -c {file} --create-topics", err=True)
    if private:
        click.echo(
            "Only you can read it, since it has Redis's password. To share it, put ${NAME} in the "
            "password's place, and set that variable.",
            err=True,
        )
    if expires:
        click.echo("It has `expire_after: 365d`. A later result is not tested.", err=True)


def _has_password(url: str) -> bool:
    """Whether one is written out, and not left to a variable."""
    return bool(re.search(r"//[^/]*:[^@]+@|password=[^&]", re.sub(r"\$\{\w+\}", "", url)))


def _example_params(params: dict[str, Any]) -> dict[str, Any]:
    """Return the numeric defaults, except w0 and b0: once written, they would ignore `alpha`."""
    numbers = {name: value for name, value in params.items() if isinstance(value, int | float)}
    return {name: value for name, value in numbers.items() if name not in ("w0", "b0")}


def _line(name: str, given: dict[str, Any], example: str) -> str:
    return f"    {name}: {_yaml(given[name])}" if name in given else f"    # {name}: {example}"


def _yaml(value: Any) -> str:
    text = yaml.safe_dump(value, default_flow_style=True, width=1 << 20, sort_keys=False)
    return re.sub(r"\n(\.\.\.\n)?\Z", "", text)
