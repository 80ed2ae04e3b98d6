"""Which version of the rules decides each of a partition's records.

Version 2 differs from version 1 only in taking records that version 1 made dead letters. A seal
says where it began to apply, so that earlier records replay as they were decided.
"""

import msgspec

from streamfdr.engine.state.seal import Seal


class RulesVersion:
    """The offset from which version 2 applies."""

    def __init__(self) -> None:
        self.second_from = 0

    def at(self, offset: int) -> int:
        """The version that decides the record at `offset`."""
        return 2 if offset >= self.second_from else 1

    def follow(self, seal: Seal) -> None:
        """Keep to version 1 as far as `seal` did. Call it before replaying towards a seal."""
        self.second_from = max(self.second_from, seal.version_1_until)

    def stamp(self, seal: Seal) -> Seal:
        """`seal`, with this offset in it. It is left out until version 2 has had a record."""
        start = max(self.second_from, seal.first)
        return msgspec.structs.replace(seal, version_2_from=start if start < seal.offset else None)
