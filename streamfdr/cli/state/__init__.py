"""`streamfdr state`: inspect and manage the state saved in Redis and the seals in Kafka."""

from pathlib import Path
from typing import Any

import click

from streamfdr.cli.deployment import (
    every_policy,
    one_policy,
    operator_flags,
    partition_flag,
    refuse_family_name,
    to_export_path,
)
from streamfdr.cli.printing import format_table, print_stderr, show
from streamfdr.cli.state.summaries import show_family, show_partitions, show_rebuild
from streamfdr.errors import NewerFormat, StreamfdrError
from streamfdr.operations.deployment import Servers
from streamfdr.operations.state import saved
from streamfdr.operations.state.export import STANDARD_STREAM, Export
from streamfdr.operations.state.rebuild import Offset, Rebuild
from streamfdr.recovery.ports import StateKey

file_argument = click.argument("file", type=click.Path(allow_dash=True), callback=to_export_path)
epoch_flag = click.option(
    "--epoch", type=click.IntRange(min=1), metavar="N", help="[default: the config's]"
)


@click.group("state")
def command() -> None:
    """List, show, export, import, rebuild or delete saved state."""


@command.command("list")
@operator_flags
@partition_flag
def list_(partitions: tuple[int, ...], **flags: Any) -> None:
    """List the saved state in Redis, for every group, cluster and epoch."""
    servers = every_policy(**flags)[0].servers
    rows = [
        (key.policy, key.group, key.epoch, key.partition, *_position(servers, key), key.cluster)
        for key in sorted(servers.store.keys(), key=lambda k: (k.policy, k.group, k.epoch, k))
        if flags["policy_name"] in (None, key.policy)
        and key.partition in (partitions or [key.partition])
    ]
    if rows:
        heading = "policy", "group", "epoch", "partition", "first", "offset", "open", "cluster"
        for number, line in enumerate(format_table([heading, *rows])):
            click.secho(line, bold=number == 0)
    else:
        show(f"Redis at {servers.store.address} holds no such state.")


def _position(servers: Servers, key: StateKey) -> tuple[object, object, object]:
    try:
        header = servers.header(key)
    except NewerFormat:
        return "-", "newer format", "-"
    if header is None:
        return "-", "damaged" if servers.store.header(key) else "marker only", "-"
    return header.seal.first, header.seal.offset, header.seal.open


@command.command("show")
@operator_flags
@partition_flag
@epoch_flag
@click.option("--in-family", metavar="NAME", help="Show this family's wealth and next threshold.")
def show_(
    partitions: tuple[int, ...], epoch: int | None, in_family: str | None, **flags: Any
) -> None:
    """Show each partition's saved state beside its seal."""
    refuse_family_name(flags["family"])
    deployment = one_policy(**flags)
    keys = saved.keys_of(deployment, epoch or deployment.policy.epoch, partitions)
    if in_family is not None:
        show_family(deployment, keys, in_family)
    elif not show_partitions(deployment, keys):
        raise click.exceptions.Exit(1)


@command.command()
@file_argument
@operator_flags
@partition_flag
@epoch_flag
def export(file: Path, partitions: tuple[int, ...], epoch: int | None, **flags: Any) -> None:
    """Write a policy's saved state to FILE, or with - to standard output.

    The workers can keep running.
    """
    deployment = one_policy(**flags)
    keys = saved.keys_of(deployment, epoch or deployment.policy.epoch, partitions)
    seals = saved.export_state(deployment, keys, file)
    say = print_stderr if file == STANDARD_STREAM else show
    for index, seal in seals.items():
        say(f"Partition {index}: exported at offset {seal.offset} in epoch {seal.epoch}.")
    for index in sorted(set(partitions or range(deployment.topic.partitions)) - seals.keys()):
        say(f"Partition {index}: Redis has no state to export.")
    if file != STANDARD_STREAM:
        show(f"Wrote {file}.")


@command.command("import")
@file_argument
@operator_flags
@partition_flag
def import_(file: Path, partitions: tuple[int, ...], **flags: Any) -> None:
    """Load an export into Redis, from FILE or with - from standard input.

    Held partitions pick it up without a restart.
    """
    deployment = one_policy(**flags)
    with Export(file) as source:
        source.require_policy(deployment.policy.name, deployment.policy.input)
        for line in saved.import_state(deployment, source, partitions):
            show(line)


def _offset(_context: click.Context, _flag: click.Parameter, text: str | None) -> int | str | None:
    if text in (None, "earliest", "latest", "undecided"):
        return text
    try:
        return int(text or "")
    except ValueError:
        raise click.BadParameter("give a number, earliest, latest or undecided.") from None


@command.command()
@operator_flags
@partition_flag
@click.option(
    "--offset",
    callback=_offset,
    metavar="N|earliest|latest|undecided",
    help="Instead, start the config's epoch at this offset. The epoch must be higher than "
    "any used so far. `undecided` goes back over the dead letters with which the last epoch "
    "ended, and never past a decided test.",
)
def rebuild(partitions: tuple[int, ...], offset: Offset | None, **flags: Any) -> None:
    """Restore the committed offsets that a stopped consumer group has lost.

    Recomputes decisions from the saved state, matches them against the output and dead-letter
    topics, and commits an offset and a seal where those end. If that point cannot be found for
    some partition, nothing is written.
    """
    job = Rebuild(one_policy(**flags), partitions)
    if offset is None:
        job.recover()
    else:
        job.begin_epoch(offset)
    job.write()
    show_rebuild(job.outcomes)


@command.command()
@operator_flags
@partition_flag
@epoch_flag
@click.option("--cluster", metavar="ID", help="Another cluster's state, as `state list` names it.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
def delete(
    partitions: tuple[int, ...], epoch: int | None, cluster: str | None, yes: bool, **flags: Any
) -> None:
    """Delete the state of an epoch that is over."""
    deployment = one_policy(**flags)
    keys = saved.keys_of(deployment, epoch or deployment.policy.epoch, partitions, cluster)
    saved.require_unused(deployment, keys)
    what = (
        f"the state of the policy {keys[0].policy!r} in epoch {keys[0].epoch}, under the group "
        f"{keys[0].group!r}, partitions {', '.join(str(key.partition) for key in keys)}"
    )
    if unsealed := saved.unsealed(deployment, keys):
        show(
            f"Only the output could then show that partition {unsealed[0]} was ever decided. A "
            "worker may take it for a new stream, and answer its records again."
        )
    if not yes:
        try:
            click.confirm(f"Delete {what}?", abort=True)
        except click.Abort:
            raise StreamfdrError("Nothing was deleted. Answer y, or pass --yes.") from None
        saved.require_unused(deployment, keys)  # a worker may have started during the prompt
    for key in keys:
        deployment.servers.store.delete(key)
    show(f"Deleted {what}.")
