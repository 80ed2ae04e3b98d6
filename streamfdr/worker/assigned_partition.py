"""One partition while this worker has it: from assignment, through recovery, to deciding."""

import logging
from bisect import bisect_left
from collections.abc import Callable
from enum import Enum, auto

from streamfdr.codec.records import EncodedResult
from streamfdr.config.settings import Policy
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.worker import holds
from streamfdr.worker.holds import Hold
from streamfdr.worker.metrics import Stats
from streamfdr.worker.ports import (
    Clock,
    Committed,
    PartitionFetch,
    StateKey,
    Store,
    Transaction,
    Transport,
)
from streamfdr.worker.recovery import Plan, Recovery
from streamfdr.worker.saver import Saver

logger = logging.getLogger(__name__)

RETRY = 0.05  # seconds; doubled after each failure in a row
LONGEST_RETRY = 2.0
HOLD_RETRY = 5.0  # a remedy such as `state import` needs no restart
LONGEST_HOLD_RETRY = 300.0


class Phase(Enum):
    WAITING = auto()  # paused, with no state: to be recovered at `retry_at`
    REPLAYING = auto()  # stepping records that are already answered
    VERIFYING = auto()  # paused at the committed offset: to check the seal, and save
    LIVE = auto()  # deciding


class AssignedPartition:
    saver: Saver  # while LIVE
    seal: Seal  # while LIVE: the last one committed

    def __init__(
        self, policy: Policy, key: StateKey, log: Transport, store: Store, clock: Clock
    ) -> None:
        self.key, self.index = key, key.partition
        self.phase = Phase.WAITING
        self.position = 0  # the next record to step
        self.retry_at = 0.0
        self.failed_commits = 0  # in a row, rebalances aside
        self.idle_since: float | None = None  # when it came to the partition's end
        self.stats = Stats(saved_at=clock.monotonic())
        self.where = {"policy": policy.name, "partition": self.index}
        self._log = log
        self._clock = clock
        self._recovery = Recovery(policy, log, store, key)
        self._plan = Plan()
        self._began = 0.0
        self._retry = RETRY
        self._last_complaint = ""

    def recover(self, commit: Callable[[Transaction], bool]) -> None:
        """Take the next steps toward LIVE that need no records."""
        try:
            if self.phase is Phase.WAITING:
                self._begin()
            if self.phase is Phase.VERIFYING:
                self._arrive(commit)
        except Hold as hold:
            self.hold(hold)
        except NewerFormat as error:
            self.hold(Hold("newer_format", str(error)))
        except Unavailable as error:
            self._back_off()
            if self._retry == LONGEST_RETRY:
                self._complain(logging.WARNING, f"Recovery is waiting. {error}")

    def replay(self, run: PartitionFetch) -> None:
        goal, saver = self._plan.goal, self._plan.saver
        assert goal and saver
        answered = run.records[: bisect_left(run.records.offsets, goal.offset)]
        if stop := saver.pipeline.process(answered).stop:
            self.hold(Hold("over_limit", stop.message))
            return
        self.position = min(run.next_offset(self.position), goal.offset)
        if self.position == goal.offset:
            self._log.pause(self.index)
            self.phase = Phase.VERIFYING

    def save(self) -> None:
        try:
            if self.saver.save(self.seal):
                self.stats.saved(self.seal.offset, self._clock.monotonic())
        except NewerFormat as error:
            self.hold(Hold("newer_format", str(error)))

    def committed(self, seal: Seal) -> None:
        self.seal, self.position = seal, seal.offset
        self.stats.committed = seal.offset
        self.failed_commits = 0
        self._retry = RETRY
        self._release()

    def discard(self) -> None:
        """Throw the state away: it may be ahead of what was committed. There is no undo."""
        if self.phase in (Phase.REPLAYING, Phase.LIVE):
            self._log.pause(self.index)
        self.phase, self._plan, self.idle_since = Phase.WAITING, Plan(), None
        vars(self).pop("saver", None)
        self._back_off()

    def hold(self, hold: Hold) -> None:
        now = self._clock.monotonic()
        # A hold that took a long load or replay to find is not worth finding again at once.
        effort = 0 if self.phase is Phase.LIVE else now - self._began
        wait = min(max(HOLD_RETRY, 20 * effort), LONGEST_HOLD_RETRY)
        self.discard()
        # Only a restart with a higher limit can help, and a retry would look like a recovery.
        self.retry_at = float("inf") if hold.reason == "over_limit" else now + wait
        self.stats.held = hold.reason
        self._complain(logging.ERROR, f"Partition held. {hold}", reason=hold.reason)

    def _begin(self) -> None:
        self._began = self._clock.monotonic()
        plan = self._recovery.plan()
        replaying = plan.saver and plan.goal and plan.position < plan.goal.offset
        if replaying:
            self._log.read_from(self.index, plan.position)
        self._plan, self.position = plan, plan.position
        self.phase = Phase.REPLAYING if replaying else Phase.VERIFYING

    def _arrive(self, commit: Callable[[Transaction], bool]) -> None:
        goal, saver, successor = self._plan.goal, self._plan.saver, self._plan.successor
        sound = goal and saver and saver.partition.matches(goal)
        if successor:
            last_answers = saver.pipeline.finish() if saver and sound else EncodedResult()
            offset = Committed(successor.offset, successor.encode())
            if commit(Transaction({self.index: offset}, {self.index: last_answers})):
                self.committed(successor)
                self._report_epoch(successor, 0 if sound or not goal else goal.open)
                self.discard()  # the new epoch is recovered like any other
                self.retry_at = 0.0
            return

        assert goal and saver
        if not sound:
            raise holds.seal_mismatch(goal)
        if not saver.save(goal):
            raise Unavailable("Another worker is saving this partition.")
        self._log.read_from(self.index, goal.offset)
        self.phase, self.saver, self.seal = Phase.LIVE, saver, goal
        self.stats.resumed(goal.offset, self._clock.monotonic())
        if self.stats.held not in ("refused", "unreadable"):  # only a commit shows they are over
            self._release()
        replayed = goal.offset - self._plan.position
        details = {"epoch": goal.epoch, "offset": goal.offset, "replayed": replayed}
        logger.info("Partition recovered.", extra=self.where | details)

    def _report_epoch(self, seal: Seal, unanswered: int) -> None:
        details = {"epoch": seal.epoch, "offset": seal.first, "shards": seal.shards}
        logger.info("Epoch begun.", extra=self.where | details)
        if unanswered:
            logger.warning(
                "The last epoch's state could not be recovered, so the %d tests that it had open "
                "get no answer. Send them again if they still matter.",
                unanswered,
                extra=self.where,
            )

    def _release(self) -> None:
        self._last_complaint = ""
        if self.stats.held:
            self.stats.held = None
            logger.info("Partition no longer held.", extra=self.where)

    def _back_off(self) -> None:
        self.retry_at = self._clock.monotonic() + self._retry
        self._retry = min(2 * self._retry, LONGEST_RETRY)

    def _complain(self, level: int, message: str, **details: str) -> None:
        if message != self._last_complaint:
            self._last_complaint = message
            logger.log(level, "%s", message, extra=self.where | details)
