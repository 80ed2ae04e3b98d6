"""`streamfdr decisions`: list the answers that a policy has written."""

import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

import click

from streamfdr.cli import targets
from streamfdr.cli.deployment import one_policy, operator_flags, refuse_family_name
from streamfdr.cli.printing import print_stderr
from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.epoch_settings import policy_in, shared_guarantees
from streamfdr.operations.output.stored_answers import decode_answer
from streamfdr.operations.results import queries
from streamfdr.operations.results.database import Tables
from streamfdr.operations.results.loading import Loader, follow
from streamfdr.operations.results.queries import Selection, gaps
from streamfdr.progress import tracked
from streamfdr.report import listing
from streamfdr.report.of_topic import TopicReport


def _time(_context: click.Context, _flag: click.Parameter, text: str | None) -> int | None:
    try:
        return None if text is None else queries.parse_time(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command("decisions")
@operator_flags
@click.option("--discoveries", is_flag=True, help="List only the discoveries.")
@click.option("--open", "only_open", is_flag=True, help="List only open tests' latest answers.")
@click.option("--in-family", metavar="NAME", help="Only this family.")
@click.option("--id", "id_part", metavar="TEXT", help="Only tests whose id contains this.")
@click.option("--prefix", metavar="TEXT", help="Only tests whose id begins with this.")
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
@click.option(
    "--db",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Keep the answers in this database, as `serve` does, and read only the new ones.",
)
@targets.report_write_errors()
def command(
    discoveries: bool,
    only_open: bool,
    in_family: str | None,
    id_part: str | None,
    prefix: str | None,
    since: int | None,
    until: int | None,
    epoch: int | None,
    form: str,
    report: str | None,
    db: Path | None,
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
    if report and db and Path(report).resolve() == db.resolve():
        raise ConfigError("--report names the database, and would destroy it. Name another file.")
    deployment = one_policy(**flags)
    selection = Selection(
        epoch=epoch, family=in_family, id_part=id_part, prefix=prefix, since=since, until=until
    )
    with Tables(db, deployment.policy.name) as tables:
        keeps = selection.has_name_of if selection.names_tests and not db else None
        folds = bool(db or only_open or discoveries)
        loader = Loader(tables, deployment.policy, deployment.servers.schemas, keeps, folds)
        with closing(follow(deployment, loader, waits=True)) as steps:
            next(caught_up for caught_up in steps if caught_up)
        tables.hold_still()
        totals = queries.totals(tables)
        warnings = gaps(deployment.policy, totals)
        if report:
            targets.save(report, _page(deployment, selection, tables, warnings))
        query = queries.discoveries if discoveries else queries.answers
        listed = _list(tables, selection, queries.open_tests if only_open else query, form)
    if not listed:
        print_stderr(_why_none(deployment.policy, totals.answers))
    mode = procedure_of(deployment.policy.rules).mode
    if only_open and mode.has_batches and not mode.has_starts:
        print_stderr("Tests in open batches are not listed. `streamfdr state show` counts them.")
    if deployment.policy.emit == "discoveries" and not discoveries:
        print_stderr("The policy has `emit: discoveries`, so it writes no other answers.")
    for warning in warnings:
        print_stderr(f"Warning: {warning}")
    sys.exit(1 if totals.unreadable else 0)


def _list(
    tables: Tables,
    selection: Selection,
    query: Callable[[Tables, Selection], Iterator[listing.Chunk]],
    form: str,
) -> bool:
    """Print the answers, and return whether there were any."""
    chunks = query(tables, selection)
    if not sys.stdout.isatty():
        chunks = tracked(chunks, "Listing", queries.totals(tables).answers, lambda x: len(x[0]))
    stream, first = sys.stdout.buffer, list(islice(chunks, 1))
    if form == "jsonl":
        listing.write_jsonl(stream, chain(first, chunks))
    elif form == "csv":
        present = listing.Present(queries.with_data(tables, selection), only_data=True)
        listing.write_as_csv(stream, chain(first, chunks), present.data)
    else:
        listing.write_table(stream, chain(first, chunks), listing.Present(query(tables, selection)))
    stream.flush()
    return bool(first)


def _why_none(policy: Policy, total: int) -> str:
    if total:
        return f"None of the policy's {total:,} answers matches."
    return f"The topic {policy.output!r} has no answers of the policy {policy.name!r}."


def _page(deployment: Deployment, selection: Selection, tables: Tables, warnings: list[str]) -> str:
    # All of an epoch, a family or the stream up to a time has a guarantee. Other parts have none.
    partial = bool(selection.id_part or selection.prefix) or selection.since is not None
    partial = partial or queries.totals(tables).missed
    shared = shared_guarantees(deployment)
    partial = partial or selection.epoch in shared  # it spent what earlier discoveries had earned
    sequels = queries.has_sequels(tables)
    report = TopicReport(
        deployment.policy, lambda epoch: policy_in(deployment, epoch), partial, shared, sequels
    )
    chunks = queries.answers(tables, selection, with_sequels=sequels)
    total = queries.totals(tables).answers
    for lines, times in tracked(chunks, "Reporting", total, lambda x: len(x[0])):
        dated = zip(map(decode_answer, lines), times, strict=True)
        for selected, run in groupby(dated, lambda x: selection.has_time_of(*x)):
            answers, written = zip(*run, strict=True)
            report.add(answers, written, selected)
    return report.page(_described(selection), warnings)


def _described(selection: Selection) -> list[str]:
    def when(time: int | None) -> str | None:
        return None if time is None else f"{listing.moment(time):%Y-%m-%d %H:%M} UTC"

    parts = {
        "epoch": selection.epoch,
        "family": selection.family,
        "ids that contain": selection.id_part,
        "ids that begin with": selection.prefix,
        "since": when(selection.since),
        "before": when(selection.until),
    }
    return [f"{name} {value}" for name, value in parts.items() if value is not None]
