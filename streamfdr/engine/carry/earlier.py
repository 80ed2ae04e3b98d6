"""The earlier epochs that still have open tests, after a change that gave fresh wealth.

Each is a partition of its own, with its rule and the accounts of the families that have a test
open. It starts nothing new, so its guarantee covers those tests as if the epoch had gone on.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import msgspec

from streamfdr.config.settings import DecisionSettings
from streamfdr.engine.inputs import Event
from streamfdr.engine.processors.base import Processor
from streamfdr.engine.results import Answers
from streamfdr.engine.state.formats import Change, Field, Saved, Totals
from streamfdr.engine.state.parts import StatePart
from streamfdr.engine.state.slices import Sliced, drain
from streamfdr.engine.step import owner

if TYPE_CHECKING:
    from streamfdr.engine.partition import Partition

PREFIX = b"earlier"


class _Settings(msgspec.Struct):
    rules: DecisionSettings
    shards: int


class EarlierEpochs(StatePart):
    """Their fields are `earlier:<epoch>:settings`, and a partition's own after that prefix."""

    def __init__(
        self, present: Processor[Any], make: Callable[[int, DecisionSettings, int], "Partition"]
    ) -> None:
        """`make` gives an empty partition for an epoch, its settings and its shards."""
        self.partitions: list[Partition] = []  # oldest first
        self._present = present
        self.make = make
        self._ended: list[Partition] = []  # since the last save, which deletes their fields

    def add(self, partition: "Partition") -> None:
        """Its tests are remembered with the present epoch's, so that none starts there again."""
        partition.processor.ids = self._present.ids
        partition.processor.closed = self._present.closed
        partition.processor.endings = self._present.endings
        partition.version = partition.processor.version = self._present.version
        self.partitions.append(partition)

    def finish(self, cancel: bool) -> list[Answers]:
        flushed = []
        for partition in self.partitions:
            partition.processor.finish(cancel)
            flushed += partition.processor.flush()
        self.drop_ended()
        return flushed

    def holding(self, event: Event) -> "Partition | None":
        """The one in which the event's test or batch is open."""
        processor = owner(self.processors(), event)
        return next((each for each in self.partitions if each.processor is processor), None)

    def processors(self) -> list[Processor[Any]]:
        """Theirs, and then the present epoch's."""
        return [*(each.processor for each in self.partitions), self._present]

    def drop_ended(self) -> None:
        self._ended += [each for each in self.partitions if not each.open_count]
        self.partitions = [each for each in self.partitions if each.open_count]

    def fields(self) -> Iterator[Field]:
        for partition in self.partitions:
            yield from _fields(partition)

    def changes(self) -> Iterator[Change]:
        for partition in self._ended:
            names = {_name(partition, name) for name, _ in partition.state.changes()}
            yield from dict.fromkeys(sorted(names.union(dict(_fields(partition))))).items()
        for partition in self.partitions:
            yield from ((_name(partition, name), data) for name, data in partition.state.changes())

    def mark_saved(self) -> None:
        self._ended.clear()
        for partition in self.partitions:
            partition.state.mark_saved()

    def restore_in_slices(self, saved: Saved, totals: Totals) -> Sliced[None]:
        by_epoch: dict[int, dict[bytes, bytes]] = defaultdict(dict)
        for part in drain(saved.pop(PREFIX, {})):
            for name, data in part:
                number, _, rest = name.partition(b":")
                by_epoch[int(number)][rest] = data
            yield
        for epoch, fields in sorted(by_epoch.items()):
            settings = msgspec.json.decode(fields.pop(b"settings"), type=_Settings)
            partition = self.make(epoch, settings.rules, settings.shards)
            yield from partition.load(drain(fields))
            self.add(partition)


def _fields(partition: "Partition") -> Iterator[Field]:
    settings = _Settings(partition.policy.rules, partition.shards)
    yield _name(partition, b"settings"), msgspec.json.encode(settings, order="deterministic")
    yield from ((_name(partition, name), data) for name, data in partition.state.fields())


def _name(partition: "Partition", name: bytes) -> bytes:
    return b"%s:%d:%s" % (PREFIX, partition.policy.epoch, name)
