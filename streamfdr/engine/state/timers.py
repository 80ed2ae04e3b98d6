"""When each open batch began, for a rule whose batches hold no tests."""

from collections import OrderedDict
from collections.abc import Iterator

import msgspec

from streamfdr.engine.state.formats import Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart

PREFIX = b"timer"


class Timers(StatePart):
    """Names with the time at which each was first seen, oldest first."""

    def __init__(self) -> None:
        self._running: OrderedDict[str, tuple[int, int]] = OrderedDict()  # a place, and the time
        self._unsaved: set[str] = set()
        self._deleted: set[str] = set()

    def start(self, name: str, time: int) -> None:
        if name not in self._running:
            place = next(reversed(self._running.values()))[0] + 1 if self._running else 0
            self._running[name] = place, time
            self._unsaved.add(name)

    def discard(self, name: str) -> None:
        if self._running.pop(name, None) and name not in self._unsaved:
            self._deleted.add(name)
        self._unsaved.discard(name)

    def oldest(self) -> tuple[str, int] | None:
        return next(((name, time) for name, (_, time) in self._running.items()), None)

    def fields(self) -> Iterator[Field]:
        return map(self._field, self._running)

    def changes(self) -> Iterator[Change]:
        for name in sorted(self._deleted - self._unsaved):
            yield _field_name(name), None
        yield from map(self._field, sorted(self._unsaved))

    def mark_saved(self) -> None:
        self._unsaved.clear()
        self._deleted.clear()

    def restore(self, saved: Saved, totals: Totals) -> None:
        decode = msgspec.json.Decoder(tuple[int, int]).decode
        timers = [(decode(data), name.decode()) for name, data in saved.pop(PREFIX, {}).items()]
        self._running.update((name, timer) for timer, name in sorted(timers))

    def _field(self, name: str) -> Field:
        return _field_name(name), msgspec.json.encode(self._running[name])


def _field_name(name: str) -> bytes:
    return b"%s:%s" % (PREFIX, name.encode())
