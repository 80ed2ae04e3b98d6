"""One step's looks as a table. Runs of them are weighed and answered with no Python for each."""

from collections.abc import Callable
from itertools import count, repeat
from operator import itemgetter
from typing import Any

import numpy as np
from msgspec import structs

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.inputs import Events
from streamfdr.engine.results import Answers, StepResult
from streamfdr.engine.runs import Same, same
from streamfdr.evidence import rulings
from streamfdr.evidence.findings import as_table
from streamfdr.evidence.formulas import P
from streamfdr.evidence.kernels import kernels_for
from streamfdr.evidence.looks import Ending
from streamfdr.evidence.rulings import DUPLICATE, NEW, NO_LOOK
from streamfdr.procedures.interface import Bools, Ints, Outcomes
from streamfdr.procedures.looks import Hearing, Judge

_TYPES = np.array(["progress", "update", None])  # by ruling


class LookRuns:
    """A test that has ended has a row only until `release`. Call that before anything touches it.

    The looks of a run are those that neither start nor end a test, between two events that do.
    """

    def __init__(
        self,
        judge: Judge,
        events: Events,
        names: list[Any],
        slots: dict[str, int],
        changed: Callable[[str], None],
    ) -> None:
        """`slots` has those of open tests. `changed` is told of an ending that looks changed."""
        self._docket, self._events, self._changed = judge.docket, events, changed
        self._key_of = dict(zip(names, count()))  # a test's key is its last row
        keys = np.fromiter(map(self._key_of.__getitem__, names), np.int64, len(names))
        if events.type.count("look") < len(names):
            keys[[kind != "look" for kind in events.type]] = -1
        by_key = np.full(len(names) + 1, NO_LOOK)
        by_key[list(self._key_of.values())] = list(map(slots.get, self._key_of, repeat(NEW)))
        times = np.empty(len(names), np.int64)
        times[:] = events.time[0] if type(events.time) is Same else events.time
        self.hearing = Hearing(by_key, keys, events.arms.table, times)
        self.weigh = kernels_for(len(names)).weigh_looks
        # As memory views, whose items are quicker to reach.
        self.clocks, self.reports = np.maximum.accumulate(times).data, self.hearing.reports.data
        self._slots = by_key.data
        # Of each run that awaits its answers: how many others come before, its first row, its end.
        self.queued: list[int] = []
        self._loaded: dict[str, tuple[int, Ending]] = {}
        self._duplicates: list[int] = []

    def comes_again(self, name: str, row: int) -> bool:
        return self._key_of[name] > row

    def place(self, name: str, slot: int) -> None:
        """Say where a test's row is from now on."""
        if name in self._key_of:
            self._slots[self._key_of[name]] = slot

    def load(self, name: str, ending: Ending) -> None:
        self._loaded[name] = (slot := self._docket.load_ending(ending)), ending
        self.place(name, slot)

    def release(self, name: str) -> None:
        if name in self._loaded:
            self.place(name, NEW)
            if self._docket.unload_ending(*self._loaded.pop(name)):
                self._changed(name)

    def finish(self, result: StepResult) -> None:
        """Release every test, and put the runs' duplicates in their places among the others."""
        for name in list(self._loaded):
            self.release(name)
        if rows := self._duplicates:
            offsets = [*result.duplicates, *map(self._events.offset.__getitem__, rows)]
            indexes = [*result.duplicate_indexes, *map(self._events.index.__getitem__, rows)]
            pairs = list(zip(offsets, indexes, strict=True))
            pairs.sort(key=lambda x: (x[0], x[1] is None, x[1]))  # a bundle's tests come first
            result.duplicates, result.duplicate_indexes = map(list, zip(*pairs, strict=True))

    def answers(
        self,
        epoch: ResolvedPolicy,
        others: Answers | None,
        outcomes: Outcomes,
        batches: dict[int, Any],
    ) -> tuple[Answers | None, Ints, Bools]:
        """The queued runs' answers with `others` among them; those's places; which are updates.

        `batches` has those of open tests, by slot. The outcomes are passed on as they are.
        """
        (before, firsts, ends), self.queued = np.array(self.queued).reshape(-1, 3).T, []
        part, lengths, hearing = slice(int(firsts[0]), int(ends[-1])), ends - firsts, self.hearing
        rows = np.arange(lengths.sum()) + (ends - lengths.cumsum()).repeat(lengths)
        answered = hearing.rulings[rows] != DUPLICATE
        self._duplicates += rows[~answered].tolist()
        rows, other_count = rows[answered], len(others.ids) if others else 0
        if not len(rows):
            return others, np.arange(other_count), np.zeros(other_count, bool)

        found, ruled = hearing.found[part], hearing.rulings[part]
        looks = self._events.between(part.start, part.stop)
        own = Answers.of_columns(epoch, looks, found[:, P], outcomes)
        own.types, own.evidence = _TYPES[ruled.clip(max=DUPLICATE)].tolist(), found
        own.batches = same(None, len(ruled))
        if batches:
            own.batches = list(map(batches.get, (hearing.reports[part] // 2).tolist()))

        places = np.arange(len(rows)) + before.repeat(lengths)[answered]
        order = np.full(len(rows) + other_count, -1)
        order[places] = rows - part.start
        other_places = np.flatnonzero(order < 0)
        order[other_places] = len(ruled) + np.arange(other_count)
        updates = np.zeros(len(order), bool)
        updates[places] = hearing.rulings[rows] == rulings.UPDATE
        if others:
            others.evidence = as_table(others.evidence)
        return _in_order([own, others] if others else [own], order), other_places, updates


def _in_order(parts: list[Answers], order: Ints) -> Answers:
    """The rows that `order` picks from the parts, which are taken as one."""
    pick = itemgetter(*order.tolist(), 0)  # with the 0, it gives a tuple even for one row

    def joined(first: Any, *rest: Any) -> Any:
        if isinstance(first, np.ndarray):
            return np.concatenate([first, *rest]).take(order, axis=0)
        if first is None or isinstance(first, Outcomes | ResolvedPolicy):
            return first
        if type(first) is Same and all(x.count(first[0]) == len(x) for x in rest):
            return same(first[0], len(order))
        picked = list(pick([*first, *rest[0]] if rest else first))
        picked.pop()
        return picked

    return Answers(*map(joined, *map(structs.astuple, parts)))
