"""One partition of one policy. Its state and its outputs are a pure function of its records."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from streamfdr.codec.dead_letters import dead_letter
from streamfdr.codec.json.decode import Reader, Rejections
from streamfdr.codec.json.values import quote
from streamfdr.codec.layout import READ_IN
from streamfdr.config.settings import Policy
from streamfdr.engine.answers import Answers, Digest, Writer
from streamfdr.engine.events import NOTHING, Events
from streamfdr.engine.processors.asynchronous import AsyncProcessor
from streamfdr.engine.processors.batch import BatchProcessor
from streamfdr.engine.processors.bulk import Bulk
from streamfdr.engine.processors.minibatch import MinibatchProcessor
from streamfdr.engine.processors.sequential import SequentialProcessor
from streamfdr.engine.records import Checkpoint, Gauges, Records, Stop
from streamfdr.engine.state import parts
from streamfdr.engine.state.formats import Change, Field
from streamfdr.engine.stream_warnings import StreamWarnings
from streamfdr.errors import InputError, Untestable
from streamfdr.procedures.catalog import build
from streamfdr.procedures.interface import Procedure

# Records in one go. A step passes over them many times, and this many stay in the CPU's cache.
_SLICE = 1000

_PROCESSORS: dict[str, type[SequentialProcessor]] = {
    "sequential": SequentialProcessor,
    "lag": SequentialProcessor,
    "async": AsyncProcessor,
    "minibatch": MinibatchProcessor,
    "batch": BatchProcessor,
    "offline": BatchProcessor,
    "deadline": BatchProcessor,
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
        self._accounts = procedure.accounts(1 if rules.family == "key" else shards)
        self._processor = _PROCESSORS[procedure.timing](policy, procedure, self._accounts)
        self._bulk = Bulk(policy, procedure, self._accounts, self._processor)
        self._cautions = StreamWarnings(procedure)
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
        return self._processor.open_count

    @property
    def time(self) -> int:
        """In milliseconds; -1 until a record has shown one."""
        return self._processor.clock.now

    def next_due(self) -> int | None:
        """The earliest time at which a tick would change something."""
        return self._processor.next_due()

    def step(self, records: Records) -> Checkpoint:
        parts: list[Checkpoint] = []
        for start in range(0, len(records), _SLICE):
            parts.append(self._step(records[start : start + _SLICE]))
            if parts[-1].stop:
                break
        return Checkpoint.joined(parts)

    def _step(self, records: Records) -> Checkpoint:
        checkpoint = Checkpoint()
        events, rejections = self._reader.read(records)
        answers = self._bulk.take(events)
        if answers is None:
            self._one_by_one(events, rejections, checkpoint)
            answers = self._processor.answers()
        for row in sorted(rejections):
            letter = dead_letter(self._policy, self._index, records, row, rejections[row])
            checkpoint.dead_letters.append(letter)
            self._digest.add_dead_letter(letter.offset, letter.reason)
        return self._completed(checkpoint, answers)

    def finish(self, *, cancel: bool = True) -> Checkpoint:
        """Close every open batch and, if `cancel`, cancel every open test."""
        self._processor.finish(cancel)
        return self._completed(Checkpoint(), self._processor.answers())

    def _one_by_one(self, events: Events, rejections: Rejections, checkpoint: Checkpoint) -> None:
        processor, clock = self._processor, self._processor.clock
        near_limit = self._could_reach_limit(len(events.type))
        quiet_until = 0 if processor.shortest_wait() < math.inf else math.inf
        for row, event in enumerate(events):
            if near_limit and (message := processor.limit_reached(event)):
                checkpoint.stop = Stop(event.offset, message)
                for later in [later for later in rejections if later > row]:
                    del rejections[later]
                return
            if event.time > clock.now:
                if event.time >= quiet_until:
                    quiet_until = processor.fire_due(event.time)
                clock.now = event.time
            if event.type == NOTHING or event.type == "tick":
                continue
            try:
                if not processor.take(event):
                    checkpoint.duplicates.append(event.offset)
            except Untestable as refusal:
                rejections[row] = refusal.detached()

    def _could_reach_limit(self, count: int) -> bool:
        limits, processor = self._policy.limits, self._processor
        if len(processor.families.by_name) + count > limits.families:
            return True
        return processor.open_count + count > min(limits.open_tests, limits.batched_tests)

    def _completed(self, checkpoint: Checkpoint, answers: Answers | None) -> Checkpoint:
        if answers is not None:
            self._writer.write(answers, checkpoint, self._digest)
            self._cautions.watch(checkpoint.values)
        self._processor.ids.trim()
        self._processor.closed.trim()
        checkpoint.warnings = self._cautions.take()
        return checkpoint

    def gauges(self, family_cap: int) -> Gauges:
        """This reads every family, so call it by the second and not by the step."""
        families = self._processor.families
        if families.by_name:
            status = self._accounts.status(families.numbers())
        else:
            new = self._accounts.open()
            status = self._accounts.status(np.array([new], np.int64))
            self._accounts.forget(new)
        wealth = _figure(status.wealth.min())
        named = zip(families.oldest_names(family_cap), status.wealth, strict=False)
        oldest = self._processor.oldest_open()
        return Gauges(
            wealth=wealth,
            next_threshold=_figure(status.next_threshold.min()),
            fdp_estimate=_figure(status.fdp_estimate.max()),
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
        events, rejections = self._reader.read(record[:1])
        event = next(iter(events))
        if event.type not in READ_IN["family"]:
            return [str(rejections.get(0, "The record holds no test."))]
        due = self.next_due()
        if due is not None and self.time >= 0 and due <= event.time:
            fields = parts.fields(self._processor, self._digest)
            later = self.restore(self._policy, self._index, self._shards, fields)
            later._processor.fire_due(event.time)
            later._processor.answers()
            return later.explain(record)
        family = self._processor.families.by_name.get(event.family)
        lines = [f"Its family is {quote(event.family)}{'' if family else ', which is new'}."]
        lines += self._processor.explain(event)
        if event.type in ("result", "cancel"):
            return lines
        number = family.number if family else self._accounts.open()
        if self._procedure.weighted:
            lines += self._accounts.explain(number, event.weight or 1.0, event.features)
        else:
            lines += self._accounts.explain(number)
        if family is None:
            self._accounts.forget(number)
        return lines

    def model(self) -> dict[str, Any]:
        """What the partition's only family has learnt from features, as `model` takes it."""
        families = list(self._processor.families.by_name.values())
        if len(families) != 1:
            raise InputError(
                f"A model is what one family has learnt, and there are {len(families):,} "
                "families. Give it some tests, with `family: topic`."
            )
        names = self._policy.rules.fields.features
        model = self._accounts.model(families[0].number)
        return model | {"names": list(names) if isinstance(names, tuple) else None}

    def fields(self) -> Iterator[Field]:
        """The whole state. Read it to the end before the next step: only then is it saved."""
        yield from parts.fields(self._processor, self._digest)
        parts.mark_saved(self._processor)

    def changes(self) -> Iterator[Change]:
        """Likewise, what has changed since the last save or `restore`. None deletes a field."""
        yield from parts.changes(self._processor, self._digest)
        parts.mark_saved(self._processor)

    @classmethod
    def restore(cls, policy: Policy, index: int, shards: int, fields: Iterable[Field]) -> Self:
        """From fields in any order. Raises `StateError` if they are not a whole state."""
        partition = cls(policy, index, shards)
        owner = f"policy {policy.name!r}, partition {index},"
        partition._digest = parts.load(partition._processor, fields, owner)
        return partition


def warm_up(policy: Policy) -> None:
    """Compile every kernel that this policy can need, so that no step has to wait for one."""
    partition = Partition(policy, 0, 1)
    procedure, accounts = partition._procedure, partition._accounts
    family = accounts.open()
    families, values = np.array([family], np.int64), np.array([0.5])
    if partition._bulk.usable:
        accounts.test_many(families, values, values if "weight" in procedure.reads else None)
    if isinstance(partition._processor, BatchProcessor):
        deadlines = np.array([1], np.int64) if "deadline" in procedure.reads else None
        accounts.test_batch(family, values, deadlines)
    else:
        # A short horizon may refuse a test, and a saved model the length of the features.
        with suppress(Untestable):
            accounts.test(family, 0.5, batch="a" if procedure.timing == "minibatch" else None)
            if procedure.timing == "minibatch":
                accounts.close_batch(family, "a")
            if procedure.timing == "async":
                accounts.result(family, accounts.start(family), 0.5)
                accounts.cancel(family, accounts.start(family))
            if "features" in procedure.reads:
                accounts.test(family, 0.5, features=[0.0])
        accounts.flush()
    accounts.status(
        np.array([accounts.load(data) for data in list(accounts.dump([family]))], np.int64)
    )


@lru_cache(maxsize=256)
def _built(name: str, alpha: float, params: bytes) -> Procedure:
    return build(name, alpha, msgspec.json.decode(params))


def _figure(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
