"""`streamfdr send`: feed a file to a topic."""

import sys
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, compress, starmap
from typing import Any

import click

from streamfdr.adapters.kafka.sender import Sender
from streamfdr.cli import options
from streamfdr.cli.printing import UnusableRows, print_stderr, progress
from streamfdr.config import load
from streamfdr.errors import ConfigError, InputError
from streamfdr.events import MAX_BUNDLE_TESTS
from streamfdr.files.bundler import Bundler, Record
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.event_file import EventFile
from streamfdr.files.experiments import FINAL_TOTALS
from streamfdr.replay.output import ignore_broken_pipe


@click.command()
@click.argument("path", metavar="FILE")
@click.option("--topic", metavar="TOPIC", help="[default with -c: the policy's input]")
@click.option("--brokers", metavar="HOST:PORT", help="[default: the config's, or localhost:9092]")
@click.option(
    "--key", metavar="COLUMN", help="The record key.  [default on several partitions: the id]"
)
@click.option(
    "--bundle",
    type=click.IntRange(1, MAX_BUNDLE_TESTS),
    metavar="N",
    help="Send up to N consecutive tests of one partition and key in each record.",
)
@options.policy_flags
@options.table_flags
def command(
    path: str,
    topic: str | None,
    brokers: str | None,
    key: str | None,
    bundle: int | None,
    config: str | None,
    policy_name: str | None,
    numbers: tuple[str, ...],
    sheet: str | None,
    fixed_size: bool,
    **flags: Any,
) -> None:
    """Feed FILE to a topic, in order.

    FILE is CSV, TSV, JSON lines, Parquet or a workbook, or `-` for standard input. If you
    describe the topic's policy, with -c or with the flags that `replay` takes, the worker gives
    the same answers as `replay` does.
    """
    rule = options.rule_mapping(**flags)
    options.refuse_mixed(config, policy_name, rule)
    properties = {"bootstrap.servers": options.DEFAULT_BROKERS}
    if config:
        settings = options.read_settings(config, skip=("redis", "schema_registry", "http", "group"))
        readers = [name for name, policy in settings.policies.items() if policy.input == topic]
        policy = options.pick_policy(
            settings, policy_name or (readers[0] if len(readers) == 1 else None)
        )
        if policy.rules.format != "json" and topic in (None, policy.input):
            raise ConfigError(
                f"`send` writes JSON, and {policy.input!r} has `format: {policy.rules.format}`. "
                "Write to it with a producer that has its schema, or decide the file with `replay`."
            )
        topic, required = topic or policy.input, RequiredColumns.by(policy, fixed_size)
        properties |= settings.kafka
    elif topic:
        required = _columns_from_flags(rule, fixed_size)
    else:
        raise ConfigError("Name a topic with --topic, or a config with -c.")
    required = replace(required, numbers=numbers, sheet=sheet)
    if brokers:
        properties["bootstrap.servers"] = brokers

    sender = Sender(properties, topic)
    rule_unknown = not config and "procedure" not in rule
    try:
        with EventFile(path, required, sender.partitions, key) as file:
            unusable = _send(file, sender, Bundler(required, bundle) if bundle else None)
    except KeyboardInterrupt:
        sender.finish()
        raise InputError(
            f"Interrupted, with {sender.delivered:,} records confirmed. Before you send the file "
            "again, note that a repeat is recognised only by its id, and only within the "
            "policy's dedup_window."
        ) from None
    plural = "" if sender.partitions == 1 else "s"
    with ignore_broken_pipe(sys.stdout):
        click.echo(
            f"Sent {file.rows:,} rows as {sender.delivered:,} records to {topic} "
            f"({sender.partitions} partition{plural})."
        )
    with ignore_broken_pipe(sys.stderr):
        for note in file.columns.notes:
            print_stderr(note)
        dated = file.columns.roles.keys() & {"time", "planned", "ends", "final", "type"}
        if file.looks and file.looks.only_first_looks and not dated:
            print_stderr(f"Each test has one look here. {FINAL_TOTALS}")
        if bundle and file.keyed_by_id:
            print_stderr("With --bundle, that key only chooses the partition, and is not sent.")
        for warning in file.warnings:
            print_stderr(f"Warning: {warning}")
        if rule_unknown and file.closes_batches:
            print_stderr(
                "A close_batch record followed each batch's last row. If the policy has several "
                "families, or a rule other than relay, give -c, or --family and --procedure."
            )
    sys.exit(1 if unusable else 0)


def _columns_from_flags(rule: dict[str, Any], fixed_size: bool) -> RequiredColumns:
    """Return the columns to read. Events also get the standard names, in case the worker has
    not been given the same --field.
    """
    fields, family = load.fields_and_family(rule)
    if rule.keys() - {"family", "fields"} or fields.start or fields.end or fixed_size:
        required = RequiredColumns.by(options.single_policy(rule), fixed_size)
        return replace(required, standard_names=True)
    return replace(RequiredColumns.by_any_rule(fields, family), standard_names=True)


def _send(file: EventFile, sender: Sender, bundler: Bundler | None) -> int:
    """Send every row, and return how many were malformed. Those will become dead letters."""
    if file.has_spans and "id" not in file.columns.roles:
        raise InputError(
            f"{file.name} has no ids, by which a worker could tell its tests from others on the "
            "topic. Name a column with --field id=NAME."
        )
    unusable = UnusableRows(file)

    def send(records: Iterable[Record]) -> None:
        for record in records:
            sender.send(*record)

    with progress(file, "Sending") as chunks:
        try:
            for chunk in chunks:
                # A bundle has one key. Ids that only stood in for keys still choose partitions.
                keys = [None] * len(chunk) if bundler and file.keyed_by_id else chunk.keys
                records = zip(chunk.partitions, keys, chunk.values(), strict=True)
                send(chain.from_iterable(starmap(bundler.add, records)) if bundler else records)
                with ignore_broken_pipe(sys.stderr):
                    for row in compress(range(len(chunk)), chunk.problems):
                        unusable.add(chunk.lines[row], "malformed", str(chunk.problems[row]))
                sender.check()
        except InputError as error:
            send(bundler.finish() if bundler else ())
            sender.finish()
            raise InputError(f"{error} {sender.delivered:,} records had been sent.") from None
        send(bundler.finish() if bundler else ())
        sender.finish()
    return unusable.count
