"""What the operator's commands share: their flags, and printing text that users wrote."""

import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from streamfdr.cli.deployment import deployment_flags, deployment_settings
from streamfdr.cli.options import Command, pick_policy
from streamfdr.files.murmur import partition_of
from streamfdr.operations.deployment import Deployment, Servers
from streamfdr.operations.exports import Export
from streamfdr.replay.output import printable


def operator_flags(command: Command) -> Command:
    """Add the arguments of `one_policy` and `every_policy`."""
    policy = click.option("--policy", metavar="NAME", help="Which of the config's policies.")
    return deployment_flags(policy(command))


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
    type=click.Path(path_type=Path),
    metavar="EXPORT",
    help="Recompute from an export, and not from the epoch's first offset.",
)


def one_policy(policy: str | None, **flags: Any) -> Deployment:
    settings = deployment_settings(**flags)
    return Deployment(Servers(settings), pick_policy(settings, policy), partition_of)


def every_policy(policy: str | None, **flags: Any) -> list[Deployment]:
    """Or only the one that was named."""
    servers = Servers(settings := deployment_settings(**flags))
    policies = [pick_policy(settings, policy)] if policy else settings.policies.values()
    return [Deployment(servers, one, partition_of) for one in policies]


@contextmanager
def opened(path: Path | None, deployment: Deployment) -> Iterator[Export | None]:
    if path is None:
        yield None
        return
    with Export(path) as export:
        export.require_policy(deployment.policy.name, deployment.policy.input)
        yield export


def show(text: str, label: str = "", **style: Any) -> None:
    """On a terminal the text is wrapped beside its label. In a pipe it stays one line."""
    text = printable(text)
    if sys.stdout.isatty():
        width = max(shutil.get_terminal_size().columns - len(label), 40)
        lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
        text = f"\n{' ' * len(label)}".join(lines)
    click.echo(click.style(printable(label), **style) + text)


def show_table(rows: Sequence[Sequence[object]]) -> None:
    """The first row is the heading. Nothing is cut short, however narrow the terminal."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for number, row in enumerate(cells):
        line = "  ".join(map(str.ljust, row, widths)).rstrip()
        click.secho(line, bold=number == 0)
