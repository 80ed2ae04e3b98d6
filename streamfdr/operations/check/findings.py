"""What `check` reports. `cli/check_words.py` has the sentence for each kind."""

from typing import Any, Literal, NamedTuple

FOREVER = -1  # as a topic's retention.ms

Kind = Literal[
    # The config and the servers. The fact of an `error` is the message of another layer.
    "error", "policy_refused", "config_ok", "kafka_ok", "redis_ok", "redis_hides_config",
    "redis_not_persistent", "redis_evicts", "registry_ok", "schema_to_register",
    # A policy's topics and partitions.
    "topic_created", "group_ok", "topics_ok", "one_replica", "unclean_election",
    "short_retention", "output_not_readable", "partition_held", "partition_unchecked",
    "partitions_ok",
    # What the config would change, and the risks in that.
    "continue", "new", "new_at_end", "next_epoch", "carry_nothing", "carry_wealth", "carry_tests",
    "decide_batches", "close_batches", "hold", "shards_chosen", "input_deleted", "epochs_dropped",
    "began_plain", "output_written", "no_spare_shard", "epoch_jumps", "cancel", "unanswered",
    "unread_deleted", "looks_forgotten",
    # The sample of the input.
    "sample_ok", "sample_dead", "sample_empty", "sample_cut_short", "sample_not_read", "rejected",
    "split_keys", "skips_undecided", "worker_warning", "would_stop", "would_hold",
]  # fmt: skip


class Finding(NamedTuple):
    """The outcome of one check, or one part of the plan, which the command prints as one line."""

    subject: str  # a policy's name, a server or the config
    kind: Kind
    facts: dict[str, Any]


def finding(subject: str, kind: Kind, /, **facts: Any) -> Finding:
    return Finding(subject, kind, facts)
