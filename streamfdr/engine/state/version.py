"""Which version of the rules decides each of a partition's records.

Version 2 differs from version 1 only in taking records that version 1 made dead letters. A seal
says where it began to apply, so that earlier records replay as they were decided.

A release that knows only version 1 drops that offset from the seal, which then claims version 1
for every record. The claim is true, because that release gets no further than a hold once
version 2 has made a difference. If the difference is in the saved state, it refuses the state's
format. If it is in the records that it replays, it finds another digest.
"""

import msgspec

from streamfdr.engine.state.formats import FORMAT, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.engine.state.seal import Seal


class RulesVersion(StatePart):
    """The offset from which version 2 applies, and whether it has made a difference yet."""

    def __init__(self) -> None:
        self.second_from = 0
        self._made_a_difference = False

    def at(self, offset: int) -> int:
        """The version that decides the record at `offset`."""
        return 2 if offset >= self.second_from else 1

    def note_difference(self) -> None:
        """Call this on deciding a record otherwise than version 1 would have."""
        self._made_a_difference = True

    def follow(self, seal: Seal) -> None:
        """Keep to version 1 as far as `seal` did. Call it before replaying towards a seal."""
        self.second_from = max(self.second_from, seal.version_1_until)

    def stamp(self, seal: Seal) -> Seal:
        """`seal`, with this offset in it. It is left out until version 2 has had a record."""
        start = max(self.second_from, seal.first)
        return msgspec.structs.replace(seal, version_2_from=start if start < seal.offset else None)

    def totals(self) -> dict[str, int]:
        return {"format": FORMAT, "needs_version_2": True} if self._made_a_difference else {}

    def restore(self, saved: Saved, totals: Totals) -> None:
        self._made_a_difference = totals.needs_version_2
