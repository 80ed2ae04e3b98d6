"""Saving a partition's state.

Only committed state is saved, so a late write from a stale worker is harmless.
"""

from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import Sliced, complete
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.recovery.load import read_header
from streamfdr.recovery.ports import StateKey, Store

_MOST_SKIPPED_WRITES = 30


class Saver:
    """Writes one partition's snapshots to the store: as changes if possible, and else whole."""

    def __init__(
        self, store: Store, key: StateKey, snapshots: Snapshots, unusable: bytes | None = None
    ) -> None:
        """`unusable` is the header of a state that recovery found and could not use."""
        self._store = store
        self._key = key
        self._snapshots = snapshots
        self._unusable = unusable
        self._written: Seal | None = None
        self._skipped_writes = 0

    def has_written(self, seal: Seal) -> bool:
        return seal == self._written

    def save(self, seal: Seal) -> bool:
        """Save the partition, which must be at `seal`. Return whether the store has got that far.

        If nothing has changed, it only reads the header, in case the store has lost the state.
        Now and then it writes all the same, which restores a lost marker.
        """
        return complete(self.save_in_slices(seal))

    def save_in_slices(self, seal: Seal) -> Sliced[bool]:
        """The same. The partition must not change until the last slice is done."""
        store, key, snapshots = self._store, self._key, self._snapshots
        found = store.header(key)
        # Damaged state can have the same header as ours, so rule that out before comparing.
        usable = None if found == self._unusable else found
        if usable is not None and usable == snapshots.header:
            if self.has_written(seal) and self._skipped_writes < _MOST_SKIPPED_WRITES:
                self._skipped_writes += 1
                return True
            if snapshots.partition.state.mostly_changed():  # Redis handles a change twice
                saved = yield from store.replace_in_slices(key, usable, snapshots.whole(seal))
            else:
                saved = yield from store.update_in_slices(key, usable, snapshots.changes(seal))
        elif _reaches(usable, seal.offset):
            return True
        else:
            saved = yield from store.replace_in_slices(key, found, snapshots.whole(seal))
        if saved:
            snapshots.mark_saved()
            self._unusable, self._written, self._skipped_writes = None, seal, 0
        return saved


def _reaches(raw: bytes | None, offset: int) -> bool:
    """Raises `NewerFormat`, since a later release's state must not be overwritten."""
    header = read_header(raw)
    return header is not None and header.seal.offset >= offset
