"""`streamfdr audit`: check the output topic against decisions recomputed from the input."""

import sys
from collections import Counter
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
from streamfdr.cli.printing import MAX_LISTED_ON_TERMINAL, show
from streamfdr.errors import StreamfdrError
from streamfdr.operations.audit import Audit


@click.command("audit")
@operator_flags
@partition_flag
@from_flag
def command(partitions: tuple[int, ...], export_path: Path | None, **flags: Any) -> None:
    """Recompute the output topic from the input topic.

    Lists each answer or dead letter that is forged, missing or doubled, and then exits with 1.
    If it finds none, but some partition cannot be recomputed, it exits with 2. It writes nothing,
    so the workers can keep running.
    """
    deployment = one_policy(**flags)
    counts: Counter[str] = Counter()
    with open_export(export_path, deployment) as export:
        audit = Audit(deployment, partitions, export)
        for kind, message in audit.findings():
            counts[kind] += 1
            if counts.total() <= MAX_LISTED_ON_TERMINAL or not sys.stdout.isatty():
                show(message, f"{kind:9}", fg="red")
            elif counts.total() == MAX_LISTED_ON_TERMINAL + 1:
                show("There are more. To list them all, add `> findings.txt`.")
    lines = audit.summaries | {
        i: f"cannot be recomputed. {why}" for i, why in audit.skipped.items()
    }
    for index, line in sorted(lines.items()):
        show(f"Partition {index}: {line}")
    if counts:
        found = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
        show(found + ".", "The audit failed: ", fg="red")
        raise click.exceptions.Exit(1)
    if audit.skipped:
        raise StreamfdrError(
            f"{len(audit.skipped)} of {len(lines)} partitions could not be audited."
        )
    show("", "The audit passed.", fg="green")
