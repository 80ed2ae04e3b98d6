"""Every reason to stop a partition rather than risk its guarantee. See docs/holds.md."""

from typing import Literal, get_args

from streamfdr.engine.results import Stop
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import NewerFormat, StreamfdrError
from streamfdr.pipeline.memory_guard import MemoryStop

Reason = Literal[
    "no_seal",
    "newer_epoch",
    "past_retention",
    "settings_changed",
    "log_changed",
    "newer_format",
    "beyond_shards",
    "partitions_changed",
    "over_limit",
    "low_memory",
    "refused",
    "timed_out",
    "unreadable",
    "open_tests",
    "cannot_carry",
    "no_registry",
    "unknown_schema",
]
REASONS: tuple[Reason, ...] = get_args(Reason)


class Hold(StreamfdrError):
    """Stops one partition. `reason` is the metric's label, and the message names the remedy."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    def retry_delay(self, usual: float) -> float:
        """`over_limit` is never retried: it needs a restart, and a retry would seem to succeed."""
        return float("inf") if self.reason == "over_limit" else usual


def from_error(error: Hold | NewerFormat) -> Hold:
    return error if isinstance(error, Hold) else Hold("newer_format", str(error))


def over_limit(stop: Stop) -> Hold:
    """The hold for a step that stopped at one of the policy's limits, or at the memory's."""
    return Hold("low_memory" if isinstance(stop, MemoryStop) else "over_limit", stop.message)


def no_seal(cause: str, first: str = "") -> Hold:
    return Hold(
        "no_seal",
        f"{cause}, so we cannot tell which tests have been answered. Stop the group's workers"
        f"{first} and run `streamfdr state rebuild`, which finds out from the output topic; or "
        "raise `epoch` and run it with `--offset N` to start from scratch at N.",
    )


def answered_before(output: str) -> Hold:
    return no_seal(
        f"The group has no offset here and Redis has no state, yet {output!r} has answers of this "
        "policy (both were lost, or another deployment writes there under the same name)",
        first=", restore your latest export with `streamfdr state import`,",
    )


def newer_epoch(found: int, ours: int) -> Hold:
    return Hold(
        "newer_epoch",
        f"The policy has moved on to epoch {found}, and this worker has epoch {ours}. In a "
        "rolling deploy this passes by itself. To roll back, give the old settings "
        f"`epoch: {found + 1}`.",
    )


def state_past_retention(needed: int, oldest: int) -> Hold:
    return Hold(
        "past_retention",
        f"Recovering the state needs the records from offset {needed}, but the oldest left is "
        f"{oldest}. Run `streamfdr state import` with an export from offset {oldest} or later, "
        "or raise `epoch` to start from scratch.",
    )


def unread_past_retention(committed: int, oldest: int) -> Hold:
    return Hold(
        "past_retention",
        f"Offsets {committed} to {oldest - 1} were deleted before they were decided. "
        "Raise `epoch` to start from scratch at the oldest record, and lengthen the topic's "
        "retention.",
    )


def settings_changed(epoch: int, changes: list[str], way_back: str = "") -> Hold:
    return Hold(
        "settings_changed",
        f"Within epoch {epoch}, {'; '.join(changes)}. Changing a setting mid-epoch would void the "
        f"guarantee. {way_back + ' ' if way_back else ''}To keep the change, raise `epoch`. A new "
        "epoch skips the records that the old settings made dead letters: to decide those, stop "
        "the workers before you raise it, and run `streamfdr state rebuild --offset undecided`.",
    )


def open_tests(epoch: int, count: int, others_began: bool) -> Hold:
    if not count:
        return Hold(
            "open_tests",
            f"A new epoch would forget which experiments epoch {epoch} has ended, so a later look "
            f"at one would test it again. Set `carry_from: {epoch}` to remember them, or stop "
            "those looks and set `carry_from: none`.",
        )
    tests, them = ("1 open test", "it") if count == 1 else (f"{count:,} open tests", "them")
    caveat = (
        " Some partitions have begun the new epoch with fresh wealth. If `carry_from` is refused "
        f"for that, run epoch {epoch}'s config until no test is open."
    )
    return Hold(
        "open_tests",
        f"Epoch {epoch} has {tests}, and the config does not say what the new epoch does with "
        f"{them}. Set `carry_from: {epoch}` to keep {them} open, or `carry_from: none` to cancel "
        f"open tests, close open batches and start from scratch.{caveat * others_began}",
    )


def leftover_none(epoch: int, count: int) -> Hold:
    loss = "forget which experiments it has ended"
    if count:
        loss = f"cancel its {count:,} open test{'s' * (count > 1)}"
    return Hold(
        "open_tests",
        f"Epoch {epoch} began with `carry_from: none` too, so that may be left over, and it would "
        f"now {loss}. To keep the tests, set `carry_from: {epoch}`. To start from scratch again, "
        f"add `cancel_epoch: {epoch}`.",
    )


def cannot_carry(reason: str) -> Hold:
    return Hold("cannot_carry", f"The new epoch cannot carry from the last. {reason}")


def while_carrying(hold: Hold) -> Hold:
    """The same hold, met in recovering the epoch that `carry_from` names."""
    return Hold(hold.reason, f"{hold} To start from scratch, also set `carry_from: none`.")


def carried_state_lost(epoch: int, oldest: int) -> Hold:
    """`oldest` is the first epoch from whose state the seal shows the way on."""
    return Hold(
        "cannot_carry",
        f"Epoch {epoch} began from the state of earlier ones. Redis has none of their states, and "
        "the seal had no room for all that is needed to compute them again. Run `streamfdr state "
        f"import` with your latest export, of epoch {oldest} or later; or raise `epoch` and set "
        "`carry_from: none` to start from scratch.",
    )


def topic_replaced(was: str, now: str) -> Hold:
    return Hold(
        "log_changed",
        f"The input topic had the id {was} and now has {now}: it was recreated after its "
        "records were decided. Stop the group's workers, raise `epoch`, and run "
        "`streamfdr state rebuild --offset earliest`.",
    )


def log_shortened(committed: int, end: int) -> Hold:
    return Hold(
        "log_changed",
        f"The input was decided up to offset {committed}, but now ends at {end}: the broker has "
        "lost records. Raise `epoch` to start from scratch.",
    )


def seal_mismatch(seal: Seal) -> Hold:
    return Hold(
        "log_changed",
        f"The records up to offset {seal.offset} do not give the answers that were committed: "
        "the input has changed since it was decided. Run `streamfdr state import` with an export "
        "from that offset, or raise `epoch` to start from scratch.",
    )


def beyond_shards(index: int, shards: int) -> Hold:
    return Hold(
        "beyond_shards",
        f"The epoch's wealth was split among {shards} shards, which leaves none for partition "
        f"{index}. Raise `epoch`, and set `shards` above the partition count for room to grow.",
    )


def partitions_changed(was: int, now: int) -> Hold:
    return Hold(
        "partitions_changed",
        f"The input went from {was} to {now} partitions. With `family: key`, a key that moved "
        "would get a second budget. Raise `epoch` to start from scratch.",
    )


def refused(error: Exception) -> Hold:
    return Hold(
        "refused",
        f"The broker refuses this partition's answers: {error}. Fix the topic's settings or the "
        "access rights, which `streamfdr check` tests. The worker tries again by itself.",
    )


def timed_out() -> Hold:
    return Hold(
        "timed_out",
        "This partition's answers cannot be written before their transaction times out. Raise "
        "`transaction.timeout.ms` under `kafka:`, or the broker's quota, and check that the "
        "output and dead-letter topics have enough replicas in sync. The worker tries again by "
        "itself.",
    )


def unreadable(topic: str, offset: int, cause: str) -> Hold:
    return Hold(
        "unreadable",
        f"The records of {topic!r} from offset {offset} are damaged: {cause.rstrip('.')}. Make a "
        "healthy replica the partition's leader. If there is none, stop the group's workers, "
        "raise `epoch`, and run `streamfdr state rebuild --offset N` with an N past the damage.",
    )
