"""Decodes records under an earlier epoch's settings and the config's, to compare the two."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from streamfdr.codec.decoding.decoder import Decoder
from streamfdr.codec.records import Records
from streamfdr.engine.inputs import NO_EVENT, READ_IN, REFUSED_TEST, Event, Events
from streamfdr.operations.deployment import Deployment
from streamfdr.recovery.settings import Epoch

_UNREAD = {NO_EVENT, REFUSED_TEST}
# The types of event that end no test. For a batch it is its tests that count, not its close.
_END_NO_TEST = {*_UNREAD, "tick", "start", "close_batch"}


@dataclass
class Backlog:
    """What follows the last record that may have ended a test, among some consecutive records."""

    after: int | None = None  # that record's offset; None if there is none
    # The dead letters after it that the new settings can read, by their old reason.
    fixable: Counter[str] = field(default_factory=Counter)
    stranded: int = 0  # such dead letters before it
    closes_batches: bool = False  # whether a `close_batch` after it was taken


class OldAndNewDecoders:
    """Decodes a partition's records under an earlier epoch's settings and under the config's."""

    def __init__(self, deployment: Deployment, earlier: Epoch, index: int) -> None:
        schemas = deployment.servers.schemas
        self._old = Decoder.alone(earlier.policy, index, schemas, earlier.seal)
        self._new = Decoder.alone(deployment.policy, index, schemas)

    def backlog(self, chunks: Iterable[Records]) -> Backlog:
        backlog = Backlog()
        for records, old in chain.from_iterable(map(self._old.decode_in_parts, chunks)):
            events = old.events
            reasons = {events.offset[row]: error.reason for row, error in old.rejections.items()}
            readable: set[int] = set()
            for _, new in self._new.decode_in_parts(records) if reasons else ():
                readable |= _offsets(new.events, _UNREAD)
            ending = _offsets(events, _END_NO_TEST)
            closing = _offsets(events, _END_NO_TEST - {"close_batch"})
            for offset in records.offsets:
                if offset in reasons and offset in readable:
                    backlog.fixable[reasons[offset]] += 1
                if offset in ending:  # even if other tests of the same record were rejected
                    backlog = Backlog(offset, stranded=backlog.stranded + backlog.fixable.total())
                elif offset in closing:
                    backlog.closes_batches = True
        return backlog

    def new_events(self, chunks: Iterable[Records]) -> Iterator[Event]:
        for _, new in chain.from_iterable(map(self._new.decode_in_parts, chunks)):
            yield from (event for event in new.events if event.type in READ_IN["id"])


def _offsets(events: Events, other_than: set[str]) -> set[int]:
    """The offsets of the records that hold an event of some other type."""
    pairs = zip(events.offset, events.type, strict=True)
    return {offset for offset, kind in pairs if kind not in other_than}
