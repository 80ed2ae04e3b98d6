"""What a seal records about how records were read, so that each is recomputed as it was decided."""

from collections.abc import Iterator

import msgspec

from streamfdr.config.settings import MAX_EXACT, Policy
from streamfdr.engine.state.seal import Rejected, Seal

# A seal has room for few. Once it is full it keeps the latest, and the config speaks for the rest.
IN_SEAL = 8


class RulesVersion:
    """Which version of the rules decides each of a partition's records.

    Version 2 differs from version 1 only in taking records that version 1 made dead letters.
    """

    def __init__(self) -> None:
        self.second_from = 0

    def at(self, offset: int) -> int:
        """The version that decides the record at `offset`."""
        return 2 if offset >= self.second_from else 1

    def follow(self, seal: Seal) -> None:
        """Keep to version 1 as far as `seal` did. Call it before recomputing towards a seal."""
        self.second_from = max(self.second_from, seal.version_1_until)

    def stamp(self, seal: Seal) -> Seal:
        """`seal`, with this offset in it. It is left out until version 2 has had a record."""
        start = max(self.second_from, seal.first)
        return msgspec.structs.replace(seal, version_2_from=start if start < seal.offset else None)


class RejectedRanges:
    """The ranges of offsets in which `rejected_records` makes dead letters.

    The config says so only for records that are not yet decided. For the rest the seal does, so
    they give the same dead letters whatever has become of the config or the registry since.
    """

    def __init__(self, policy: Policy, index: int) -> None:
        own = (entry for entry in policy.rejected_records if entry.partition == index)
        self.ranges = self._configured = [Rejected(x.offset, x.last, x.schema_id) for x in own]
        self._sealed_to = 0

    def follow(self, seal: Seal) -> None:
        """Call this before recomputing towards a seal."""
        if seal.offset < self._sealed_to or not (seal.rejected or self.ranges):
            return
        self._sealed_to, sealed = seal.offset, seal.rejected or ()
        self.ranges = [*sealed, *_within(self._configured, seal.offset, MAX_EXACT)]
        if len(sealed) == IN_SEAL:
            self.ranges += _within(self._configured, 0, sealed[0].last)

    def stamp(self, seal: Seal) -> Seal:
        """`seal`, with the ranges that were applied before its offset."""
        if not (seal.rejected or self.ranges):
            return seal
        applied = _joined(_within(self.ranges, seal.first, seal.offset - 1))
        latest = sorted(applied, key=lambda one: (one.last, one.first))[-IN_SEAL:]
        return msgspec.structs.replace(seal, rejected=tuple(latest) or msgspec.UNSET)


def _within(ranges: list[Rejected], first: int, last: int) -> Iterator[Rejected]:
    cut = (x._replace(first=max(x.first, first), last=min(x.last, last)) for x in ranges)
    return (one for one in cut if one.first <= one.last)


def _joined(ranges: Iterator[Rejected]) -> list[Rejected]:
    """Ranges of one schema that touch become one."""
    joined: list[Rejected] = []
    for one in sorted(ranges, key=lambda one: (one.schema_id or "", one.first)):
        if joined and joined[-1].schema_id == one.schema_id and one.first <= joined[-1].last + 1:
            joined[-1] = joined[-1]._replace(last=max(one.last, joined[-1].last))
        else:
            joined.append(one)
    return joined
