"""What a partition remembers of tests that have ended, besides their ids."""

from collections import OrderedDict
from collections.abc import Callable, Iterator

import msgspec

from streamfdr.engine.state import slices
from streamfdr.engine.state.formats import Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.evidence.looks import Ending

PREFIX = b"ended"


class Endings(StatePart):
    """The last `size` tests that a look decided, or that were retracted."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.on_drop: Callable[[str], None] | None = None  # told of a name before it is dropped
        # Whether this epoch took over every id that the policy's earlier epochs had.
        self.carries_every_id = False
        self._by_name: OrderedDict[str, tuple[int, Ending]] = OrderedDict()  # with their serials
        self._next = self._saved_next = 0
        self._changed: set[str] = set()
        self._deleted: list[int] = []

    def get(self, name: str) -> Ending | None:
        found = self._by_name.get(name)
        return found[1] if found else None

    def items(self) -> Iterator[tuple[str, Ending]]:
        """Oldest first."""
        return ((name, ending) for name, (_, ending) in self._by_name.items())

    def add(self, name: str, ending: Ending) -> None:
        if name in self._by_name:
            self._drop(name)
        self._by_name[name] = self._next, ending
        self._changed.add(name)
        self._next += 1
        if len(self._by_name) > self._size:
            self._drop(next(iter(self._by_name)))

    def change(self, name: str) -> None:
        self._changed.add(name)

    def fields(self) -> Iterator[Field]:
        if self.carries_every_id:
            yield b"%s:all" % PREFIX, b"true"
        yield from map(self._field, self._by_name)

    def changes(self) -> Iterator[Change]:
        for serial in self._deleted:
            yield b"%s:%d" % (PREFIX, serial), None
        yield from map(self._field, sorted(self._changed))

    def mark_saved(self) -> None:
        self._saved_next = self._next
        self._changed.clear()
        self._deleted.clear()

    def restore_in_slices(self, saved: Saved, totals: Totals) -> slices.Sliced[None]:
        decode = msgspec.json.Decoder(tuple[str, Ending]).decode
        fields = saved.pop(PREFIX, {})
        self.carries_every_id = fields.pop(b"all", None) is not None
        serials = sorted(map(int, fields))
        for part in slices.ranges(len(serials)):
            for serial in serials[part]:
                name, ending = decode(fields.pop(b"%d" % serial))
                self._by_name[name], self._next = (serial, ending), serial + 1
            yield

    def _drop(self, name: str) -> None:
        if self.on_drop:
            self.on_drop(name)
        serial, _ = self._by_name.pop(name)
        self._changed.discard(name)
        if serial < self._saved_next:
            self._deleted.append(serial)

    def _field(self, name: str) -> Field:
        serial, ending = self._by_name[name]
        return b"%s:%d" % (PREFIX, serial), msgspec.json.encode((name, ending))
