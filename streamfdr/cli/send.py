"""`streamfdr send`: feed a file to a topic."""

import os
import sys
from dataclasses import replace
from typing import Any

import click
import numpy as np

from streamfdr.adapters.kafka.sender import Sender
from streamfdr.cli import options
from streamfdr.cli.reading import Unusable, progress, say
from streamfdr.codec.layout import find
from streamfdr.config import load, rules
from streamfdr.config.setting import Setting
from streamfdr.errors import ConfigError, InputError
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.file_warnings import FileWarnings
from streamfdr.files.records import EventFile, Record
from streamfdr.procedures.interface import Floats
from streamfdr.replay.output import ignore_broken_pipe


@click.command()
@click.argument("path", metavar="FILE")
@click.option("--topic", metavar="TOPIC", help="[default with -c: the policy's input]")
@click.option("--brokers", metavar="HOST:PORT", help="[default: the config's, or localhost:9092]")
@click.option(
    "--key", metavar="COLUMN", help="The record key.  [default on several partitions: the id]"
)
@options.policy_flags
def command(
    path: str,
    topic: str | None,
    brokers: str | None,
    key: str | None,
    config: str | None,
    policy_name: str | None,
    **flags: Any,
) -> None:
    """Feed FILE to a topic, in order.

    FILE is CSV, TSV or JSON lines, or `-` for standard input. Describe the topic's policy, with
    -c or with the flags that `replay` takes, and the worker's answers are those of `replay`.
    """
    rule = options.rule_mapping(**flags)
    options.refuse_mixed(config, policy_name, rule)
    properties = {"bootstrap.servers": "localhost:9092"}
    if config:
        settings = options.read_settings(config, skip=("redis", "http", "group"))
        readers = [name for name, policy in settings.policies.items() if policy.input == topic]
        policy = options.pick_policy(
            settings, policy_name or (readers[0] if len(readers) == 1 else None)
        )
        topic, wanted = topic or policy.input, RequiredColumns.by(policy)
        properties |= settings.kafka
    elif topic:
        wanted = _wanted(rule)
    else:
        raise ConfigError("Name a topic with --topic, or a config with -c.")
    if brokers:
        properties["bootstrap.servers"] = brokers

    sender = Sender(properties, topic)
    guessing = not config and "procedure" not in rule
    if guessing and "family" not in rule and (key or sender.partitions > 1):
        wanted = replace(wanted, closes_batches=False)  # we cannot tell whose batch a row is in
    try:
        if path != "-" and os.path.isfile(path):
            _read_through(path, wanted, key)
        with EventFile(path, wanted, sender.partitions, key) as file:
            field = next(role for role in wanted.values if role in file.columns.roles)
            signs = FileWarnings(field, wanted.timing)
            unusable = _send(file, sender, signs, file.columns.roles[field])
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
            say(note)
        for warning in file.warnings + signs.warnings():
            say(f"Warning: {warning}")
        if guessing and "batch" in file.columns.roles:
            _warn_of_guess(file)
    sys.exit(1 if unusable else 0)


def _wanted(rule: dict[str, Any]) -> RequiredColumns:
    """From flags. The worker may not have been given the same --field, so serve both."""
    if rule.keys() - {"family", "fields"}:
        policy = {"input": "in", "output": "out", **rule}
        found = load.from_mapping({"policies": {"send": policy}}).policies["send"]
        return replace(RequiredColumns.by(found), standard_names=True)
    return RequiredColumns(
        rules.fields(Setting(rule.get("fields"), "fields"), None),
        rules.family(Setting(rule.get("family", "topic"), "family")),
        standard_names=True,
    )


def _read_through(path: str, wanted: RequiredColumns, key: str | None) -> None:
    """Records cannot be taken back, so find what would stop us before sending any."""
    with EventFile(path, wanted, key=key) as file, progress(file, "Checking") as chunks:
        for _ in chunks:
            pass


def _send(file: EventFile, sender: Sender, signs: FileWarnings, column: str) -> int:
    """Returns how many rows were no events. They are sent too, and become dead letters."""
    unusable = Unusable(file)
    with progress(file, "Sending") as chunks:
        try:
            for chunk in chunks:
                for record in chunk:
                    sender.send(record.partition, record.key, record.value)
                    if record.row and record.row.problem:
                        with ignore_broken_pipe(sys.stderr):
                            unusable.add(record, "malformed", record.row.problem)
                signs.add(_values(chunk, column))
                sender.check()
        except InputError as error:
            sender.finish()
            raise InputError(f"{error} {sender.delivered:,} records had been sent.") from None
        sender.finish()
    return unusable.count


def _values(chunk: list[Record], column: str) -> Floats:
    found = (find(record.row.event, column) for record in chunk if record.row)
    return np.array([x for x in found if type(x) in (int, float) and 0 <= x < 1e300], float)


def _warn_of_guess(file: EventFile) -> None:
    if file.closes_batches:
        say(
            "A close_batch record followed each batch. For a rule that has no batches, leave "
            "them out by giving -c or --procedure."
        )
    elif not file.source.has_types:
        say("Warning: no batch was closed. For a batch rule, give -c, or --procedure and --family.")
