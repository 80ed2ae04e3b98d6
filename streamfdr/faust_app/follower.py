"""One policy under Faust: step, write, and only then save. It blocks, so it runs in a thread.

Faust drops and repeats records around a rebalance, and seeks behind our back. So we never seek,
and trust no record of its that does not follow directly on our state. What lies between, be it
lost records or only transaction markers, we read from the log ourselves.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.ranges import read_ranges
from streamfdr.codec.records import EncodedResult, Records
from streamfdr.config.settings import Policy
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.events import Headers
from streamfdr.faust_app.resume import Resumption
from streamfdr.worker import epochs
from streamfdr.worker.holds import Hold
from streamfdr.worker.metrics import FAMILY_CAP, Stats
from streamfdr.worker.periodic import PeriodicTask
from streamfdr.worker.ports import StateKey, Store
from streamfdr.worker.saver import Saver

logger = logging.getLogger(__name__)

Row = tuple[int, bytes | None, bytes | None, Headers | None, int]  # as the columns of `Records`

RETRY = 2.0  # seconds
CATCH_UP = 20_000  # offsets of a partition that we read ourselves in one turn


@dataclass
class _Live:
    saver: Saver
    seal: Seal  # of all that has been written
    goal: int = 0  # the log is known to reach this far


class Follower:
    def __init__(
        self,
        policy: Policy,
        admin: Admin,
        store: Store,
        key: StateKey,
        save_interval: float,
        write: Callable[[int, EncodedResult], None],
        tick: Callable[[int], None],
    ) -> None:
        """`write` and `tick` return once the broker has it all, or raise `Unavailable`."""
        self.policy = policy
        self.joined = False
        self.polled_at = time.monotonic()
        self._admin, self._store, self._key = admin, store, key
        self._write, self._tick = write, tick
        self._stats: dict[int, Stats] = {}
        self._live: dict[int, _Live] = {}
        self._retry_at: dict[int, float] = {}
        self._busy: set[int] = set()  # Faust has brought records since we last looked
        self._said: dict[int, str] = {}
        self._tasks = [
            PeriodicTask(time, 0.25, self._measure),
            PeriodicTask(time, save_interval, self._save),
            PeriodicTask(time, 1.0, self._watch),
        ]

    def stats(self) -> dict[int, Stats]:
        return self._stats

    def has_saved(self, index: int) -> bool:
        stats = self._stats.get(index)
        return stats is not None and stats.saved_offset is not None

    def assign(self, partitions: Iterable[int]) -> None:
        """In place of those that we had, as Faust takes all away at each rebalance."""
        self._save()
        self._live, self._retry_at, self._said, self.joined = {}, {}, {}, True
        self._stats = {index: Stats(saved_at=time.monotonic()) for index in partitions}

    def poll_once(self, delivered: Mapping[int, list[Row]]) -> None:
        for index in self._stats:
            with self._guarding(index):
                if index not in self._live and time.monotonic() >= self._retry_at.get(index, 0):
                    self._resume(index)
                if index in self._live:
                    self._follow(index, delivered.get(index, []))
        for task in self._tasks:
            task.run_if_due()
        self.polled_at = time.monotonic()

    def _resume(self, index: int) -> None:
        key = self._key._replace(partition=index)
        resumption = Resumption(self.policy, self._admin, self._store, key)
        self._live[index] = live = _Live(*resumption.resume(partial(self._write, index)))
        self._stats[index].resumed(live.seal.offset, time.monotonic())
        self._stats[index].held = None
        self._say(index, logging.INFO, f"Resumed at offset {live.seal.offset}.")

    def _follow(self, index: int, rows: list[Row]) -> None:
        live = self._live[index]
        position = live.seal.offset
        following: list[Row] = []
        for row in rows:
            if row[0] == position + len(following):
                following.append(row)
            live.goal = max(live.goal, row[0] + 1)
        if rows:
            self._busy.add(index)
        if following:
            self._step(index, Records(*zip(*following, strict=True)))

        gap = range(live.seal.offset, min(live.goal, live.seal.offset + CATCH_UP))
        clients, topic = self._admin.clients, self.policy.input
        for _, records in read_ranges(clients, self._key.group, topic, {index: gap}):
            self._step(index, records)
        if gap:
            self._reach(index, gap.stop)

    def _step(self, index: int, records: Records) -> None:
        result = self._live[index].saver.pipeline.process(records)
        began = time.monotonic()
        self._write(index, result)
        self._reach(index, result.stop.offset if result.stop else records.offsets[-1] + 1)
        self._stats[index].count(result)
        self._stats[index].timed(time.monotonic() - began, time.time(), records.timestamps)
        for warning in result.warnings:
            self._say(index, logging.WARNING, warning)
        if result.stop:
            self._save()
            raise Hold("over_limit", result.stop.message)

    def _reach(self, index: int, offset: int) -> None:
        live = self._live[index]
        live.seal = live.saver.partition.seal_at(offset, live.seal)
        self._stats[index].committed = offset

    def _save(self) -> None:
        for index, live in list(self._live.items()):
            with self._guarding(index):
                try:
                    if live.saver.save(live.seal):
                        self._stats[index].saved(live.seal.offset, time.monotonic())
                except Unavailable as error:  # we go on deciding, and the state's lag grows
                    self._say(index, logging.WARNING, f"State is not being saved. {error}")
                    return

    def _measure(self) -> None:
        for index, live in self._live.items():
            gauges = partial(live.saver.partition.gauges, FAMILY_CAP)
            self._stats[index].measure(live.seal.offset, gauges)

    def _watch(self) -> None:
        """Look at the log itself, for all that Faust would not tell us."""
        try:
            topic = self._admin.topic(self.policy.input)
            ends = {i: self._admin.stable_end(self.policy.input, i) for i in self._stats}
        except Unavailable as error:
            logger.warning("Policy %r: %s", self.policy.name, error)
            return
        for index, end in ends.items():
            self._stats[index].end = end
            if live := self._live.get(index):
                with self._guarding(index):
                    epochs.require_room(self.policy, index, live.seal, topic)
                    if index not in self._busy:
                        live.goal = max(live.goal, end)
                        self._tick_if_due(index, live)
        self._busy.clear()

    def _tick_if_due(self, index: int, live: _Live) -> None:
        due = live.saver.partition.next_due()
        at_end = live.seal.offset >= live.goal
        if self.policy.ticks and at_end and due is not None and due <= 1000 * time.time():
            self._tick(index)

    @contextmanager
    def _guarding(self, index: int) -> Iterator[None]:
        """After any trouble the state in memory may be ahead of the output, so it is dropped."""
        wait = RETRY
        try:
            yield
            return
        except Unavailable as error:
            self._say(index, logging.WARNING, f"Waiting. {error}")
        except (Hold, NewerFormat) as error:
            reason = error.reason if isinstance(error, Hold) else "newer_format"
            self._stats[index].held = reason
            self._say(index, logging.ERROR, f"Partition held. {error}")
            wait = float("inf") if reason == "over_limit" else RETRY
        except BaseException:
            self._live.pop(index, None)  # or it would be saved as the app goes down
            raise
        self._live.pop(index, None)
        self._retry_at[index] = time.monotonic() + wait

    def _say(self, index: int, level: int, message: str) -> None:
        if self._said.get(index) != message:
            self._said[index] = message
            logger.log(level, "Policy %r, partition %d: %s", self.policy.name, index, message)
