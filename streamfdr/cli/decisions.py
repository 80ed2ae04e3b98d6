"""`streamfdr decisions`: list the answers that a policy has written."""

import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, islice
from typing import Any

import click

from streamfdr.cli import targets
from streamfdr.cli.deployment import one_policy, operator_flags, refuse_family_name
from streamfdr.cli.printing import print_stderr
from streamfdr.config.convert import milliseconds
from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError
from streamfdr.operations.decisions import Chunk, Selection, WrittenAnswers
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.epoch_settings import policy_in, shared_guarantees
from streamfdr.operations.output.stored_answers import decode_answer
from streamfdr.report import listing
from streamfdr.report.of_topic import TopicReport


def _time(_context: click.Context, _flag: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if (ago := milliseconds(text)) is not None:
        return round(time.time() * 1000) - ago
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise click.BadParameter(
            "give a date such as 2026-03-01, a time such as 2026-03-01T09:30+01:00, or how long "
            "ago, such as 7d."
        ) from None
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)


@click.command("decisions")
@operator_flags
@click.option("--discoveries", is_flag=True, help="List only the discoveries.")
@click.option("--open", "only_open", is_flag=True, help="List only open tests' latest answers.")
@click.option("--in-family", metavar="NAME", help="Only this family.")
@click.option("--id", "id_part", metavar="TEXT", help="Only tests whose id contains this.")
@click.option(
    "--since",
    callback=_time,
    metavar="TIME",
    help="Only answers written from then on: a date or time (UTC by default), or an age like 7d.",
)
@click.option("--until", callback=_time, metavar="TIME", help="Only answers written before then.")
@click.option("--epoch", type=click.IntRange(min=1), metavar="N", help="[default: all]")
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "jsonl"]),
    default="table",
    show_default=True,
)
@click.option("--report", metavar="PAGE.html", help="Also write a page that sums them up.")
@targets.report_write_errors()
def command(
    discoveries: bool,
    only_open: bool,
    in_family: str | None,
    id_part: str | None,
    since: int | None,
    until: int | None,
    epoch: int | None,
    form: str,
    report: str | None,
    **flags: Any,
) -> None:
    """List the answers that a policy has written, in every epoch. Workers can keep running.

    --discoveries and --open shorten the list, but not the report, which needs every test.
    """
    if discoveries and only_open:
        raise ConfigError("An open test is no discovery yet. Give --discoveries or --open.")
    if since is not None and until is not None and since >= until:
        raise ConfigError("--since is not before --until, so no answer could match. Swap them.")
    if sys.stdout is None:
        raise ConfigError("Standard output is closed. To drop it, add `> /dev/null`.")
    refuse_family_name(flags["family"])
    targets.check(report, flags["config"] and str(flags["config"]), sys.stdout)
    deployment = one_policy(**flags)
    selection = Selection(
        epoch=epoch,
        family=in_family,
        id_part=id_part,
        since=since,
        until=until,
        only_discoveries=discoveries and not report,
        lists_open=only_open,
    )
    with WrittenAnswers(deployment, selection) as written:
        warnings = list(_gaps(deployment.policy, written))
        if report:
            targets.save(report, _page(deployment, selection, written, warnings))
        chunks = written.open_tests() if only_open else written.chunks(discoveries)
        listed = _list(written, chunks, form)
    if not listed:
        print_stderr(_why_none(deployment.policy, written.total))
    mode = procedure_of(deployment.policy.rules).mode
    if only_open and mode.has_batches and not mode.has_starts:
        print_stderr("Tests in open batches are not listed. `streamfdr state show` counts them.")
    if deployment.policy.emit == "discoveries" and not discoveries:
        print_stderr("The policy has `emit: discoveries`, so it writes no other answers.")
    for warning in warnings:
        print_stderr(f"Warning: {warning}")
    sys.exit(1 if written.unreadable else 0)


def _list(written: WrittenAnswers, chunks: Iterator[Chunk], form: str) -> bool:
    """Print the answers, and return whether there were any."""
    stream, first = sys.stdout.buffer, list(islice(chunks, 1))
    if form == "jsonl":
        listing.write_jsonl(stream, chain(first, chunks))
    elif form == "csv":
        listing.write_as_csv(stream, chain(first, chunks), written.data_fields)
    else:
        listing.write_table(stream, chain(first, chunks), written.fields, written.data_fields)
    stream.flush()
    return bool(first)


def _why_none(policy: Policy, total: int) -> str:
    if total:
        return f"None of the policy's {total:,} answers matches."
    return f"The topic {policy.output!r} has no answers of the policy {policy.name!r}."


def _gaps(policy: Policy, written: WrittenAnswers) -> Iterator[str]:
    if written.trimmed:
        yield (
            f"Retention has deleted the oldest records of {policy.output!r}, so earlier answers "
            "may be missing."
        )
    if written.unreadable:
        yield (
            f"Records that name the policy but are not answers were left out: "
            f"{written.unreadable:,}. `streamfdr audit` says where they are."
        )


def _page(
    deployment: Deployment, selection: Selection, written: WrittenAnswers, warnings: list[str]
) -> str:
    # All of an epoch, a family or the stream up to a time has a guarantee. Other parts have none.
    partial = bool(selection.id_part) or selection.since is not None or written.trimmed
    shared = shared_guarantees(deployment)
    partial = partial or selection.epoch in shared  # it spent what earlier discoveries had earned
    report = TopicReport(
        deployment.policy, lambda epoch: policy_in(deployment, epoch), partial, shared
    )
    for lines, times in written.chunks():
        report.add(list(map(decode_answer, lines)), times)
    return report.page(_described(selection), warnings)


def _described(selection: Selection) -> list[str]:
    def when(time: int | None) -> str | None:
        return None if time is None else f"{listing.moment(time):%Y-%m-%d %H:%M} UTC"

    parts = {
        "epoch": selection.epoch,
        "family": selection.family,
        "ids that contain": selection.id_part,
        "since": when(selection.since),
        "before": when(selection.until),
    }
    return [f"{name} {value}" for name, value in parts.items() if value is not None]
