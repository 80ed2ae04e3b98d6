"""`streamfdr replay`: decide a file as the worker would."""

import json
import os
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TextIO

import click

from streamfdr.cli import options
from streamfdr.cli.printing import UnusableRows, format_table, print_stderr, progress
from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError, InputError
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.records import EventFile
from streamfdr.procedures import modes
from streamfdr.replay.output import (
    CsvOutput,
    JsonOutput,
    ignore_broken_pipe,
    printable,
    redirect_to_null,
)
from streamfdr.replay.report.page import Report
from streamfdr.replay.run import Replay
from streamfdr.replay.summary import Summary


@contextmanager
def _report_write_errors() -> Iterator[None]:
    """Make a failed write exit with 2. Python would exit with 1, which means that we finished."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.filename:  # an error from writing to a stream has no file name
            raise
        redirect_to_null(sys.stdout)
        raise ConfigError(f"The output is cut short: {error.strerror}.") from None


@click.command()
@click.argument("path", metavar="FILE")
@options.policy_flags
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
@click.option("--report", metavar="PAGE.html", help="Also write a page of charts.")
@click.option("--save-model", metavar="FILE", help="Save what the rule's learner has learnt.")
@_report_write_errors()
def command(
    path: str,
    config: str | None,
    policy_name: str | None,
    partitions: int,
    key: str | None,
    form: str | None,
    report: str | None,
    save_model: str | None,
    **flags: Any,
) -> None:
    """Decide FILE as the worker would, with no server.

    FILE is CSV, TSV or JSON lines, or `-` for standard input. The rule is `steady` unless
    --procedure or a config names another. With jsonl or csv, the summary goes to standard error.
    """
    policy = _policy(config, policy_name, options.rule_mapping(**flags))
    if sys.stdout is None:
        raise ConfigError("Standard output is closed. To drop it, add `> /dev/null`.")
    form = form or ("summary" if sys.stdout.isatty() else "jsonl")
    source = sys.stdin if path == "-" else path
    if _is_same_file(source, sys.stdout):
        raise ConfigError(
            "The output goes to the input file, which `>` empties before we can read it and "
            "`>>` makes endless. Send it to another file."
        )
    _check_target(report, source, config, sys.stdout)
    _check_target(save_model, source, config, sys.stdout, report)
    if save_model:
        _check_learns(policy, partitions)
    with EventFile(path, RequiredColumns.by(policy), partitions, key) as file:
        replay = Replay(policy, partitions, timestamp=int(time.time() * 1000))
        if replay.procedure.mode is modes.BATCH and "batch" not in file.columns.roles:
            raise InputError(
                f"{replay.procedure.name} needs batches, and {file.lines.name} has no column "
                "batch. Name one with --field batch=NAME, or use `bh` for one batch of everything."
            )
        summary = Summary(file, replay)
        page = Report(summary) if report else None
        _run(summary, form, page, saves=bool(report or save_model))
    if report and page:
        _save(report, page.page())
    if save_model:
        _save(save_model, json.dumps(replay.partitions[0].model(), indent=1) + "\n")
    with ignore_broken_pipe(sys.stdout if form == "summary" else sys.stderr):
        for line in _summary_lines(summary):
            click.echo(printable(line), err=form != "summary")
    with ignore_broken_pipe(sys.stderr):
        for warning in summary.warnings():
            print_stderr(f"Warning: {warning}")
    sys.exit(1 if summary.unusable else 0)


def _run(summary: Summary, form: str, page: Report | None, saves: bool) -> None:
    """Decide the file and print the output. If `saves` is set, carry on past a closed pipe."""
    printing = ignore_broken_pipe if saves else nullcontext
    file, replay = summary.file, summary.replay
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
                    for offset, reason, message in step.result.rejections:
                        unusable.add(step.record(offset), reason, message)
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
    if "features" not in RequiredColumns.by(policy).reads:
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


def _check_target(target: str | None, *others: str | TextIO | None) -> None:
    """Refuse, before any work is done, a path that is unwritable or is one of `others`."""
    if target is None:
        return
    path = Path(target)
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        raise ConfigError(f"Cannot write {target}. Name a file in a folder that exists.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise ConfigError(f"Cannot write {target}: no permission. Name another file.")
    if any(_is_same_file(target, other) for other in others):
        raise ConfigError(
            f"Writing {target} would destroy the input, or another output. Name another file."
        )


def _is_same_file(*files: str | TextIO | None) -> bool:
    """Return whether both are one regular file. A terminal or /dev/null may be used twice."""
    one, other = map(_identity, files)
    return one is not None and one == other


def _identity(file: str | TextIO | None) -> object:
    if file is None:
        return None
    try:
        status = os.stat(file if isinstance(file, str) else file.fileno())
    except OSError:
        return os.path.realpath(file) if isinstance(file, str) else None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _save(target: str, text: str) -> None:
    try:
        Path(target).write_text(text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"Cannot write {target}: {error.strerror}.") from None


def _policy(config: str | None, name: str | None, rule: dict[str, Any]) -> Policy:
    options.refuse_mixed(config, name, rule)
    if config:
        settings = options.read_settings(config, skip=("kafka", "redis", "http", "group"))
        return options.pick_policy(settings, name)
    return options.single_policy({"procedure": options.DEFAULT_PROCEDURE, **rule})


def _summary_lines(summary: Summary) -> list[str]:
    table = [f"  {line}" for line in format_table(summary.figures().items(), right_aligned=[1])]
    return [summary.title, *table, *summary.notes()]
