"""`streamfdr explain`: why one test got its threshold."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import click

from streamfdr.cli.deployment import (
    from_flag,
    one_policy,
    open_export,
    operator_flags,
    partition_flag,
    refuse_family_name,
)
from streamfdr.cli.explain_entries import sentences, verdicts
from streamfdr.cli.printing import show
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.epoch_settings import carried_into, route_through
from streamfdr.operations.explain import Entry, Explanation, condensed
from streamfdr.operations.output.index import OutputIndex
from streamfdr.operations.recompute import CannotRecompute, route_to_check
from streamfdr.operations.state.export import Export
from streamfdr.recovery.load import StartingState


@click.command("explain")
@click.argument("id")
@operator_flags
@partition_flag
@click.option("--in-family", metavar="NAME", help="Look for the test only in this family.")
@click.option(
    "--epoch", type=click.IntRange(min=1), metavar="N", help="An earlier epoch to look in."
)
@from_flag
def command(
    id: str,
    partitions: tuple[int, ...],
    in_family: str | None,
    epoch: int | None,
    export_path: Path | None,
    **flags: Any,
) -> None:
    """Say why the test ID got its threshold, or why it was not tested.

    It recomputes the config's epoch, or --epoch, from the input. The exit status is 1 if there is
    no such test, and 2 if it may be in a partition that cannot be recomputed.
    """
    refuse_family_name(flags["family"])
    deployment = one_policy(**flags)
    asked = epoch
    epoch = asked and carried_into(deployment, asked)  # whose route crosses the earlier ones
    seals, found, misses, skipped = deployment.seals(), [], [], []
    with open_export(export_path, deployment) as export, ExitStack() as stack:
        output = cache(lambda: stack.enter_context(OutputIndex(deployment)))
        for index in deployment.partitions(partitions):
            try:
                start, entries = _search(
                    deployment, index, seals.get(index), epoch, export, output, id, in_family
                )
            except CannotRecompute as error:
                skipped.append(f"Partition {index} cannot be recomputed. {error}")
                continue
            with suppress(CannotRecompute):
                while asked and start.seal.epoch > asked and start.seal.carried:
                    start, earlier = _search_before(deployment, start, export, id, in_family)
                    entries = earlier + entries
            misses.append(f"Not in partition {index} from offset {start.seal.offset} on.")
            found += [(index, entry) for entry in condensed(entries)]
    if found:
        _show_entries(id, found)
    for line in skipped if found else skipped + misses:
        show(line)
    if found:
        return
    if skipped:
        raise StreamfdrError(f"No test {id!r} was found, but some partitions were not searched.")
    searched = epoch or deployment.policy.epoch
    show(f"Epoch {searched} has no test {id!r} in what was searched.")
    if searched > 1:
        show("To look in an earlier epoch, add --epoch. `streamfdr decisions` lists them all.")
    raise click.exceptions.Exit(1)


def _search(
    deployment: Deployment,
    index: int,
    seal: Seal | None,
    epoch: int | None,
    export: Export | None,
    output: Callable[[], OutputIndex],
    id: str,
    family: str | None,
) -> tuple[StartingState, list[Entry]]:
    """Return the state from which a partition was searched, and what was found."""
    current = epoch is None or (seal and seal.epoch == epoch == deployment.policy.epoch)
    if current:
        route = route_to_check(deployment, index, seal, export)
    else:
        assert epoch
        route = route_through(deployment, index, epoch, seal, export)
    explanation = Explanation(deployment, route, id, family)
    if route.goal == seal:
        return route.start, explanation.entries()
    return route.start, explanation.past_entries(output())


def _search_before(
    deployment: Deployment, later: StartingState, export: Export | None, id: str, family: str | None
) -> tuple[StartingState, list[Entry]]:
    """`_search` for what led to a state, where one route could not cross the changes of epoch."""
    seal, carried = later.seal, later.seal.carried
    assert carried
    epoch = carried.epoch if seal.offset == seal.first else seal.epoch
    route = route_through(deployment, later.index, epoch, seal, export)
    if (route.start.seal.epoch, route.start.seal.offset) >= (seal.epoch, seal.offset):
        raise CannotRecompute("No earlier state is left.")
    return route.start, Explanation(deployment, route, id, family).entries_on_route()


def _show_entries(id: str, found: list[tuple[int, Entry]]) -> None:
    for verdict in verdicts(id, [entry for _, entry in found]):
        show("", verdict, bold=True)
    for number, (index, entry) in enumerate(found):
        if number:
            click.echo()
        show(f"Partition {index}, offset {entry.offset}:")
        for line in sentences(entry):
            show(line, "  ")
