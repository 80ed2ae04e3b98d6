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
from streamfdr.engine.gauges import FamilyGauges, Gauges, measure_family
from streamfdr.errors import ConfigError, NewerFormat, StateError, StreamfdrError
from streamfdr.operations.deployment import Deployment, Servers
from streamfdr.operations.state import saved
from streamfdr.operations.state.export import STANDARD_STREAM, Export
from streamfdr.operations.state.rebuild import VALID_SEAL_ADVICE, Offset, Rebuild
from streamfdr.text import did_you_mean
from streamfdr.worker.ports import StateKey

FAMILIES_SHOWN = 10
FAMILIES_COMPARED = 1000  # in each partition, with a name that may be misspelt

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
        _show_family(deployment, keys, in_family)
        return
    damaged = False
    for key in keys:
        if key != keys[0]:
            click.echo()
        show("", f"Partition {key.partition}, epoch {key.epoch}", bold=True)
        try:
            for name, text in _facts(deployment, key).items():
                show(text, f"  {name:16}")
        except StateError as error:
            damaged = True
            show(str(error), "  ")
    if damaged:
        raise click.exceptions.Exit(1)


def _show_family(deployment: Deployment, keys: list[StateKey], name: str) -> None:
    """A family may span partitions, and then each has its own share of the wealth."""
    found, others = [], set[str]()
    for key in keys:
        start = saved.load(deployment, key)
        processor = start.partition().processor
        found.append((key, start.seal, measure_family(processor, name)))
        others.update(processor.families.oldest_names(FAMILIES_COMPARED))
    formed_by = start.policy.rules.family
    if formed_by == "topic" and name != start.policy.input:
        raise ConfigError(
            f"The policy has one family, {start.policy.input!r}. Leave out --in-family."
        )
    known = [one for one in found if one[2].known]
    if not known:
        show(f"The saved state has no family {name!r}.{did_you_mean(name, others)}")
    if formed_by == "key" or not known:  # a key has one partition, and new families are alike
        found = known or found[:1]
    for key, seal, gauges in found:
        where = f"partition {key.partition}, epoch {key.epoch}, as saved at offset {seal.offset}"
        show("", f"Family {name!r} in {where}" if known else "A new family starts with", bold=True)
        for label, value in _figures(gauges).items():
            show(f"{value:.6g}", f"  {label:16}")
        if gauges.next_threshold is None:
            show("not known until its batch closes", f"  {'next threshold':16}")


def _figures(gauges: Gauges | FamilyGauges) -> dict[str, float]:
    figures = {
        "wealth": gauges.wealth,
        "next threshold": gauges.next_threshold,
        "FDP estimate": gauges.fdp_estimate,
    }
    return {name: value for name, value in figures.items() if value is not None}


def _facts(deployment: Deployment, key: StateKey) -> dict[str, str]:
    start = saved.load(deployment, key)
    state, seal = start.seal, deployment.seals().get(key.partition)
    gauges = start.partition().gauges(FAMILIES_SHOWN)
    settings = {name: value for name, value in state.fingerprint.items() if name != "constants"}
    facts = {
        "saved at": f"offset {state.offset}; the epoch began at {state.first}",
        "seal": f"offset {seal.offset} in epoch {seal.epoch}" if seal else "none",
        "settings": ", ".join(f"{name}={value}" for name, value in settings.items()),
        "shards": str(state.shards),
        "families": f"{gauges.families:,}",
        "open tests": f"{gauges.open_tests:,}",
    }
    if state.carried:
        what = "wealth, open tests and ids" if state.carried.wealth else "open tests and ids"
        facts["carried"] = f"the {what} of epoch {state.carried.epoch}"
    if key.partition < deployment.topic.partitions:
        facts["input"] = "offsets {} to {}".format(*deployment.bounds(key.partition))
    worst = " (the worst of any family; see --in-family)" if gauges.families > 1 else ""
    facts |= {name: f"{x:.6g}{worst}" for name, x in _figures(gauges).items()}
    if gauges.families > 1 and gauges.family_wealth:
        named = (f"{name!r} {wealth:.6g}" for name, wealth in gauges.family_wealth.items())
        facts["oldest families"] = ", ".join(named)
    return facts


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
    for index, line in sorted(job.summaries.items()):
        show(f"Partition {index}: {line}")
    show("Start the workers." if job.seals else f"Nothing was changed. {VALID_SEAL_ADVICE}")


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
            f"Nothing else shows that partition {unsealed[0]} was ever decided. A worker would "
            "take it for a new stream, and answer its records again."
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
