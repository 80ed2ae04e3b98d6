"""One policy's poll loop. The Kafka transaction is its only commit point."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from streamfdr.codec.records import EncodedResult
from streamfdr.config.settings import Policy
from streamfdr.errors import Unavailable
from streamfdr.worker import epochs, holds
from streamfdr.worker.assigned_partition import AssignedPartition, Phase
from streamfdr.worker.holds import Hold
from streamfdr.worker.metrics import FAMILY_CAP, Stats
from streamfdr.worker.periodic import PeriodicTask
from streamfdr.worker.ports import (
    Clock,
    CommitFailed,
    Committed,
    PartitionFetch,
    PollResult,
    StateKey,
    Store,
    Transaction,
    Transport,
)

logger = logging.getLogger(__name__)

# In seconds.
IDLE_POLL = 0.25
BUSY_POLL = 0.02  # while some partition is due to be recovered
RECOVERY_SLICE = 0.5  # after this long, no further recovery starts before the next poll
GAUGE_INTERVAL = 0.25
TOPIC_INTERVAL = 2.0
BUSY_TOPIC_INTERVAL = 0.1  # while records come
TICK_AFTER = 1.0  # of silence


class Worker:
    def __init__(
        self,
        policy: Policy,
        log: Transport,
        store: Store,
        clock: Clock,
        *,
        cluster: str,
        group: str,
        save_interval: float = 1.0,
    ) -> None:
        self.policy = policy
        self.claims: dict[int, AssignedPartition] = {}
        self.joined = False
        self.polled_at = clock.monotonic()
        self._log = log
        self._store = store
        self._clock = clock
        self._key = StateKey(policy.name, 0, cluster, group, policy.epoch)
        self._rebalanced = False
        self._store_down = False
        self._tasks = [
            PeriodicTask(clock, GAUGE_INTERVAL, self._measure),
            PeriodicTask(
                clock, save_interval, lambda: self._save(self._in(Phase.LIVE), can_wait=True)
            ),
            PeriodicTask(clock, TOPIC_INTERVAL, self._confirm_topic),
            PeriodicTask(clock, TOPIC_INTERVAL, self._measure_waiting),
        ]
        self._before_deciding = PeriodicTask(clock, BUSY_TOPIC_INTERVAL, self._confirm_topic)
        log.subscribe(self)

    def run(self, stopping: Callable[[], bool]) -> None:
        try:
            while not stopping():
                self.poll_once()
        except BaseException:
            self.claims.clear()  # their state may be ahead of the commit, so must not be saved
            raise
        finally:
            self.close()

    def poll_once(self) -> None:
        soon = self._clock.monotonic() + IDLE_POLL
        recovering = any(c.retry_at < soon for c in self._in(Phase.WAITING, Phase.VERIFYING))
        chunk = self._log.poll(BUSY_POLL if recovering else IDLE_POLL)
        if self._rebalanced:
            self._read_again()
        else:
            if chunk.fetches:
                self._before_deciding.run_if_due()
            self._decide(chunk)
        self._recover(chunk)
        if self.policy.ticks:
            self._tick(chunk)
        for task in self._tasks:
            task.run_if_due()
        self.polled_at = self._clock.monotonic()

    def close(self) -> None:
        self.revoked(list(self.claims))
        self._log.close()

    def stats(self) -> dict[int, Stats]:
        """Safe to call from another thread."""
        return {index: claim.stats for index, claim in self.claims.copy().items()}

    # The group's callbacks. No transaction is open during a poll, so there is none to settle.

    def assigned(self, partitions: list[int]) -> None:
        self.joined = self._rebalanced = True
        for index in partitions:
            key = self._key._replace(partition=index)
            self.claims[index] = AssignedPartition(
                self.policy, key, self._log, self._store, self._clock
            )

    def revoked(self, partitions: list[int]) -> None:
        self._save([claim for claim in self._in(Phase.LIVE) if claim.index in partitions])
        self.lost(partitions)

    def lost(self, partitions: list[int]) -> None:
        self._rebalanced = True
        for index in partitions:
            if claim := self.claims.pop(index, None):
                logger.info("Partition given up.", extra=claim.where)

    def _read_again(self) -> None:
        """Drop a chunk that a rebalance cut into, and say where each partition stands.

        The client pauses and rewinds the partitions that stay, too. We do not leave it to the
        client to know which of their records we have seen.
        """
        self._rebalanced = False
        for claim in self._in(Phase.REPLAYING, Phase.LIVE):
            try:
                self._log.read_from(claim.index, claim.position)
            except Unavailable:
                claim.discard()

    def _decide(self, chunk: PollResult) -> None:
        together = Transaction()
        for index, run in chunk.fetches.items():
            claim = self.claims.get(index)
            if claim is None or claim.phase not in (Phase.REPLAYING, Phase.LIVE):
                continue
            if run.out_of_range or (len(run.records) and run.records.offsets[0] < claim.position):
                if claim.phase is Phase.LIVE:
                    self._save([claim])  # the records since the last save may be gone too
                claim.discard()  # recovery finds out what became of the log
            elif claim.phase is Phase.REPLAYING:
                claim.replay(run)
            elif claim.failed_commits < 2:
                self._step(claim, run, together)
            else:  # alone, so that a partition which the broker refuses takes no other with it
                self._step(claim, run, alone := Transaction())
                self._settle(alone, chunk)
        self._settle(together, chunk)
        for claim in self._in(Phase.REPLAYING, Phase.LIVE):
            if claim.index in chunk.fetches and (damage := chunk.fetches[claim.index].damage):
                self._hold(claim, holds.unreadable(self.policy.input, claim.position, damage))

    def _step(
        self, claim: AssignedPartition, run: PartitionFetch, transaction: Transaction
    ) -> None:
        offset = run.next_offset(claim.position)
        claim.idle_since = self._clock.monotonic() if offset == run.end else None
        if offset == claim.position:
            return
        partition = claim.saver.partition
        result = claim.saver.pipeline.process(run.records) if len(run.records) else EncodedResult()
        if result.stop:
            offset = result.stop.offset
        seal = partition.seal_at(offset, claim.seal)
        transaction.offsets[claim.index] = Committed(offset, seal.encode())
        transaction.results[claim.index] = result

    def _settle(self, transaction: Transaction, chunk: PollResult) -> None:
        """Commit stepped records, and only then let anything else see the new state."""
        began = self._clock.monotonic()
        if not transaction.offsets or not self._commit(chunk, transaction):
            return
        took, now = self._clock.monotonic() - began, self._clock.time()
        for index, result in transaction.results.items():
            claim = self.claims[index]
            claim.committed(
                claim.saver.partition.seal_at(transaction.offsets[index].offset, claim.seal)
            )
            claim.stats.timed(took, now, chunk.fetches[index].records.timestamps)
            for warning in result.warnings:
                logger.warning("%s", warning, extra=claim.where)
            if result.stop:
                self._hold(claim, Hold("over_limit", result.stop.message))

    def _hold(self, claim: AssignedPartition, hold: Hold) -> None:
        """For a claim whose state is all committed."""
        if claim.phase is Phase.LIVE:
            self._save([claim])
        claim.hold(hold)

    def _commit(self, chunk: PollResult, transaction: Transaction) -> bool:
        try:
            self._log.commit(transaction, chunk.membership)
        except CommitFailed as failure:
            routine = failure.cause == "rebalance"
            logger.log(
                logging.INFO if routine else logging.WARNING,
                "A transaction failed, and its partitions will be recovered: %s",
                failure,
                extra={"policy": self.policy.name, "partitions": list(transaction.offsets)},
            )
            for index in transaction.offsets:
                claim = self.claims[index]
                if failure.cause == "refusal" and claim.failed_commits >= 2:
                    claim.hold(holds.refused(failure))
                else:
                    claim.failed_commits += not routine
                    claim.discard()
            return False
        for index, result in transaction.results.items():
            self.claims[index].stats.count(result)
        return True

    def _recover(self, chunk: PollResult) -> None:
        began = self._clock.monotonic()
        for claim in sorted(self._in(Phase.WAITING, Phase.VERIFYING), key=lambda c: c.retry_at):
            now = self._clock.monotonic()
            if claim.retry_at > now or now > began + RECOVERY_SLICE:
                return
            claim.recover(partial(self._commit, chunk))

    def _tick(self, chunk: PollResult) -> None:
        """Write time into a silent input, where something is due, so that a replay sees it too."""
        now, transaction = self._clock.monotonic(), Transaction()
        for claim in self._in(Phase.LIVE):
            if claim.idle_since is None or now < claim.idle_since + TICK_AFTER:
                continue
            due = claim.saver.partition.next_due()
            if due is not None and due <= 1000 * self._clock.time():
                claim.idle_since = now
                transaction.ticks.append(claim.index)
                transaction.offsets[claim.index] = Committed(claim.position, claim.seal.encode())
        if transaction.ticks:
            self._commit(chunk, transaction)

    def _save(self, claims: list[AssignedPartition], *, can_wait: bool = False) -> None:
        """While the store is down we go on deciding, and the state's lag grows."""
        failure = None
        for claim in sorted(claims, key=lambda claim: claim.stats.save_tried_at):
            claim.stats.save_tried_at = self._clock.monotonic()
            try:
                if not (can_wait and self._store.being_read(claim.key)):
                    claim.save()
            except Unavailable as error:
                failure = error  # the next may wait as long; it goes first in the next round
                break
        where = {"policy": self.policy.name}
        if failure and not self._store_down:
            logger.warning("State is not being saved. %s", failure, extra=where)
        elif claims and not failure and self._store_down:
            logger.info("State is being saved again.", extra=where)
        if claims:
            self._store_down = failure is not None

    def _measure(self) -> None:
        for claim in self._in(Phase.LIVE):
            claim.stats.end = max(self._log.last_seen_end(claim.index), claim.position)
            claim.stats.measure(claim.position, partial(claim.saver.partition.gauges, FAMILY_CAP))

    def _confirm_topic(self) -> None:
        """A topic can be recreated, or given more partitions, with no word to its readers."""
        with self._warning_if_unavailable():
            topic = self._log.topic()
            for claim in self._in(Phase.LIVE):
                try:
                    epochs.require_room(self.policy, claim.index, claim.seal, topic)
                except Hold as hold:
                    self._hold(claim, hold)

    def _measure_waiting(self) -> None:
        """Their lag grows unseen, as they fetch nothing new."""
        if idle := self._in(Phase.WAITING, Phase.REPLAYING, Phase.VERIFYING):
            with self._warning_if_unavailable():
                committed = self._log.all_committed()
                for claim in idle:
                    low, claim.stats.end = self._log.bounds(claim.index)
                    claim.stats.committed = committed.get(claim.index, (low,))[0]

    @contextmanager
    def _warning_if_unavailable(self) -> Iterator[None]:
        try:
            yield
        except Unavailable as error:
            logger.warning("%s", error, extra={"policy": self.policy.name})

    def _in(self, *phases: Phase) -> list[AssignedPartition]:
        return [claim for claim in self.claims.values() if claim.phase in phases]
