"""How `streamfdr check` words what a config would do."""

from string import Formatter
from typing import Literal

from streamfdr.operations.check.changes import Change, Kind
from streamfdr.operations.check.results import CheckResult, counted

# In these, `{count:noun}` is a number and its noun, such as "2 open tests".
_WHERE = "on {partitions:partition}, with {waiting:offset} to read"
_CARRIED = "{open:open test} and the remembered ids"
_PLAN: dict[Kind, str] = {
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


class _Counting(Formatter):
    def format_field(self, value: int, format_spec: str) -> str:
        return counted(value, format_spec) if format_spec else str(value)


def in_words(change: Change) -> CheckResult:
    status: Literal["plan", "warning"] = "plan" if change.kind in _PLAN else "warning"
    sentence = (_PLAN | _WARNINGS)[change.kind]
    return CheckResult(status, change.policy, _Counting().format(sentence, **change.facts))
