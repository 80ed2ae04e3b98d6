"""`state rebuild --offset undecided`: finds the backlog that wrong settings made dead letters of.

A new epoch that begins there reads the input's own records in their own order, so keys, partitions
and formats are kept, and no dead letter is read. It never goes back past a record that may have
ended a test, and so decides none twice. The old settings' decoder shows which those are. The
output could not, under `emit: discoveries` or once retention has passed.
"""

from typing import NamedTuple

from streamfdr.engine.inputs import Event
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import StateError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.epoch_settings import recall_epoch
from streamfdr.operations.recompute import CannotRecompute, end_of, route_to
from streamfdr.operations.state.rereading import Backlog, OldAndNewDecoders
from streamfdr.recovery.settings import Epoch
from streamfdr.text import quote_json

WINDOW = 20_000  # offsets that are read at a time, from the newest back


class Undecided(NamedTuple):
    """Where the new epoch begins, and what the operator must be told of that."""

    first: int
    summary: str


def find_undecided(
    deployment: Deployment, index: int, seal: Seal, *, by_hand: bool = False
) -> Undecided:
    """Search back from `seal`, the last of the old epoch. Raises `StateError` if that is unsafe.

    An operator who has given the offset `by_hand` takes the risks that only they can judge.
    """
    low, high = deployment.bounds(index)
    if not low <= seal.offset <= high:
        raise StateError(
            f"It was read up to offset {seal.offset}, and its input now runs from {low} to {high}, "
            "so its dead letters are no longer there. Have the producers send them again."
        )
    earlier = recall_epoch(deployment, index, seal.epoch, seal)
    if earlier is None and seal.offset > seal.first:
        raise StateError(
            f"Redis has no state of epoch {seal.epoch}, and the seal only a hash of a long value, "
            "so its settings are unknown, and with them which records it decided. Run a worker on "
            "that epoch's config until it has saved."
        )
    first, whole, deleted = seal.offset, Backlog(), False
    carries = bool(deployment.policy.carry_from)
    forgotten: list[Epoch] = []  # the epochs whose tests the new one will not know
    while earlier and whole.after is None:
        decoders = OldAndNewDecoders(deployment, earlier, index)
        oldest = max(low, earlier.seal.first)
        while first > oldest and whole.after is None:
            start = max(oldest, first - WINDOW)
            part = decoders.backlog(deployment.records(index, start, first))
            closes = whole.closes_batches or (carries and part.closes_batches)
            whole = Backlog(part.after, whole.fixable + part.fixable, part.stranded, closes)
            first = start if part.after is None else part.after + 1
        deleted = whole.after is None and earlier.seal.first < low
        if not carries and (whole.after is not None or deleted or earlier.seal.carried):
            forgotten.append(earlier)
        carries = carries and bool(earlier.seal.carried)
        # The epoch before may have had the same fault. Without its settings, the search ends.
        earlier = recall_epoch(deployment, index, earlier.seal.epoch - 1, seal)

    override = f"pass --partition {index} --offset {first}"
    if whole.after is not None and whole.fixable["invalid_value"] and not by_hand:
        raise StateError(
            f"From offset {first} on, {whole.fixable['invalid_value']:,} records were rejected for "
            "their values, after others were decided. If that depended on their results, as with "
            f'"<0.001", beginning with them would void the guarantee. If it did not, {override}.'
        )
    if whole.fixable and whole.closes_batches:
        raise StateError(
            "The dead letters' batches were closed, and under `carry_from` they would stay closed. "
            "Set `carry_from: none`."
        )
    for epoch in forgotten if whole.fixable and not by_hand else ():
        try:
            event = _first_known(deployment, index, epoch, range(first, seal.offset))
        except CannotRecompute:
            raise StateError(
                f"The state of epoch {epoch.seal.epoch} can be neither loaded nor recomputed, so "
                "the backlog may hold tests that it had begun or decided. Run `streamfdr state "
                f"import` with its latest export. To go ahead without it, {override}."
            ) from None
        if event:
            raise StateError(
                f"Offset {event.offset} is about test {quote_json(event.id)}, which epoch "
                f"{epoch.seal.epoch} had begun or decided before offset {first}. A new epoch would "
                f"lose its threshold, or test it twice. Set `carry_from: {epoch.seal.epoch}` if "
                f"that is the last epoch. To go ahead without it, {override}."
            )
    count = whole.fixable.total()
    summary = f"{count:,} dead letters will be read again, and no record that ended a test."
    if not count:
        first, summary = seal.offset, "It ended with no dead letter that this config can read."
    if whole.stranded:
        summary += f" At least {whole.stranded:,} stay undecided, since decided tests follow them."
    if deleted:
        summary += f" Retention has deleted any before offset {low}."
    return Undecided(first, summary)


def _first_known(deployment: Deployment, index: int, epoch: Epoch, backlog: range) -> Event | None:
    """The backlog's first event about a test that `epoch` had begun or decided before it."""
    saved = deployment.load(deployment.key(index, epoch.seal.epoch)).state
    pipeline = end_of(deployment, route_to(deployment, index, *epoch, "latest", saved))
    # An epoch that crashed, and that no later seal records, went on past its last known seal.
    for records in deployment.records(index, epoch.seal.offset, backlog.start):
        pipeline.advance(records)
    processors, started = pipeline.partition.earlier.processors(), set()
    chunks = deployment.records(index, backlog.start, backlog.stop)
    for event in OldAndNewDecoders(deployment, epoch, index).new_events(chunks):
        name = event.family, str(event.id)
        if processors[-1].remembers(event):
            return event
        if any(each.is_open(event) for each in processors) and name not in started:
            if event.type != "start":
                return event
            started.add(name)  # the state is from after this start, which will be read again
    return None
