"""The worker's `Store` in a dict."""

from collections.abc import Iterable

from streamfdr.engine.state.formats import Change, Field
from streamfdr.engine.state.snapshot import HEADER
from streamfdr.recovery.ports import StateKey, Store


class EmbeddedStore(Store):
    """Saved states and their markers, in memory."""

    def __init__(self) -> None:
        self.states: dict[StateKey, dict[bytes, bytes]] = {}
        self.marks: set[StateKey] = set()

    def header(self, key: StateKey) -> bytes | None:
        return self.states.get(key, {}).get(HEADER)

    def load(self, key: StateKey) -> dict[bytes, bytes]:
        return dict(self.states.get(key, {}))

    def being_read(self, key: StateKey) -> bool:
        return False

    def update(self, key: StateKey, base: bytes, changes: Iterable[Change]) -> bool:
        return self._write(key, base, self.states.get(key, {}) | dict(changes))

    def replace(self, key: StateKey, base: bytes | None, fields: Iterable[Field]) -> bool:
        return self._write(key, base, dict(fields))

    def marked(self, policy: str, partition: int) -> list[StateKey]:
        return sorted(key for key in self.marks if key[:2] == (policy, partition))

    def keys(self) -> list[StateKey]:
        return sorted(self.marks | self.states.keys())

    def delete(self, key: StateKey) -> None:
        self.states.pop(key, None)
        self.marks.discard(key)

    def _write(self, key: StateKey, base: bytes | None, fields: dict[bytes, bytes | None]) -> bool:
        if self.states.get(key, {}).get(HEADER) != base:
            return False
        self.states[key] = {name: value for name, value in fields.items() if value is not None}
        self.marks.add(key)
        return True
