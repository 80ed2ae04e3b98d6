"""`state rebuild --offset undecided`: finds the backlog that wrong settings made dead letters of.

A new epoch that begins there reads the input's own records in their own order, so keys, partitions
and formats are kept, and no dead letter is read. It never goes back past a record that may have
ended a test, and so decides none twice. The old settings' decoder shows which those are. The
output could not, under `emit: discoveries` or once retention has passed.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from streamfdr.codec.records import Records
from streamfdr.config.settings import Policy
from streamfdr.engine.events import NO_EVENT, Events
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import StateError
from streamfdr.operations.deployment import Deployment

WINDOW = 20_000  # offsets that are read at a time, from the newest back
_DECODED_AT_ONCE = 1000
_END_NO_TEST = {NO_EVENT, "tick", "start", "close_batch"}  # a batch's tests are what count


class Earlier(NamedTuple):
    policy: Policy
    seal: Seal  # the last that was saved


def earlier_policy(deployment: Deployment, index: int, epoch: int) -> Earlier | None:
    """The policy as it was in an epoch, if Redis still has the partition's state from then."""
    header = deployment.servers.header(deployment.key(index, epoch))
    if header is None or not header.seal.is_of(deployment.topic.id):
        return None
    return Earlier(header.apply_to(deployment.policy), header.seal)


@dataclass
class Stretch:
    """What follows the last record that may have ended a test, among some consecutive records."""

    after: int | None = None  # that record's offset; None if there is none
    # The dead letters after it that the new settings can read, by their old reason.
    fixed: Counter[str] = field(default_factory=Counter)
    left: int = 0  # such dead letters before it


class Readers:
    """Decodes a partition's records under an earlier epoch's settings and under the config's."""

    def __init__(self, deployment: Deployment, earlier: Policy, index: int) -> None:
        self._old, self._new = (
            deployment.pipeline(Partition(policy, index, 1)).decoder
            for policy in (earlier, deployment.policy)
        )

    def last_stretch(self, chunks: Iterable[Records]) -> Stretch:
        stretch = Stretch()
        for chunk in chunks:
            for start in range(0, len(chunk), _DECODED_AT_ONCE):
                self._extend(stretch, chunk[start : start + _DECODED_AT_ONCE])
        return stretch

    def _extend(self, stretch: Stretch, records: Records) -> None:
        old, rejections, *_ = self._old.decode(records)
        reasons = {old.offset[row]: error.reason for row, error in rejections.items()}
        readable = _offsets(self._new.decode(records).events, {NO_EVENT}) if reasons else set()
        ending = _offsets(old, _END_NO_TEST)
        for offset in records.offsets:
            if offset in reasons and offset in readable:
                stretch.fixed[reasons[offset]] += 1
            if offset in ending:  # even if other tests of the same record were rejected
                stretch.after = offset
                stretch.left += stretch.fixed.total()
                stretch.fixed.clear()


def _offsets(events: Events, other_than: set[str]) -> set[int]:
    """The offsets of the records that hold an event of some other type."""
    pairs = zip(events.offset, events.type, strict=True)
    return {offset for offset, kind in pairs if kind not in other_than}


class Undecided(NamedTuple):
    """Where the new epoch begins, and what the operator must be told of that."""

    first: int
    summary: str


def find_undecided(deployment: Deployment, index: int, seal: Seal) -> Undecided:
    """Search back from `seal`, the last of the old epoch. Raises `StateError` if that is unsafe."""
    low, high = deployment.bounds(index)
    if not low <= seal.offset <= high:
        raise StateError(
            f"It was read up to offset {seal.offset}, and its input now runs from {low} to {high}, "
            "so its dead letters are no longer there. Have the producers send them again."
        )
    earlier = earlier_policy(deployment, index, seal.epoch)
    if earlier is None and seal.offset > seal.first:
        raise StateError(
            f"Redis has no state of epoch {seal.epoch}, so its settings are unknown, and with them "
            "which records it decided. Run a worker on that epoch's config until it has saved."
        )
    first, epoch, whole, deleted = seal.offset, seal.epoch, Stretch(), False
    while earlier and whole.after is None:
        readers, oldest = Readers(deployment, earlier.policy, index), max(low, earlier.seal.first)
        while first > oldest and whole.after is None:
            start = max(oldest, first - WINDOW)
            part = readers.last_stretch(deployment.records(index, start, first))
            whole = Stretch(part.after, whole.fixed + part.fixed, part.left)
            first = start if part.after is None else part.after + 1
        deleted = whole.after is None and earlier.seal.first < low
        # The epoch before may have had the same fault. Without its state, the search ends.
        epoch -= 1
        earlier = earlier_policy(deployment, index, epoch)

    if whole.after is not None and whole.fixed["invalid_value"]:
        raise StateError(
            f"From offset {first} on, {whole.fixed['invalid_value']:,} records were rejected for "
            "their values, after others were decided. If that depended on their results, as with "
            '"<0.001", beginning with them would void the guarantee. If it did not, pass '
            f"--partition {index} --offset {first}."
        )
    count = whole.fixed.total()
    summary = f"{count:,} dead letters will be read again, and no record that ended a test."
    if not count:
        first, summary = seal.offset, "It ended with no dead letter that this config can read."
    if whole.left:
        summary += f" At least {whole.left:,} stay undecided, since decided tests follow them."
    if deleted:
        summary += f" Retention has deleted any before offset {low}."
    return Undecided(first, summary)
