"""One partition while this worker has it: from assignment, through recovery, to deciding."""

import logging
import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import TypeVar

from streamfdr.codec.records import EncodedResult
from streamfdr.codec.registry.schemas import Schemas
from streamfdr.config.settings import Policy
from streamfdr.engine.carry.state import carry
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import Sliced
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.pipeline.memory_guard import MeasureMemory, MemoryGuard
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery import holds
from streamfdr.recovery.holds import Hold
from streamfdr.recovery.plan import Plan, Recovery
from streamfdr.recovery.ports import (
    Clock,
    CommitFailed,
    Committed,
    PartitionFetch,
    StateKey,
    Store,
    Transaction,
    Transport,
)
from streamfdr.recovery.route import Leg
from streamfdr.worker.metrics import Stats
from streamfdr.worker.partition_log import PartitionLog
from streamfdr.worker.periodic import TICK_INTERVAL, rest_after, timeout_is_due
from streamfdr.worker.saver import Saver
from streamfdr.worker.schema_wait import SchemaWait

RETRY = 0.05  # seconds; doubled after each failure in a row
LONGEST_RETRY = 2.0
HOLD_RETRY = 5.0  # holds are retried, so that a remedy such as `state import` needs no restart
LONGEST_HOLD_RETRY = 300.0
QUIET_AFTER = 10.0
_ENDED_BY_COMMIT = ("refused", "timed_out", "unreadable")  # a recovery does not show these are over

T = TypeVar("T")


class Phase(Enum):
    WAITING = auto()  # paused, with no state; to be recovered at `retry_at`
    RECOMPUTING = auto()  # processing records that are already answered, and writing nothing
    VERIFYING = auto()  # paused at the committed offset, to compare with the seal and then save
    LIVE = auto()  # deciding new records


class AssignedPartition:
    """An input partition that the group has assigned to this worker.

    It owns the partition's pipeline and saver, and only its methods change its phase, position
    and metrics. State is never rolled back: after any doubt it is discarded and recovered.
    """

    seal: Seal  # while LIVE: the last one committed

    def __init__(
        self,
        policy: Policy,
        key: StateKey,
        transport: Transport,
        store: Store,
        clock: Clock,
        memory: MeasureMemory,
        schemas: Schemas,
    ) -> None:
        self.index = key.partition
        self.phase = Phase.WAITING
        self.position = 0  # the offset of the next record to process
        self.retry_at = 0.0
        self.save_tried_at = 0.0
        self.stats = Stats(saved_at=clock.monotonic(), kept_up_at=clock.monotonic())
        self.log = PartitionLog(policy.name, self.index)
        self._key = key
        self._transport = transport
        self._store = store
        self._clock = clock
        self._memory = MemoryGuard(memory)
        self._schemas = schemas
        self.schema_wait: SchemaWait | None = None  # paused, with its state, at this record
        self._recovery = Recovery(policy, transport, store, key)
        self._plan = Plan()
        self._legs: tuple[Leg, ...] = ()  # of the plan's route, from the one that it is on
        self._pipeline: Pipeline | None = None
        self._saver: Saver | None = None
        self._unfinished: Sliced[None] | None = None  # a load or a save that spans polls
        self._save_seconds = 0.0  # spent on the latest save
        self._no_save_until = 0.0  # the end of the rest that follows a save that spanned polls
        self._recovery_began = 0.0
        self._retry_delay = RETRY
        self._failed_commits = 0  # in a row, not counting rebalances
        self._idle_since: float | None = None  # when it reached the end of its input
        self._asked_end: int | None = 0  # the leader's last answer, or None if it gave none

    # While it is live.

    @property
    def pipeline(self) -> Pipeline:
        assert self._pipeline, "the partition has no state"
        return self._pipeline

    @property
    def commits_keep_failing(self) -> bool:
        return self._failed_commits >= 2

    @property
    def saving(self) -> bool:
        """Whether a save spans polls. Until it ends, the partition must process no record."""
        return self.phase is Phase.LIVE and self._unfinished is not None

    def seal_at(self, offset: int) -> Seal:
        """The seal to commit once every record before `offset` has been processed."""
        return self.pipeline.partition.seal_at(offset, self.seal)

    def committed(
        self, offset: int, result: EncodedResult, seconds: float, timestamps: Sequence[int]
    ) -> None:
        """Advance to `offset`, after a commit of `result` that took `seconds`."""
        self.log.dead_letters(result.dead_letters, self.stats.dead_letters)
        self._advance(self.seal_at(offset), result)
        self._kept_up()
        self.stats.add_timings(seconds, self._clock.time(), timestamps)
        for warning in result.warnings:
            self.log.warning(warning)

    def commit_failed(self, failure: CommitFailed) -> None:
        if failure.cause == "refusal" and self.commits_keep_failing:
            self.hold(holds.refused(failure))
        elif failure.cause == "timeout" and self.commits_keep_failing:
            self.hold(holds.timed_out())
        else:
            self._failed_commits += failure.cause != "rebalance"
            self.discard()

    def track_idleness(self, fetch: PartitionFetch) -> None:
        at_end = fetch.next_offset(self.position) == fetch.end and not self.schema_wait
        self._idle_since = self._clock.monotonic() if at_end else None
        if fetch.end == self.position and at_end:
            self._kept_up()

    @property
    def quiet(self) -> bool:
        """Whether it has had no news for a while. An idle leader looks just like a lost one."""
        return self._clock.monotonic() - (self.stats.kept_up_at or 0) >= QUIET_AFTER

    def leader_says(self, end: int | None) -> None:
        """`end` is None if the partition's leader did not answer."""
        if end is None and self._asked_end is not None:
            self.log.warning(
                "The partition's leader does not answer, so records may be waiting unseen. "
                "Check that this worker can reach every broker."
            )
        if end is not None and end <= self.position:
            self._kept_up()
        self._asked_end = end

    def _kept_up(self) -> None:
        self.stats.kept_up_at, self._asked_end = self._clock.monotonic(), 0

    def add_tick_if_due(self, transaction: Transaction) -> None:
        now = self._clock.monotonic()
        idle = self._idle_since is not None and now >= self._idle_since + TICK_INTERVAL
        if idle and timeout_is_due(self.pipeline.partition, self._clock):
            self._idle_since = now
            transaction.ticks.append(self.index)
            transaction.add(self.index, self.seal)  # so that the group fences the tick

    def save(self, can_wait: bool, deadline: float = math.inf) -> None:
        """Save the committed state. If `can_wait`, skip a save that would restart a long load.

        If the save has not ended by `deadline`, the partition pauses, and the next call goes on.
        Without `can_wait` it stays paused afterwards, since the caller is about to stop it.
        """
        was_saving, began = self.saving, self._clock.monotonic()
        if not was_saving:
            self.save_tried_at, self._save_seconds = began, 0.0
            if can_wait and (began < self._no_save_until or self._would_restart_a_load()):
                return
        try:
            self._work_until(deadline, self._save)
        except NewerFormat as error:
            self.hold(holds.from_error(error))
        finally:
            self._save_seconds += self._clock.monotonic() - began
            if self.saving and not was_saving:
                self._transport.pause(self.index)
            elif was_saving and can_wait and not self.saving and self.phase is Phase.LIVE:
                self._resume_after_save()

    def _would_restart_a_load(self) -> bool:
        assert self._saver
        return not self._saver.has_written(self.seal) and self._store.being_read(self._key)

    def _save(self) -> Sliced[None]:
        assert self._saver
        if (yield from self._saver.save_in_slices(self.seal)):
            self.stats.saved(self.seal.offset, self._clock.monotonic())

    def _resume_after_save(self) -> None:
        self._no_save_until = self._clock.monotonic() + rest_after(self._save_seconds)
        self.read_again()

    def read_again(self) -> None:
        """Fetch from the position, unless it is waiting for a schema."""
        try:
            if not self.schema_wait:
                self._transport.read_from(self.index, self.position)
        except Unavailable:
            self.discard()

    def _work_until(self, deadline: float, begin: Callable[[], Sliced[None]]) -> None:
        """Go on with the unfinished work, or else `begin`. It always does at least one slice."""
        work, self._unfinished = self._unfinished or begin(), None
        for _ in work:
            if (now := self._clock.monotonic()) > deadline:
                self._unfinished, self.retry_at = work, now  # so that others get their turn first
                return

    def update_gauges(self) -> None:
        seen = max(self._transport.last_seen_end(self.index), self.position)
        self.stats.end = None if self._asked_end is None else max(seen, self._asked_end)
        self.stats.update_gauges(self.pipeline.partition, self.position)

    def _advance(self, seal: Seal, result: EncodedResult) -> None:
        self.stats.count(result)
        self.seal = seal
        self.position = self.stats.committed = seal.offset
        self._failed_commits = 0
        self._retry_delay = RETRY
        self._clear_hold()

    # Waiting for a schema, while live or recomputing.

    def up_to_missing_schema(self, fetch: PartitionFetch) -> PartitionFetch:
        """The part of a fetch that can be processed now. If that is not all, it pauses."""
        recomputing = self.phase is Phase.RECOMPUTING
        records = fetch.records_before(self._goal.offset) if recomputing else fetch.records
        if not (blocked := self.pipeline.blocked(records, writing=not recomputing)):
            return fetch
        self._transport.pause(self.index)
        self.schema_wait = SchemaWait(records[blocked.row : blocked.row + 1], recomputing)
        return PartitionFetch(records[: blocked.row], end=records.offsets[blocked.row])

    def check_schema_wait(self) -> None:
        """Go on if the schema has come, and otherwise report why it has not."""
        if not self.schema_wait or self.saving:
            return
        blocked = self.schema_wait.blocked(self.pipeline)
        if blocked is None:
            self.schema_wait = None
            self._clear_hold()
            self.read_again()
        elif blocked.error.reason == "unknown_schema" and self._plan.only_closes:
            self.schema_wait, self.phase = None, Phase.VERIFYING  # as if its state were lost
        elif hold := self.schema_wait.hold(blocked, self.index):
            self.stats.held = hold.reason
            self.log.held(hold)

    # Stopping.

    def discard(self) -> None:
        """Drop the state, which may be ahead of what was committed, and schedule a recovery."""
        if self.phase in (Phase.RECOMPUTING, Phase.LIVE):
            self._transport.pause(self.index)
        self.phase, self._plan, self._legs = Phase.WAITING, Plan(), ()
        self._pipeline = self._saver = self._idle_since = self._unfinished = None
        self.schema_wait = None
        self._back_off()

    def hold(self, hold: Hold) -> None:
        """Drop the state, report the hold, and schedule a later recovery."""
        now = self._clock.monotonic()
        # If it took a long load, recomputation or commit to find the hold, wait longer to retry.
        was_deciding = self.phase is Phase.LIVE and not self.commits_keep_failing
        spent = 0 if was_deciding else now - self._recovery_began
        self.discard()
        self.retry_at = now + hold.retry_delay(min(max(HOLD_RETRY, 20 * spent), LONGEST_HOLD_RETRY))
        self.stats.held = hold.reason
        self.log.held(hold)

    def update_lag(self, committed: Committed | None) -> None:
        low, self.stats.end = self._transport.bounds(self.index)
        self.stats.committed = committed.offset if committed else low

    # Recovering.

    def recover(self, commit: Callable[[Transaction], bool], deadline: float) -> None:
        """Go as far towards LIVE as is possible by `deadline`, without reading records."""
        try:
            if self.phase is Phase.WAITING:
                self._work_until(deadline, self._start_recovery)
            while self.phase is Phase.VERIFYING and len(self._legs) > 1:
                self._work_until(deadline, self._next_leg)
                if self._unfinished:
                    return
            if self.phase is Phase.VERIFYING and self._plan.successor:
                if self._plan.carries:
                    self._work_until(deadline, self._save_to_carry)
                if not self._unfinished:
                    self._begin_epoch(self._plan.successor, commit)
            elif self.phase is Phase.VERIFYING:
                self._work_until(deadline, self._go_live)
        except (Hold, NewerFormat) as error:
            self.hold(holds.from_error(error))
        except Unavailable as error:
            self._back_off()
            if self._retry_delay == LONGEST_RETRY:
                self.log.problem(logging.WARNING, f"Recovery is waiting. {error}")

    def recompute(self, fetch: PartitionFetch) -> None:
        """Bring the state up to date with fetched records that are already answered."""
        goal = self._goal
        if stop := self.pipeline.advance(fetch.records_before(goal.offset)):
            self.hold(holds.over_limit(stop))
            return
        self.position = min(fetch.next_offset(self.position), goal.offset)
        if self.position == goal.offset:
            self._transport.pause(self.index)
            self.phase = Phase.VERIFYING

    @property
    def _goal(self) -> Seal:
        """Where the present leg ends."""
        return self._legs[0].seal

    def _start_recovery(self) -> Sliced[None]:
        self._recovery_began = self._clock.monotonic()
        plan = yield from self._within_memory(self._recovery.plan_in_slices())
        if plan.route:
            self._start_leg(plan, plan.route.legs, plan.route.start.take())
        else:
            self._plan, self.position, self.phase = plan, 0, Phase.VERIFYING

    def _start_leg(self, plan: Plan, legs: tuple[Leg, ...], state: Snapshots) -> None:
        """Recompute the first of `legs` from `state`, or go to VERIFYING if it has no records."""
        _, first, goal = legs[0]
        if first < goal.offset:
            self._transport.read_from(self.index, first)
        state.partition.follow(goal)
        self._pipeline = Pipeline(state.partition, self._memory.before_step, schemas=self._schemas)
        key = self._key._replace(epoch=goal.epoch)
        self._saver = Saver(self._store, key, state, plan.unusable_header)
        self._plan, self._legs, self.position = plan, legs, first
        self.phase = Phase.RECOMPUTING if first < goal.offset else Phase.VERIFYING

    def _within_memory(self, load: Sliced[T]) -> Sliced[T]:
        """Pass on the slices of a load, and give it up if memory runs short."""
        while True:
            try:
                next(load)
            except StopIteration as done:
                result: T = done.value
                return result
            if shortage := self._memory.while_loading():
                load.close()
                raise Hold("low_memory", shortage)
            yield

    def _verified(self) -> Seal:
        """The leg's seal. Raises `Hold` unless the recomputed state matches it."""
        goal = self._goal
        if not self.pipeline.partition.matches(goal):
            hold = holds.seal_mismatch(goal)
            raise holds.while_carrying(hold) if self._plan.carries else hold
        return goal

    def _next_leg(self) -> Sliced[None]:
        """Go on from the end of an earlier epoch to the beginning of the next."""
        plan, legs, reached = self._plan, self._legs[1:], self.pipeline.partition
        if plan.only_closes and not reached.matches(self._goal):
            self._legs, self._pipeline = (), None
            return
        self._verified()
        carried = yield from self._within_memory(carry(reached, legs[0].policy, legs[0].seal))
        self._start_leg(plan, legs, Snapshots(carried))

    def _save_to_carry(self) -> Sliced[None]:
        """Save the old epoch's last state, which the new one's first is made from."""
        assert self._saver
        if not (yield from self._saver.save_in_slices(self._verified())):
            raise Unavailable("The last epoch's state changed during our save.")

    def _go_live(self) -> Sliced[None]:
        goal = self._verified()
        saved = yield from self._save_recovered(goal)
        self._transport.read_from(self.index, goal.offset)
        self.phase, self.seal = Phase.LIVE, goal
        self.pipeline.partition.repeat_warnings()  # those of recomputed records were not logged
        self.stats.recovered(goal.offset, self._clock.monotonic())
        if not saved:
            self.stats.saved(self._legs[0].first, self._recovery_began)
        if self.stats.held not in _ENDED_BY_COMMIT:
            self._clear_hold()
        self.log.recovered(goal, recomputed=goal.offset - self._legs[0].first)

    def _save_recovered(self, goal: Seal) -> Sliced[bool]:
        """Return False if the store takes no writes, as when it is full, yet deciding may begin.

        That needs the partition's marker, without which lost offsets would look like a new stream.
        """
        assert self._saver
        try:
            saved = yield from self._saver.save_in_slices(goal)
        except Unavailable:
            if self._key in self._store.marked(self._key.policy, self.index):
                return False
            raise
        if not saved:
            raise Unavailable(
                "The saved state changed during our save: Redis is evicting keys, or the "
                "partition's last worker is still saving."
            )
        return True

    def _begin_epoch(self, first_seal: Seal, commit: Callable[[Transaction], bool]) -> None:
        """Commit an epoch's first seal, together with the last answers of the epoch before."""
        previous = None if self._plan.carries else self._plan.seal
        recovered = previous and self._pipeline and self._pipeline.partition.matches(previous)
        last_answers = self.pipeline.finish() if recovered else EncodedResult()
        transaction = Transaction()
        transaction.add(self.index, first_seal, last_answers)
        if not commit(transaction):
            return
        self._advance(first_seal, last_answers)
        self.log.epoch_begun(first_seal)
        if previous and previous.open and not recovered:
            self.log.warning(
                f"The last epoch's state could not be recovered, so the {previous.open} tests that "
                "it had open get no answer. Send them again if they still matter."
            )
        self.discard()  # the new epoch is recovered like any other
        self.retry_at = 0.0

    def _clear_hold(self) -> None:
        self.log.forget_problem()
        if self.stats.held:
            self._kept_up()
            self.stats.held = None
            self.log.info("Partition no longer held.")

    def _back_off(self) -> None:
        self.retry_at = self._clock.monotonic() + self._retry_delay
        self._retry_delay = min(2 * self._retry_delay, LONGEST_RETRY)
