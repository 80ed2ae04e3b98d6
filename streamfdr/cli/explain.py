"""`streamfdr explain`: why one test got its threshold."""

from pathlib import Path
from typing import Any

import click

from streamfdr.cli.deployment import (
    from_flag,
    one_policy,
    open_export,
    operator_flags,
    partition_flag,
)
from streamfdr.cli.printing import show
from streamfdr.errors import StreamfdrError
from streamfdr.operations.explain import Explanation
from streamfdr.operations.recompute import CannotRecompute, starting_state


@click.command("explain")
@click.argument("id")
@operator_flags
@partition_flag
@click.option("--in-family", metavar="NAME", help="Look for the test only in this family.")
@from_flag
def command(
    id: str,
    partitions: tuple[int, ...],
    in_family: str | None,
    export_path: Path | None,
    **flags: Any,
) -> None:
    """Say why the test ID got its threshold, or why it was not tested.

    It recomputes the current epoch from the input. The exit status is 1 if there is no such test,
    and 2 if it may be in a partition that cannot be recomputed.
    """
    deployment = one_policy(**flags)
    seals, found, skipped = deployment.seals(), False, False
    misses = []
    with open_export(export_path, deployment) as export:
        for index in deployment.partitions(partitions):
            try:
                start = starting_state(deployment, index, seals.get(index), export)
                entries = Explanation(deployment, start, id, in_family).entries(seals[index])
            except CannotRecompute as error:
                skipped = True
                show(f"Partition {index} cannot be recomputed. {error}")
                continue
            misses.append(f"Not in partition {index} from offset {start.seal.offset} on.")
            for offset, outcome, reasons in entries:
                if found:
                    click.echo()
                found = True
                show("", f"Test {id!r}, partition {index}, offset {offset}", bold=True)
                for line in (outcome, *reasons):
                    show(line, "  ")
    if found:
        return
    for line in misses:
        show(line)
    if skipped:
        raise StreamfdrError(f"No test {id!r} was found, but some partitions were not searched.")
    show(f"Epoch {deployment.policy.epoch} has no test {id!r} in what was searched.")
    raise click.exceptions.Exit(1)
