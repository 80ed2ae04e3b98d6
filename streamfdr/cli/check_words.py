"""How `streamfdr check` words what it finds. `_Words` explains the placeholders."""

from string import Formatter
from typing import Any

from streamfdr.config.convert import UNITS
from streamfdr.operations.check.findings import FOREVER, Finding, Kind
from streamfdr.text import quote_json

_ONLY_COPY = "Once retention passes an epoch's first offset, Redis has the only copy of its state."
_CUT_SHORT = "The sample was cut short. {error}"
_WHERE = "on {partitions:partition}, with {waiting:offset} to read"
_CARRIED = "{open:open test} and the remembered ids"
_OK: dict[Kind, str] = {
    "config_ok": "Policies: {policies:list}.",
    "kafka_ok": "Cluster {id} at {at}.",
    "redis_ok": "{at} accepts writes and scripts.",
    "registry_ok": "{at} answers.",
    "topic_created": "Created {topic!r} with {size:partition}. It keeps records for {kept:time}.",
    "group_ok": "The group {group!r} and its transactions can be used.",
    "topics_ok": (
        "{policy.input!r} ({size:partition}), {policy.output!r} and {policy.dead_letter!r} are "
        "usable."
    ),
    "partitions_ok": "{partitions:partition} can be decided.",
    "sample_ok": "None of a sample of {tried:record} would be a dead letter.",
    "sample_empty": "The input has no records to try the config on.",
    "sample_cut_short": _CUT_SHORT,
}
_FAILED: dict[Kind, str] = {
    "error": "{error}",
    "policy_refused": "Policy {policy!r}: {error}",
    "partition_held": "Partition {index} is held ({reason}). {error}",
}
_PLAN: dict[Kind, str] = {
    "schema_to_register": "A worker will register the answers' schema under {name!r}.",
    "sample_dead": "{dead:,} of a sample of {tried:record} would be dead letters.",
    "continue": "Continue epoch {epoch} " + _WHERE + " and {open:open test}.",
    "new": "Begin epoch {epoch} from scratch " + _WHERE + ".",
    "new_at_end": (
        "Begin epoch {epoch} from scratch " + _WHERE + ". `start: latest` skips {skipped:offset}."
    ),
    "next_epoch": (
        "End epoch {old} and begin epoch {epoch} " + _WHERE + ". Settings changed: {changes}. An "
        "epoch cannot be undone: to go back, the old settings will need `epoch: {next}`."
    ),
    "carry_nothing": "Drop epoch {old}'s wealth and remembered ids, and begin a new guarantee.",
    "carry_wealth": "Carry the wealth, " + _CARRIED + ". One guarantee covers both epochs.",
    "carry_tests": (
        "Carry " + _CARRIED + ", but not the wealth, since {reason}. Those tests finish under "
        "epoch {old}'s guarantee, and a new one begins."
    ),
    "decide_batches": "Close the open batches early, and decide their {open:test}.",
    "close_batches": "Close the open batches, which have {open:answered test}.",
    "hold": "Hold {partitions:partition}.",
    "shards_chosen": "`shards: {shards}` leaves no room to grow: a new partition would be held.",
    "input_deleted": (
        "Retention has deleted the first records of {partitions:partition}, so the input alone can "
        "no longer restore the state. Run `streamfdr state export` more often than retention "
        "deletes."
    ),
}
_WARNINGS: dict[Kind, str] = {
    "redis_hides_config": (
        "It refuses CONFIG, as managed services do. Check that it persists its data, and has no "
        "allkeys-* eviction policy. " + _ONLY_COPY
    ),
    "redis_not_persistent": "It has no persistence: set `appendonly yes`. " + _ONLY_COPY,
    "redis_evicts": (
        "Under {eviction} it may evict state: set `maxmemory-policy noeviction`. " + _ONLY_COPY
    ),
    "one_replica": (
        "There is only one replica of {topics:names}, so one lost disk loses tests or their "
        "answers. In production, use a replication factor of 3."
    ),
    "unclean_election": (
        "Unclean leader election is on for {topics:names}, as it is by default on Amazon MSK. A "
        "replica that is behind can then become the leader, and drop tests that were decided or "
        "their answers. Set unclean.leader.election.enable to false."
    ),
    "short_retention": (
        "{policy.input!r} keeps records for {kept:time}, and `expire_after` is "
        "{policy.rules.expire_after:time}. A test can outlast the record that started it, and then "
        "cannot be recomputed from the input. Raise the topic's retention.ms."
    ),
    "output_not_readable": (
        "This user may not read {output!r}. If the offsets and Redis were both lost, a worker "
        "would not notice, and would answer the stream again. `streamfdr check --acls` prints the "
        "grants."
    ),
    "partition_unchecked": "Partition {index} was not checked. {error}",
    "sample_not_read": _CUT_SHORT,
    "rejected": (
        "{count:record} of the sample would be rejected as {reason}. The first is at offset "
        "{offset} of partition {index}: {error}"
    ),
    "split_keys": (
        "The sample has {count:key} on more than one partition, such as {key:json} on {on[0]} and "
        "{on[1]}. Under `family: key`, such a key spends a budget on each, which voids its "
        "guarantee. Give every producer the same partitioner: Java's and librdkafka's defaults "
        "differ."
    ),
    "skips_undecided": (
        "The old epoch ended with at least {count:dead letter} that this config can test, and "
        "epoch {epoch} would begin after them. To decide them, stop the workers, and run "
        "`streamfdr state rebuild --offset undecided` with this config before they start again."
    ),
    "worker_warning": "{message}",
    "would_stop": "Partition {index} would be held at offset {stop.offset}. {stop.message}",
    "would_hold": "Partition {index} would be held. {error}",
    "epochs_dropped": (
        "The input alone can no longer restore the state of {partitions:partition} in epoch "
        "{epoch}: after so many carries, a seal has no room for the epochs before {oldest}. If "
        "Redis is lost, you will need an export of epoch {oldest} or later. Run `streamfdr state "
        "export` regularly. An epoch with `carry_from: none` needs none of the earlier ones."
    ),
    "began_plain": (
        "Epoch {epoch} has begun without `carry_from` on {partitions:partition}, so it carries "
        "nothing there."
    ),
    "output_written": (
        "It has no offsets and no state, so it will begin a new stream; yet {output!r} has been "
        "written to. If that was this policy, a worker would answer its tests again: first run "
        "`streamfdr state rebuild`, after `state import` if you have an export."
    ),
    "no_spare_shard": (
        "The wealth is split among {shards:shard}, which leaves no room to grow: a new partition "
        "would be held until the next epoch. Set `shards` higher as an epoch begins, or write "
        "`shards: {shards}` to accept that."
    ),
    "epoch_jumps": (
        "`epoch` jumps from {old} to {epoch}, and can never be lowered once a worker has begun it. "
        "If you meant the next one, write `epoch: {next}`."
    ),
    "cancel": (
        "The new epoch would cancel {open:open test}, whose results would then be dead letters. "
        "`carry_from: {old}` keeps them open."
    ),
    "unanswered": (
        "Epoch {old}'s state cannot be recovered, so its {open:open test} would get no answer. "
        "First run its own config until it has saved, or import an export of it."
    ),
    "unread_deleted": (
        "Retention has deleted {lost:offset} that epoch {old} had not read. Those tests will never "
        "be decided, unless they are sent again."
    ),
    "looks_forgotten": (
        "The new epoch would forget which tests epoch {old} decided or cancelled, so a later look "
        "at one would start it again, and give it a second chance to be a discovery. Set "
        "`carry_from: {old}`, or first stop the looks at those tests."
    ),
}
SENTENCES = {"ok": _OK, "plan": _PLAN, "warning": _WARNINGS, "failed": _FAILED}


def in_words(found: Finding) -> tuple[str, str]:
    """Its status, and its sentence."""
    [status] = (status for status, kinds in SENTENCES.items() if found.kind in kinds)
    return status, _Words().format(SENTENCES[status][found.kind], **found.facts)


class _Words(Formatter):
    """A format that is not listed here is a noun, so `{open:open test}` gives "2 open tests"."""

    def format_field(self, value: Any, format_spec: str) -> str:
        match format_spec:
            case "" | ",":
                return format(value, format_spec)
            case "list" | "names":
                return ", ".join(map(repr if format_spec == "names" else str, value))
            case "json":
                return quote_json(value)
            case "time":
                return _duration(value)
        return counted(value, format_spec)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _duration(length: int) -> str:
    """Milliseconds as the config would have them, such as 1d12h."""
    if length == FOREVER:
        return "ever"
    text = ""
    for unit in ("d", "h", "m", "s", "ms"):
        count, length = divmod(length, UNITS[unit])
        text += f"{count}{unit}" if count else ""
    return text or "0s"
