"""What the processors for batches and for mini-batches have in common."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator

import msgspec

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.inputs import Event
from streamfdr.engine.processors.base import A, Processor
from streamfdr.engine.state.formats import Change, Field, OpenBatch, Saved
from streamfdr.errors import Untestable
from streamfdr.text import quote_json


class GroupedProcessor(Processor[A]):
    """A batch opens with its first test, and closes once: on `close_batch`, or after `max_wait`."""

    def __init__(self, resolved: ResolvedPolicy, accounts: A) -> None:
        super().__init__(resolved, accounts)
        self._timeout = resolved.policy.rules.max_wait
        self._open: OrderedDict[int, OpenBatch] = OrderedDict()  # by serial, oldest first
        self._open_in: dict[str, dict[str, OpenBatch]] = {}  # by family and name
        self._saved_sizes: dict[int, int] = {}  # of the batches that grew since the last save
        self._deleted: list[bytes] = []

    @abstractmethod
    def _process_test(self, event: Event, batch: str) -> bool:
        """Like `process_one`. `batch` is "" if the test names none."""

    @abstractmethod
    def _decide(self, batch: OpenBatch, family: int) -> None:
        """Pass a batch that has just closed to the accounts."""

    def _member_fields(self, batch: OpenBatch, first: int) -> Iterator[Field]:
        """The saved fields that hold the batch's tests, from number `first` on."""
        return iter(())

    def _member_names(self, serial: int, size: int) -> list[bytes]:
        return []

    def process_one(self, event: Event) -> bool:
        name = "" if event.batch is None else str(event.batch)
        if event.type == "test":
            return self._process_test(event, name)
        if batch := self._find(event.family, name):
            self.families.use(event.family)
            self._close(batch)
        elif self.closed.get(scoped(event.family, name)) is None:
            self.closed.add(scoped(event.family, name), 0.0)
        else:
            return False
        return True

    def _limit_reached(self, event: Event) -> str | None:
        limit = self._policy.limits.batched_tests
        if self.open_count >= limit and self._would_wait(event) and self._is_new(event):
            return (
                f"Open batches hold {self.open_count:,} tests, and `limits.batched_tests` is "
                f"{limit:,}. Raise it, which changes no decision, and see that every batch is "
                "closed."
            )
        return super()._limit_reached(event)

    def _limit_reached_by_bundle(self, tests: list[Event]) -> str | None:
        limit, waiting = self._policy.limits.batched_tests, sum(map(self._would_wait, tests))
        if waiting and self.open_count + waiting > limit:
            return (
                f"Open batches hold {self.open_count:,} tests, a bundle brings {waiting:,} more, "
                f"and `limits.batched_tests` is {limit:,}. Raise it, which changes no decision, "
                "and see that every batch is closed."
            )
        return super()._limit_reached_by_bundle(tests)

    def oldest_open(self) -> int | None:
        return next(iter(self._open.values())).time if self._open else None

    def has_batch(self, event: Event) -> bool:
        return self._find(event.family, str(event.batch)) is not None

    def open_families(self) -> set[str]:
        return set(self._open_in)

    def finish(self, cancel: bool) -> None:
        while self._open:
            self._end_oldest()

    def fields(self) -> Iterator[Field]:
        for batch in self._open.values():
            yield from self._fields(batch, 0)

    def changes(self) -> Iterator[Change]:
        for name in self._deleted:
            yield name, None
        for serial, size in self._saved_sizes.items():
            yield from self._fields(self._open[serial], size)

    def mark_saved(self) -> None:
        self._saved_sizes.clear()
        self._deleted.clear()

    def _restore_open(self, saved: Saved) -> None:
        batches = map(msgspec.json.Decoder(OpenBatch).decode, saved.pop(b"batch", {}).values())
        for batch in sorted(batches, key=lambda batch: batch.serial):
            if batch.family not in self.families.by_name:
                raise ValueError("an open batch has no family")
            self._add_open(batch)
            self.open_count += batch.size

    def _would_wait(self, event: Event) -> bool:
        return True

    def _find(self, family: str, name: str) -> OpenBatch | None:
        in_family = self._open_in.get(family)
        return in_family.get(name) if in_family else None

    def _reject_if_closed(self, family: str, name: str) -> None:
        if self.closed.get(scoped(family, name)) is not None:
            raise closed_batch(name)

    def _open_batch(self, family: str, name: str) -> OpenBatch:
        batch = OpenBatch(self.opened, self.clock.now, family, name, 0)
        self.opened += 1
        self._add_open(batch)
        return batch

    def _grow(self, batch: OpenBatch) -> None:
        self._saved_sizes.setdefault(batch.serial, batch.size)
        batch.size += 1
        self.open_count += 1

    def _add_open(self, batch: OpenBatch) -> None:
        self._open[batch.serial] = batch
        self._open_in.setdefault(batch.family, {})[batch.name] = batch

    def _close(self, batch: OpenBatch) -> None:
        in_family = self._open_in[batch.family]
        del self._open[batch.serial], in_family[batch.name]
        if not in_family:
            del self._open_in[batch.family]
        self.open_count -= batch.size
        self.closed.add(scoped(batch.family, batch.name), 0.0)
        if saved_size := self._saved_sizes.pop(batch.serial, batch.size):
            self._deleted.append(b"batch:%d" % batch.serial)
            self._deleted += self._member_names(batch.serial, saved_size)
        self._decide(batch, self.families.change(batch.family).number)

    def _end_oldest(self) -> None:
        self._close(next(iter(self._open.values())))

    def _end_family(self, family: str) -> None:
        for batch in list(self._open_in.get(family, {}).values()):
            self._close(batch)

    def _fields(self, batch: OpenBatch, first: int) -> Iterator[Field]:
        yield b"batch:%d" % batch.serial, msgspec.json.encode(batch)
        yield from self._member_fields(batch, first)


def closed_batch(name: str) -> Untestable:
    return Untestable(
        "closed_batch",
        f"Batch {quote_json(name)} has closed. Send all of a batch's tests, with one key, "
        "before its `close_batch` and within `max_wait`.",
    )


def scoped(family: str, batch: str) -> str:
    return f"{family}\0{batch}"
