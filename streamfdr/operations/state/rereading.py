"""Decodes records under an earlier epoch's settings and the config's, to compare the two."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from streamfdr.codec.decoding.decoder import Decoder
from streamfdr.codec.interface import Decoded
from streamfdr.codec.records import Records
from streamfdr.config.settings import Policy
from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.events import NO_EVENT, READ_IN, REFUSED_TEST, Event, Events
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal
from streamfdr.operations.deployment import Deployment

_DECODED_AT_ONCE = 1000
_UNREAD = {NO_EVENT, REFUSED_TEST}
_END_NO_TEST = {*_UNREAD, "tick", "start", "close_batch"}  # a batch's tests are what count


class Earlier(NamedTuple):
    policy: Policy
    seal: Seal  # the last that is known


def earlier_policy(deployment: Deployment, index: int, epoch: int, latest: Seal) -> Earlier | None:
    """The policy as it was in an epoch, if Redis still has the partition's state from then.

    After a crash, only the `latest` seal shows how the records since the last save were read.
    """
    header = deployment.servers.header(deployment.key(index, epoch))
    if header is None or not header.seal.is_of(deployment.topic.id):
        return None
    seal = next((x for x in lineage(latest) if x.same_origin(header.seal)), header.seal)
    return Earlier(header.apply_to(deployment.policy), seal)


@dataclass
class Stretch:
    """What follows the last record that may have ended a test, among some consecutive records."""

    after: int | None = None  # that record's offset; None if there is none
    # The dead letters after it that the new settings can read, by their old reason.
    fixed: Counter[str] = field(default_factory=Counter)
    left: int = 0  # such dead letters before it
    closes_batches: bool = False  # whether a `close_batch` after it was taken


class Readers:
    """Decodes a partition's records under an earlier epoch's settings and under the config's."""

    def __init__(self, deployment: Deployment, earlier: Earlier, index: int) -> None:
        then = Partition(earlier.policy, index, 1)
        then.follow(earlier.seal)
        self._old = deployment.pipeline(then).decoder
        self._new = deployment.pipeline(Partition(deployment.policy, index, 1)).decoder

    def last_stretch(self, chunks: Iterable[Records]) -> Stretch:
        stretch = Stretch()
        for records, old in _decode(self._old, chunks):
            events = old.events
            reasons = {events.offset[row]: error.reason for row, error in old.rejections.items()}
            readable: set[int] = set()
            for _, new in _decode(self._new, [records] if reasons else []):
                readable |= _offsets(new.events, _UNREAD)
            ending = _offsets(events, _END_NO_TEST)
            closing = _offsets(events, _END_NO_TEST - {"close_batch"})
            for offset in records.offsets:
                if offset in reasons and offset in readable:
                    stretch.fixed[reasons[offset]] += 1
                if offset in ending:  # even if other tests of the same record were rejected
                    stretch = Stretch(offset, left=stretch.left + stretch.fixed.total())
                elif offset in closing:
                    stretch.closes_batches = True
        return stretch

    def new_events(self, chunks: Iterable[Records]) -> Iterator[Event]:
        for _, new in _decode(self._new, chunks):
            yield from (event for event in new.events if event.type in READ_IN["id"])


def _decode(decoder: Decoder, chunks: Iterable[Records]) -> Iterator[tuple[Records, Decoded]]:
    """Decode in parts that are small, however many tests a record holds."""
    for chunk in chunks:
        start = 0
        while start < len(chunk):
            decoded = decoder.decode(chunk[start : start + _DECODED_AT_ONCE], _DECODED_AT_ONCE)
            yield chunk[start : start + decoded.records], decoded
            start += decoded.records


def _offsets(events: Events, other_than: set[str]) -> set[int]:
    """The offsets of the records that hold an event of some other type."""
    pairs = zip(events.offset, events.type, strict=True)
    return {offset for offset, kind in pairs if kind not in other_than}
