"""Saving committed state. Whoever writes, and however late, the store holds only what was true."""

from streamfdr.codec.pipeline import Pipeline
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.snapshot import Snapshots, decode_header
from streamfdr.errors import NewerFormat, StateError
from streamfdr.worker.ports import StateKey, Store


class Saver:
    def __init__(
        self, store: Store, key: StateKey, snapshots: Snapshots, unusable: bytes | None = None
    ) -> None:
        """`unusable` is the header of a state that recovery found and could not use."""
        self.partition = snapshots.partition
        self.pipeline = Pipeline(self.partition)
        self._store = store
        self._key = key
        self._snapshots = snapshots
        self._unusable = unusable

    def save(self, seal: Seal) -> bool:
        """Whether the store is now at least as far as `seal`, where the partition must stand.

        With nothing new this still writes, if the store has lost what it had.
        """
        found = self._store.header(self._key)
        # Damaged fields may lie under the very header that we would write, so ask this first.
        usable = None if found == self._unusable else found
        if usable is not None and usable == self._snapshots.header:
            saved = self._store.update(self._key, usable, self._snapshots.changes(seal))
        elif _reaches(usable, seal.offset):
            return True
        else:
            saved = self._store.replace(self._key, found, self._snapshots.whole(seal))
        if saved:
            self._snapshots.mark_saved()
            self._unusable = None
        return saved


def _reaches(header: bytes | None, offset: int) -> bool:
    try:
        return decode_header(header).seal.offset >= offset
    except NewerFormat:
        raise  # never to be overwritten
    except StateError:
        return False
