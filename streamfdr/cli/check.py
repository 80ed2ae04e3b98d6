"""`streamfdr check`: test that a worker could run with this config, and say what it would do."""

import json
from collections import Counter
from typing import Any

import click

from streamfdr.cli.check_words import counted, in_words
from streamfdr.cli.deployment import every_policy, operator_flags
from streamfdr.cli.printing import show
from streamfdr.config.convert import UNITS, milliseconds
from streamfdr.errors import ConfigError
from streamfdr.operations import grants
from streamfdr.operations.check import check
from streamfdr.operations.check.findings import FOREVER
from streamfdr.operations.check.topics import NewTopics
from streamfdr.operations.deployment import Deployment

COLOURS = {"ok": "green", "plan": "cyan", "warning": "yellow", "failed": "red"}
RETENTION = 400 * UNITS["d"]
LONGEST_RETENTION = 2**63 - 1  # that Kafka takes


def _retention(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if text == "forever":
        return FOREVER
    length = milliseconds(text)
    if not length or length > LONGEST_RETENTION:
        raise click.BadParameter("give a duration with a unit, such as 400d, or forever.")
    return length


@click.command("check")
@operator_flags
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@click.option("--create-topics", is_flag=True, help="First create the topics that are missing.")
@click.option(
    "--partitions",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="Partitions for each new input and output topic.  [default: 1]",
)
@click.option(
    "--retention",
    callback=_retention,
    metavar="DURATION|forever",
    help="How long each new topic keeps its records.  [default: 400d]",
)
@click.option("--acls", is_flag=True, help="Only print the Kafka grants that are needed.")
@click.option(
    "--iam-policy",
    "cluster_arn",
    metavar="CLUSTER_ARN",
    help="Only print the IAM policy that is needed on this Amazon MSK cluster.",
)
def command(
    strict: bool,
    create_topics: bool,
    partitions: int | None,
    retention: int | None,
    acls: bool,
    cluster_arn: str | None,
    **flags: Any,
) -> None:
    """Test a config, the brokers, the topics, the access rights and Redis.

    Also says what the config would begin, carry, cancel or hold, and tries it on a sample of the
    input. It is safe to run beside the workers. The exit status is 1 if a check fails, or with
    --strict if there is a warning.
    """
    if (partitions or retention) and not create_topics:
        flag = "--partitions" if partitions else "--retention"
        raise ConfigError(f"{flag} is for new topics. Add --create-topics, or leave it out.")
    if acls and create_topics:
        raise ConfigError("--acls only prints. Run --create-topics by itself.")
    if cluster_arn is not None and (acls or create_topics):
        raise ConfigError("--iam-policy only prints the policy. Run it by itself.")
    if strict and (acls or cluster_arn is not None):
        raise ConfigError("--acls and --iam-policy check nothing. Leave out --strict.")
    deployments = every_policy(**flags)
    if cluster_arn is not None:
        policies, group = (one.policy for one in deployments), deployments[0].servers.settings.group
        click.echo(json.dumps(grants.iam_policy(cluster_arn, policies, group), indent=2))
        return
    if acls:
        _print_grants(deployments)
        return
    counts: Counter[str] = Counter()
    new_topics = NewTopics(partitions or 1, retention or RETENTION) if create_topics else None
    for found in check(deployments, new_topics):
        status, sentence = in_words(found)
        counts[status] += 1
        show(f"{found.subject}: {sentence}", f"{status:9}", fg=COLOURS[status])
    if counts["failed"]:
        show(f"{counts['failed']} of {counts.total() - counts['plan']} checks failed.")
        raise click.exceptions.Exit(1)
    if strict and counts["warning"]:
        show(f"--strict fails on {counted(counts['warning'], 'warning')}.")
        raise click.exceptions.Exit(1)
    show("Ready to run.")


def _print_grants(deployments: list[Deployment]) -> None:
    click.echo("# Set BROKERS, and PRINCIPAL as in User:streamfdr.")
    for deployment in deployments:
        policy = deployment.policy
        group = policy.consumer_group(deployment.servers.settings.group)
        click.echo(f"\n# The workers of the policy {policy.name!r} need:")
        for grant in grants.for_worker(policy, group):
            click.echo(grant.command())
        click.echo("# With this they notice if the offsets and Redis are both lost:")
        click.echo(grants.for_earlier_answers(policy).command())
        click.echo("# Whoever runs `audit` or `state rebuild` also needs:")
        for grant in grants.for_operator(policy):
            click.echo(f"# {grant.command()}")
