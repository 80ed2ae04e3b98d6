"""`streamfdr replay`: decide a file as the worker would."""

import sys
import time
from contextlib import ExitStack
from typing import Any

import click

from streamfdr.cli import options
from streamfdr.cli.reading import Unusable, progress, say
from streamfdr.config import load
from streamfdr.config.settings import Policy
from streamfdr.errors import InputError
from streamfdr.replay.columns import Wanted
from streamfdr.replay.decide import Replay, Step
from streamfdr.replay.files import EventFile, Record
from streamfdr.replay.output import CsvOutput, JsonOutput, printable
from streamfdr.replay.summary import Summary

TOPIC = "hypotheses"  # names the policy and its family when no config does


@click.command()
@click.argument("path", metavar="FILE")
@options.policy_flags
@click.option(
    "--partitions",
    type=click.IntRange(1, 10_000),
    default=1,
    metavar="N",
    help="Decide as on a topic with this many.",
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
def command(
    path: str,
    config: str | None,
    policy_name: str | None,
    partitions: int,
    key: str | None,
    form: str | None,
    **flags: Any,
) -> None:
    """Decide FILE as the worker would, with no server.

    FILE is CSV, TSV or JSON lines, or `-` for standard input. The rule is `steady` unless
    --procedure or a config names another. With jsonl or csv, the summary goes to standard error.
    """
    policy = _policy(config, policy_name, options.rule_mapping(**flags))
    form = form or ("summary" if sys.stdout.isatty() else "jsonl")
    with ExitStack() as stack:
        file = stack.enter_context(EventFile(path, Wanted.by(policy), partitions, key))
        replay = Replay(policy, partitions, timestamp=int(time.time() * 1000))
        if replay.procedure.timing == "batch" and "batch" not in file.columns.roles:
            raise InputError(
                f"{replay.procedure.name} needs batches, and {file.lines.name} has no column "
                "batch. Name one with --field batch=NAME, or use `bh` for one batch of everything."
            )
        summary, unusable = Summary(file, replay), Unusable(file)
        outputs: list[JsonOutput | CsvOutput] = []
        if form == "jsonl":
            outputs.append(JsonOutput(sys.stdout.buffer, policy))
        elif form == "csv":
            outputs.append(CsvOutput(sys.stdout.buffer, policy, file))

        def take(chunk: list[Record], steps: list[Step]) -> None:
            for step in steps:
                summary.add(step)
                for letter in step.checkpoint.dead_letters:
                    unusable.add(step.record(letter.offset), letter.reason, letter.message)
            for output in outputs:
                output.write(chunk, steps)

        quiet = form != "summary" and sys.stdout.isatty()
        with progress(file, "Deciding", quiet) as chunks:
            for chunk in chunks:
                take(chunk, replay.step(chunk))
        take([], replay.finish())
        for output in outputs:
            output.close()
    for line in _lines(summary):
        click.echo(printable(line), err=form != "summary")
    for warning in summary.warnings():
        say(f"Warning: {warning}")
    sys.exit(1 if unusable.count else 0)


def _policy(config: str | None, name: str | None, rule: dict[str, Any]) -> Policy:
    options.refuse_mixed(config, name, rule)
    if config:
        settings = options.read_settings(config, skip=("kafka", "redis", "http", "group"))
        return options.pick_policy(settings, name)
    policy = {"input": TOPIC, "output": "decisions", "procedure": options.DEFAULT_PROCEDURE, **rule}
    return load.from_mapping({"policies": {TOPIC: policy}}).policies[TOPIC]


def _lines(summary: Summary) -> list[str]:
    figures = summary.figures()
    names, values = max(map(len, figures)), max(map(len, figures.values()))
    table = [f"  {name:<{names}}  {value:>{values}}" for name, value in figures.items()]
    return [summary.title, *table, *summary.notes()]
