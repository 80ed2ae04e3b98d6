"""One policy under Faust: process, write, and only then save.

Faust drops and repeats records around a rebalance, and seeks without telling us. So we never
seek, and use only those of its records that directly follow our state. Any gap, whether of lost
records or only of transaction markers, we fetch from Kafka ourselves.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.output_tail import OutputTail
from streamfdr.adapters.kafka.ranges import RangeReader
from streamfdr.codec.records import EncodedResult, Records
from streamfdr.codec.registry.schemas import NO_REGISTRY, Schemas
from streamfdr.config.settings import Policy
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.events import Headers
from streamfdr.faust_app.recovery import AgentRecovery
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.holds import Hold
from streamfdr.recovery.ports import StateKey, Store
from streamfdr.worker.loop import TRANSACTION_LOAD
from streamfdr.worker.metrics import GAUGE_INTERVAL, Stats
from streamfdr.worker.partition_log import first_of_each_reason
from streamfdr.worker.periodic import TICK_INTERVAL, PeriodicTask, timeout_is_due
from streamfdr.worker.saver import Saver
from streamfdr.worker.schema_wait import SchemaWait

logger = logging.getLogger(__name__)

Row = tuple[int, bytes | None, bytes | None, Headers | None, int]  # as the columns of `Records`

RETRY = 2.0  # seconds
MAX_GAP_FETCH = 20_000  # offsets of a partition that we fetch ourselves in one poll


@dataclass
class _LivePartition:
    """A partition that has been recovered and is being decided."""

    pipeline: Pipeline
    saver: Saver
    seal: Seal  # covers every record whose answers have been written
    known_end: int = 0  # the input reaches at least this offset
    schema_wait: SchemaWait | None = None


class PolicyRunner:
    """Decides one policy's partitions at least once, from the records that Faust delivers."""

    def __init__(
        self,
        policy: Policy,
        admin: Admin,
        store: Store,
        key: StateKey,
        save_interval: float,
        write: Callable[[int, EncodedResult], None],
        tick: Callable[[int], None],
        schemas: Schemas = NO_REGISTRY,
    ) -> None:
        """`write` and `tick` return once the broker has acknowledged, or raise `Unavailable`."""
        self.policy = policy
        self.joined = False
        self.polled_at = time.monotonic()
        self._admin, self._store, self._key = admin, store, key
        self._write, self._tick, self._schemas = write, tick, schemas
        self._gap_reader = RangeReader(admin.clients, key.group, policy.input)
        self._output_tail = OutputTail(admin, policy, key.group)
        self._stats: dict[int, Stats] = {}
        self._live: dict[int, _LivePartition] = {}
        self._retry_at: dict[int, float] = {}
        self._busy: set[int] = set()  # those with records since the last `_check_topic`
        self._last_logged: dict[int, str] = {}
        self._tasks = [
            PeriodicTask(time, GAUGE_INTERVAL, self._update_gauges),
            PeriodicTask(time, save_interval, self._save),
            PeriodicTask(time, TICK_INTERVAL, self._check_topic),
        ]

    def stats(self) -> dict[int, Stats]:
        return self._stats

    def has_saved(self, index: int) -> bool:
        stats = self._stats.get(index)
        return stats is not None and stats.saved_offset is not None

    def assign(self, partitions: Iterable[int]) -> None:
        """Replace the whole assignment, since Faust revokes every partition at each rebalance."""
        self._save()
        self._gap_reader.close()
        self._live, self._retry_at, self._last_logged, self.joined = {}, {}, {}, True
        self._stats = {index: Stats(saved_at=time.monotonic()) for index in partitions}

    def poll_once(self, delivered: Mapping[int, list[Row]]) -> None:
        for index in self._stats:
            with self._dropping_state_on_error(index):
                if index not in self._live and time.monotonic() >= self._retry_at.get(index, 0):
                    self._recover(index)
                if index in self._live:
                    self._consume(index, delivered.get(index, []))
        for task in self._tasks:
            task.run_if_due()
        self.polled_at = time.monotonic()

    def _recover(self, index: int) -> None:
        key = self._key._replace(partition=index)
        recovery = AgentRecovery(self.policy, self._admin, self._store, key, self._schemas)
        snapshots, seal = recovery.recover(partial(self._write, index), self._output_tail.answered)
        saver = Saver(self._store, key, snapshots)
        pipeline = Pipeline(snapshots.partition, schemas=self._schemas)
        self._live[index] = live = _LivePartition(pipeline, saver, seal)
        self._stats[index].recovered(live.seal.offset, time.monotonic())
        self._stats[index].held = None
        self._log_once(index, logging.INFO, f"Resumed at offset {live.seal.offset}.")

    def _consume(self, index: int, rows: list[Row]) -> None:
        live = self._live[index]
        position = live.seal.offset
        following: list[Row] = []
        for row in rows:
            if row[0] == position + len(following):
                following.append(row)
            live.known_end = max(live.known_end, row[0] + 1)
        if rows:
            self._busy.add(index)
        if self._is_waiting(index):  # what Faust delivers meanwhile becomes a gap
            return
        if following and not self._process(index, Records(*zip(*following, strict=True))):
            return

        gap = range(live.seal.offset, min(live.known_end, live.seal.offset + MAX_GAP_FETCH))
        for _, records in self._gap_reader.read({index: gap}):
            if not self._process(index, records):
                return
        if gap:
            self._advance(index, gap.stop)

    def _is_waiting(self, index: int) -> bool:
        """Whether the partition still lacks a schema. If so, it reports why."""
        live = self._live[index]
        if not live.schema_wait:
            return False
        if not (blocked := live.schema_wait.blocked(live.pipeline)):
            live.schema_wait = self._stats[index].held = None
        elif hold := live.schema_wait.hold(blocked, index):
            self._stats[index].held = hold.reason
            self._log_once(index, logging.ERROR, f"Partition held. {hold}")
        return blocked is not None

    def _process(self, index: int, records: Records) -> bool:
        """Return False if it stopped at a record whose schema is missing."""
        live = self._live[index]
        if blocked := live.pipeline.blocked(records, writing=True):
            live.schema_wait = SchemaWait(records[blocked.row : blocked.row + 1], recomputing=False)
            records = records[: blocked.row]
        while records:
            result = self._live[index].pipeline.process(records, TRANSACTION_LOAD)
            done = len(records) - result.postponed
            self._write_and_advance(index, records[:done], result)
            records = records[done:]
        return blocked is None

    def _write_and_advance(self, index: int, records: Records, result: EncodedResult) -> None:
        began = time.monotonic()
        self._write(index, result)
        self._advance(index, result.stop.offset if result.stop else records.offsets[-1] + 1)
        for _, line in first_of_each_reason(result.dead_letters, self._stats[index].dead_letters):
            self._log_once(index, logging.WARNING, line)
        self._stats[index].count(result)
        self._stats[index].add_timings(time.monotonic() - began, time.time(), records.timestamps)
        for warning in result.warnings:
            self._log_once(index, logging.WARNING, warning)
        if result.stop:
            self._save()
            raise holds.over_limit(result.stop)

    def _advance(self, index: int, offset: int) -> None:
        live = self._live[index]
        live.seal = live.pipeline.partition.seal_at(offset, live.seal)
        self._stats[index].committed = offset

    def _save(self) -> None:
        for index, live in list(self._live.items()):
            with self._dropping_state_on_error(index):
                try:
                    if live.saver.save(live.seal):
                        self._stats[index].saved(live.seal.offset, time.monotonic())
                except Unavailable as error:  # we go on deciding, and the state's lag grows
                    self._log_once(index, logging.WARNING, f"State is not being saved. {error}")
                    return

    def _update_gauges(self) -> None:
        for index, live in self._live.items():
            self._stats[index].update_gauges(live.pipeline.partition, live.seal.offset)

    def _check_topic(self) -> None:
        """Ask Kafka for the topic's id, size and ends, which Faust does not report."""
        try:
            topic = self._admin.topic(self.policy.input)
            ends = {i: self._admin.stable_end(self.policy.input, i) for i in self._stats}
        except Unavailable as error:
            logger.warning("Policy %r: %s", self.policy.name, error)
            return
        for index, end in ends.items():
            self._stats[index].end = end
            if live := self._live.get(index):
                with self._dropping_state_on_error(index):
                    epochs.require_covered(self.policy, index, live.seal, topic)
                    if index not in self._busy:
                        live.known_end = max(live.known_end, end)
                        self._tick_if_due(index, live)
        self._busy.clear()

    def _tick_if_due(self, index: int, live: _LivePartition) -> None:
        at_end = live.seal.offset >= live.known_end
        if self.policy.ticks and at_end and timeout_is_due(live.pipeline.partition, time):
            self._tick(index)

    @contextmanager
    def _dropping_state_on_error(self, index: int) -> Iterator[None]:
        """After any error the state in memory may be ahead of the output, so it is dropped."""
        wait = RETRY
        try:
            yield
            return
        except Unavailable as error:
            self._log_once(index, logging.WARNING, f"Waiting. {error}")
        except (Hold, NewerFormat) as error:
            hold = holds.from_error(error)
            self._stats[index].held = hold.reason
            self._log_once(index, logging.ERROR, f"Partition held. {hold}")
            wait = hold.retry_delay(RETRY)
        except BaseException:
            self._live.pop(index, None)  # or it would be saved as the app goes down
            raise
        self._live.pop(index, None)
        self._retry_at[index] = time.monotonic() + wait

    def _log_once(self, index: int, level: int, message: str) -> None:
        if self._last_logged.get(index) != message:
            self._last_logged[index] = message
            logger.log(level, "Policy %r, partition %d: %s", self.policy.name, index, message)
