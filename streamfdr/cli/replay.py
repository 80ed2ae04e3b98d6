"""`streamfdr replay`: decide a file as the worker would."""

import gc
import json
import sys
import time
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import click

from streamfdr.cli import options, targets
from streamfdr.cli.printing import UnusableRows, format_table, print_stderr, progress
from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError, InputError
from streamfdr.evidence.rules import CONDITION as ARMS_CONDITION
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.event_file import EventFile
from streamfdr.procedures import modes
from streamfdr.replay.of_file import FileReport
from streamfdr.replay.output import (
    CsvOutput,
    JsonOutput,
    ignore_broken_pipe,
)
from streamfdr.replay.run import Replay
from streamfdr.replay.summary import Summary
from streamfdr.report.escaping import printable

ROW_BYTES = 21  # in a usual file


@click.command()
@click.argument("path", metavar="FILE")
@options.policy_flags
@options.table_flags
@click.option(
    "--partitions",
    type=click.IntRange(1, 10_000),
    default=1,
    metavar="N",
    help="Decide as on a topic with this many partitions.",
)
@click.option(
    "--key", metavar="COLUMN", help="The record key.  [default with --partitions: the id]"
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["summary", "jsonl", "csv"]),
    help="What to print.  [default: summary on a terminal, jsonl in a pipe]",
)
@click.option("--report", metavar="PAGE.html", help="Also write a page that sums it up.")
@click.option("--save-model", metavar="FILE", help="Save what the rule's learner has learnt.")
@targets.report_write_errors()
def command(
    path: str,
    config: str | None,
    policy_name: str | None,
    numbers: tuple[str, ...],
    sheet: str | None,
    fixed_size: bool,
    partitions: int,
    key: str | None,
    form: str | None,
    report: str | None,
    save_model: str | None,
    **flags: Any,
) -> None:
    """Decide FILE as the worker would, with no server.

    FILE is CSV, TSV, JSON lines, Parquet or a workbook, or `-` for standard input.
    The rule is `relay` unless --procedure or a config names another. With jsonl or csv, the
    summary goes to standard error.
    """
    policy = _policy(config, policy_name, options.rule_mapping(**flags))
    if sys.stdout is None:
        raise ConfigError("Standard output is closed. To drop it, add `> /dev/null`.")
    form = form or ("summary" if sys.stdout.isatty() else "jsonl")
    source = sys.stdin if path == "-" else path
    if targets.is_same_file(source, sys.stdout):
        raise ConfigError(
            "The output goes to the input file, which `>` empties before we can read it and "
            "`>>` makes endless. Send it to another file."
        )
    targets.check(report, source, config, sys.stdout)
    targets.check(save_model, source, config, sys.stdout, report)
    if save_model:
        _check_learns(policy, partitions)
    required = replace(RequiredColumns.by(policy, fixed_size), numbers=numbers, sheet=sheet)
    required = replace(required, every_column=form == "csv")
    with EventFile(path, required, partitions, key) as file:
        replay = Replay(policy, partitions, timestamp=int(time.time() * 1000))
        if replay.procedure.mode is modes.BATCH and "batch" not in file.columns.roles:
            raise InputError(
                f"{replay.procedure.name} needs batches, and {file.name} has no column "
                "batch. Name one with --field batch=NAME, or use `bh` for one batch of everything."
            )
        if (file.lines.size or 0) > ROW_BYTES * replay.many_rows:
            replay.expect_many_rows()
            gc.freeze()  # so that collections, and the exit, need not walk numba's many objects
        summary = Summary(file, replay)
        page = FileReport(summary) if report else None
        _run(file, summary, form, page, saves=bool(report or save_model))
        summary.settle()
    if report and page:
        targets.save(report, page.page())
    if save_model:
        targets.save(save_model, json.dumps(replay.partitions[0].model(), indent=1) + "\n")
    with ignore_broken_pipe(sys.stdout if form == "summary" else sys.stderr):
        for line in _summary_lines(summary):
            click.echo(printable(line), err=form != "summary")
    with ignore_broken_pipe(sys.stderr):
        for warning in summary.warnings():
            print_stderr(f"Warning: {warning}")
    sys.exit(1 if summary.unusable else 0)


def _run(
    file: EventFile, summary: Summary, form: str, page: FileReport | None, saves: bool
) -> None:
    """Decide the file and print the output. If `saves` is set, carry on past a closed pipe."""
    printing = ignore_broken_pipe if saves else nullcontext
    replay = summary.replay
    unusable = UnusableRows(file)
    output: JsonOutput | CsvOutput | None = None
    if form == "jsonl":
        output = JsonOutput(sys.stdout.buffer)
    elif form == "csv":
        output = CsvOutput(sys.stdout.buffer, replay.policy, file)
    with progress(file, "Deciding", quiet=output is not None and sys.stdout.isatty()) as chunks:
        for chunk, steps in replay.run(chunks):
            for step in steps:
                summary.add(step)
                with ignore_broken_pipe(sys.stderr):
                    for bad in step.result.rejections:
                        message = step.problem(bad.offset) or bad.message
                        unusable.add(step.line(bad.offset), bad.reason, message, bad.index)
            if page:
                page.write(chunk, steps)
            if output:
                with printing(sys.stdout):
                    output.write(chunk, steps)
    if output:
        with printing(sys.stdout):
            output.close()


def _check_learns(policy: Policy, partitions: int) -> None:
    rules = policy.rules
    if "features" not in RequiredColumns.by(policy).paths:
        raise ConfigError(
            f"{rules.procedure} learns no model here. Use contextual or a cw rule, with a learner."
        )
    if rules.params["frozen"]:
        raise ConfigError("A frozen model learns nothing. Add --param frozen=false.")
    if partitions > 1 or rules.family != "topic":
        raise ConfigError(
            "Each family in each partition learns alone, so there is no one model to save. "
            "Use `family: topic` and one partition."
        )


def _policy(config: str | None, name: str | None, rule: dict[str, Any]) -> Policy:
    options.refuse_mixed(config, name, rule)
    if config:
        unused = ("kafka", "redis", "schema_registry", "http", "group")
        settings = options.read_settings(config, skip=unused)
        return options.pick_policy(settings, name)
    return options.single_policy(rule)


def _summary_lines(summary: Summary) -> list[str]:
    table = [f"  {line}" for line in format_table(summary.figures().items(), right_aligned=[1])]
    condition = summary.replay.procedure.condition
    if summary.replay.policy.rules.evidence == "arms":
        condition += ARMS_CONDITION
    return [summary.title, *table, summary.conclusion(), condition, *summary.notes()]
