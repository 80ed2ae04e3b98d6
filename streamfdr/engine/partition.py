"""One partition of one policy. Its state and its outputs are a pure function of its records."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from streamfdr.config.settings import Policy
from streamfdr.engine import state
from streamfdr.engine.answers import Answers, Digest, Writer
from streamfdr.engine.cautions import Cautions
from streamfdr.engine.dead_letters import dead_letter
from streamfdr.engine.desks.batched import BatchedDesk
from streamfdr.engine.desks.bulk import Bulk
from streamfdr.engine.desks.minibatch import MinibatchDesk
from streamfdr.engine.desks.overlapping import OverlappingDesk
from streamfdr.engine.desks.sequential import Desk
from streamfdr.engine.reading.event import NOTHING, Events
from streamfdr.engine.reading.layout import READ_IN
from streamfdr.engine.reading.reader import Reader, Refusals
from streamfdr.engine.reading.values import shown
from streamfdr.engine.records import Checkpoint, Gauges, Records, Stop
from streamfdr.engine.stored import Change, Field
from streamfdr.errors import InputError, Untestable
from streamfdr.procedures.catalog import build
from streamfdr.procedures.interface import Procedure

# Records in one go. A step passes over them many times, and this many stay in the CPU's cache.
_SLICE = 1000

_DESKS: dict[str, type[Desk]] = {
    "sequential": Desk,
    "lag": Desk,
    "async": OverlappingDesk,
    "minibatch": MinibatchDesk,
    "batch": BatchedDesk,
    "offline": BatchedDesk,
    "deadline": BatchedDesk,
}


class Subject(NamedTuple):
    """What a record is about."""

    type: str
    id: str | None  # as text
    family: str | None  # None for a tick


class Partition:
    def __init__(self, policy: Policy, index: int, shards: int) -> None:
        rules = policy.rules
        self._policy, self._index, self._shards = policy, index, shards
        self._procedure = procedure = _built(
            rules.procedure, rules.alpha, msgspec.json.encode(rules.params)
        )
        # A key's records all come to one partition, so it shares its guarantee with no other.
        self._book = procedure.book(1 if rules.family == "key" else shards)
        self._desk = _DESKS[procedure.timing](policy, procedure, self._book)
        self._bulk = Bulk(policy, procedure, self._book, self._desk)
        self._cautions = Cautions(procedure)
        self._reader = Reader(policy, procedure, self._cautions)
        self._writer = Writer(policy, procedure, index)
        self._digest = Digest()

    @property
    def digest(self) -> int:
        """A 32-bit CRC of all that was answered or refused."""
        return int(self._digest)

    @property
    def open_count(self) -> int:
        """Open tests, and tests in open batches."""
        return self._desk.open_count

    @property
    def time(self) -> int:
        """In milliseconds; -1 until a record has shown one."""
        return self._desk.clock.now

    def next_due(self) -> int | None:
        """The earliest time at which a tick would change something."""
        return self._desk.next_due()

    def step(self, records: Records) -> Checkpoint:
        parts: list[Checkpoint] = []
        for start in range(0, len(records), _SLICE):
            parts.append(self._step(records[start : start + _SLICE]))
            if parts[-1].stop:
                break
        return Checkpoint.joined(parts)

    def _step(self, records: Records) -> Checkpoint:
        checkpoint = Checkpoint()
        events, refusals = self._reader.read(records)
        answers = self._bulk.take(events)
        if answers is None:
            self._one_by_one(events, refusals, checkpoint)
            answers = self._desk.answers()
        for row in sorted(refusals):
            letter = dead_letter(self._policy, self._index, records, row, refusals[row])
            checkpoint.dead_letters.append(letter)
            self._digest.add_dead_letter(letter.offset, letter.reason)
        return self._completed(checkpoint, answers)

    def finish(self, *, cancel: bool = True) -> Checkpoint:
        """Close every open batch and, if `cancel`, cancel every open test."""
        self._desk.finish(cancel)
        return self._completed(Checkpoint(), self._desk.answers())

    def _one_by_one(self, events: Events, refusals: Refusals, checkpoint: Checkpoint) -> None:
        desk, clock = self._desk, self._desk.clock
        near_limit = self._could_reach_limit(len(events.type))
        quiet_until = 0 if desk.shortest_wait() < math.inf else math.inf
        for row, event in enumerate(events):
            if near_limit and (message := desk.limit_reached(event)):
                checkpoint.stop = Stop(event.offset, message)
                for later in [later for later in refusals if later > row]:
                    del refusals[later]
                return
            if event.time > clock.now:
                if event.time >= quiet_until:
                    quiet_until = desk.fire_due(event.time)
                clock.now = event.time
            if event.type == NOTHING or event.type == "tick":
                continue
            try:
                if not desk.take(event):
                    checkpoint.duplicates.append(event.offset)
            except Untestable as refusal:
                refusals[row] = refusal.detached()

    def _could_reach_limit(self, count: int) -> bool:
        limits, desk = self._policy.limits, self._desk
        if len(desk.families.by_name) + count > limits.families:
            return True
        return desk.open_count + count > min(limits.open_tests, limits.batched_tests)

    def _completed(self, checkpoint: Checkpoint, answers: Answers | None) -> Checkpoint:
        if answers is not None:
            self._writer.write(answers, checkpoint, self._digest)
            self._cautions.watch(checkpoint.values)
        self._desk.ids.trim()
        self._desk.closed.trim()
        checkpoint.warnings = self._cautions.take()
        return checkpoint

    def gauges(self, family_cap: int) -> Gauges:
        """This reads every family, so call it by the second and not by the step."""
        families = self._desk.families
        if families.by_name:
            standing = self._book.standing(families.numbers())
        else:
            new = self._book.open()
            standing = self._book.standing(np.array([new], np.int64))
            self._book.forget(new)
        wealth = _figure(standing.wealth.min())
        named = zip(families.oldest_names(family_cap), standing.wealth, strict=False)
        oldest = self._desk.oldest_open()
        return Gauges(
            wealth=wealth,
            next_threshold=_figure(standing.next_threshold.min()),
            fdp_estimate=_figure(standing.fdp_estimate.max()),
            families=len(families.by_name),
            open_tests=self.open_count,
            oldest_open=None if oldest is None or oldest < 0 else oldest,
            family_wealth={} if wealth is None else {name: float(x) for name, x in named},
        )

    def decode(self, records: Records) -> list[Subject | None]:
        """What each record is about, with no step. None if it is a tombstone or unreadable."""
        events, _ = self._reader.read(records)
        return [
            None
            if event.type == NOTHING
            else Subject(
                event.type,
                str(event.id) if event.id is not None and event.type in READ_IN["id"] else None,
                event.family if event.type in READ_IN["family"] else None,
            )
            for event in events
        ]

    def explain(self, record: Records) -> list[str]:
        """Sentences on how the record that is to be stepped next gets its threshold."""
        events, refusals = self._reader.read(record[:1])
        event = next(iter(events))
        if event.type not in READ_IN["family"]:
            return [str(refusals.get(0, "The record holds no test."))]
        due = self.next_due()
        if due is not None and self.time >= 0 and due <= event.time:
            fields = state.fields(self._desk, self._digest)
            later = self.restore(self._policy, self._index, self._shards, fields)
            later._desk.fire_due(event.time)
            later._desk.answers()
            return later.explain(record)
        family = self._desk.families.by_name.get(event.family)
        lines = [f"Its family is {shown(event.family)}{'' if family else ', which is new'}."]
        lines += self._desk.explain(event)
        if event.type in ("result", "cancel"):
            return lines
        number = family.number if family else self._book.open()
        if self._procedure.weighted:
            lines += self._book.explain(number, event.weight or 1.0, event.features)
        else:
            lines += self._book.explain(number)
        if family is None:
            self._book.forget(number)
        return lines

    def model(self) -> dict[str, Any]:
        """What the partition's only family has learnt from features, as `model` takes it."""
        families = list(self._desk.families.by_name.values())
        if len(families) != 1:
            raise InputError(
                f"A model is what one family has learnt, and there are {len(families):,} "
                "families. Give it some tests, with `family: topic`."
            )
        names = self._policy.rules.fields.features
        model = self._book.model(families[0].number)
        return model | {"names": list(names) if isinstance(names, tuple) else None}

    def fields(self) -> Iterator[Field]:
        """The whole state. Read it to the end before the next step: only then is it saved."""
        yield from state.fields(self._desk, self._digest)
        state.mark_saved(self._desk)

    def changes(self) -> Iterator[Change]:
        """Likewise, what has changed since the last save or `restore`. None deletes a field."""
        yield from state.changes(self._desk, self._digest)
        state.mark_saved(self._desk)

    @classmethod
    def restore(cls, policy: Policy, index: int, shards: int, fields: Iterable[Field]) -> Self:
        """From fields in any order. Raises `StateError` if they are not a whole state."""
        partition = cls(policy, index, shards)
        owner = f"policy {policy.name!r}, partition {index},"
        partition._digest = state.load(partition._desk, fields, owner)
        return partition


def warm_up(policy: Policy) -> None:
    """Compile every kernel that this policy can need, so that no step has to wait for one."""
    partition = Partition(policy, 0, 1)
    procedure, book = partition._procedure, partition._book
    family = book.open()
    families, values = np.array([family], np.int64), np.array([0.5])
    if partition._bulk.usable:
        book.test_many(families, values, values if "weight" in procedure.reads else None)
    if isinstance(partition._desk, BatchedDesk):
        deadlines = np.array([1], np.int64) if "deadline" in procedure.reads else None
        book.test_batch(family, values, deadlines)
    else:
        # A short horizon may refuse a test, and a saved model the length of the features.
        with suppress(Untestable):
            book.test(family, 0.5, batch="a" if procedure.timing == "minibatch" else None)
            if procedure.timing == "minibatch":
                book.close_batch(family, "a")
            if procedure.timing == "async":
                book.result(family, book.start(family), 0.5)
                book.cancel(family, book.start(family))
            if "features" in procedure.reads:
                book.test(family, 0.5, features=[0.0])
        book.flush()
    book.standing(np.array([book.load(data) for data in list(book.dump([family]))], np.int64))


@lru_cache(maxsize=256)
def _built(name: str, alpha: float, params: bytes) -> Procedure:
    return build(name, alpha, msgspec.json.decode(params))


def _figure(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
