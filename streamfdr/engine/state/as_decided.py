"""What a seal records about how records were read, so that each is recomputed as it was decided."""

from collections.abc import Iterator

import msgspec

from streamfdr.config.settings import MAX_EXACT, Policy
from streamfdr.engine.state.seal import FORMAT, Rejected, Seal, Switches

# A seal has room for few. Once it is full it keeps the latest, and the config speaks for the rest.
IN_SEAL = 8


class RulesVersion:
    """Which version of the rules decides each of a partition's records.

    Version 2 takes bundles and some lags, which version 1 made dead letters. Version 3 reads more
    of an experiment's events, and some Avro and Protobuf fields differently.
    """

    def __init__(self) -> None:
        self.switches = Switches(0, 0)

    def at(self, offset: int) -> int:
        """The version that decides the record at `offset`."""
        second, third = self.switches
        return 1 if offset < second else 2 if offset < third else 3

    def follow(self, seal: Seal) -> None:
        """Keep to earlier versions as far as `seal` did. Call it before recomputing towards it."""
        self.switches = Switches(*map(max, self.switches, seal.switches))

    def stamp(self, seal: Seal) -> Seal:
        """`seal`, with these offsets in it. Each is left out until its version has had a record."""
        starts = (max(offset, seal.first) for offset in self.switches)
        second, third = (start if start < seal.offset else None for start in starts)
        return msgspec.structs.replace(
            seal, format=FORMAT, version_2_from=second, version_3_from=third
        )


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
