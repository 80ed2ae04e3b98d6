"""One policy's poll loop: poll, process, commit. The Kafka transaction is its only commit point."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from streamfdr.codec.registry.schemas import NO_REGISTRY, Schemas
from streamfdr.config.settings import Policy
from streamfdr.errors import MissingTopic, Unavailable
from streamfdr.pipeline.memory_guard import MeasureMemory
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.holds import Hold
from streamfdr.recovery.ports import (
    Clock,
    CommitFailed,
    PartitionFetch,
    PollResult,
    StateKey,
    Store,
    Transaction,
    Transport,
)
from streamfdr.worker.assigned_partition import QUIET_AFTER, AssignedPartition, Phase
from streamfdr.worker.metrics import GAUGE_INTERVAL, Stats
from streamfdr.worker.periodic import BUDGET, PeriodicTask
from streamfdr.worker.save_schedule import SaveSchedule

logger = logging.getLogger(__name__)

# In seconds.
IDLE_POLL = 0.25
BUSY_POLL = 0.02  # while some partition is due to be recovered, or is saving
TOPIC_INTERVAL = 2.0
BUSY_TOPIC_INTERVAL = 0.1  # while records are arriving

# In plain tests. Only bundles can fill a poll with more, and it is then committed in parts.
TRANSACTION_LOAD = 100_000


class Worker:
    """One member of a policy's consumer group. It decides the partitions that it is assigned."""

    def __init__(
        self,
        policy: Policy,
        transport: Transport,
        store: Store,
        clock: Clock,
        *,
        cluster: str,
        group: str,
        save_interval: float = 1.0,
        session_timeout: float = 45.0,
        memory: MeasureMemory = lambda: None,
        schemas: Schemas = NO_REGISTRY,
    ) -> None:
        self.policy = policy
        self.assignment: dict[int, AssignedPartition] = {}
        self.input_missing = False
        self.polled_at = clock.monotonic()
        self._transport = transport
        self._store = store
        self._clock = clock
        self._memory = memory
        self._session_timeout = session_timeout
        self._schemas = schemas
        self._key = StateKey(policy.name, 0, cluster, group, policy.epoch)
        self._log_fields = {"policy": policy.name}
        self._rebalanced = self._in_group = self._cut_off = False
        self._answered_at = clock.monotonic()  # by Kafka, about the input
        self._saves = SaveSchedule(policy.name, self.assignment, clock)
        self._tasks = [
            PeriodicTask(clock, GAUGE_INTERVAL, self._update_gauges),
            PeriodicTask(clock, save_interval, self._saves.begin),
            PeriodicTask(clock, TOPIC_INTERVAL, self._check_topic),
            PeriodicTask(clock, TOPIC_INTERVAL, self._update_lag_of_stopped),
            PeriodicTask(clock, QUIET_AFTER, self._ask_about_quiet),
        ]
        self._busy_topic_check = PeriodicTask(clock, BUSY_TOPIC_INTERVAL, self._check_topic)
        transport.subscribe(self)

    @property
    def joined(self) -> bool:
        """A member with no partitions is not told when it drops out, so we infer that."""
        return self._in_group and not (self._cut_off and not self.assignment)

    def run(self, stopping: Callable[[], bool]) -> None:
        try:
            while not stopping():
                self.poll_once()
        except BaseException:
            self.assignment.clear()  # their state may be ahead of the commit, so must not be saved
            raise
        finally:
            self.close()

    def poll_once(self) -> None:
        """Poll, process and commit; then do any recovery, ticks and periodic tasks that are due."""
        soon = self._clock.monotonic() + IDLE_POLL
        recovering = any(each.retry_at < soon for each in self._in(Phase.WAITING, Phase.VERIFYING))
        busy = recovering or self._saves.unfinished()
        polled = self._transport.poll(BUSY_POLL if busy else IDLE_POLL)
        if self._rebalanced:
            self._seek_after_rebalance()
        elif polled.fetches:
            self._busy_topic_check.run_if_due()
            fetches = self._readable(polled.fetches)
            while fetches:
                fetches = self._process_and_commit(PollResult(fetches, polled.membership))
        for assigned in self._in(Phase.RECOMPUTING, Phase.LIVE):
            assigned.check_schema_wait()
        self._recover(polled)
        self._saves.resume()
        if self.policy.ticks:
            self._write_ticks(polled)
        for task in self._tasks:
            task.run_if_due()
        self.polled_at = self._clock.monotonic()

    def close(self) -> None:
        """Save every live partition, and leave the group."""
        self.revoked(list(self.assignment))
        self._transport.close()

    def stats(self) -> dict[int, Stats]:
        """Each partition's metric values. Safe to call from another thread."""
        return {index: assigned.stats for index, assigned in self.assignment.copy().items()}

    # Processing and committing.

    def _readable(self, fetches: dict[int, PartitionFetch]) -> dict[int, PartitionFetch]:
        """Each fetch as far as the schemas for its records are at hand."""
        readable = dict(fetches)
        for assigned in self._in(Phase.RECOMPUTING, Phase.LIVE):
            if (fetch := readable.get(assigned.index)) is None:
                continue
            if assigned.schema_wait:  # it will fetch these records again
                del readable[assigned.index]
            elif fetch.continues_from(assigned.position) and not assigned.saving:
                readable[assigned.index] = assigned.up_to_missing_schema(fetch)
        return readable

    def _process_and_commit(self, polled: PollResult) -> dict[int, PartitionFetch]:
        """Returns the records for which the transaction had no room."""
        shared, postponed = Transaction(), dict[int, PartitionFetch]()
        for index, fetch in polled.fetches.items():
            assigned = self.assignment.get(index)
            if assigned is None or assigned.phase not in (Phase.RECOMPUTING, Phase.LIVE):
                continue
            if assigned.saving:  # it will fetch these records again
                continue
            if not fetch.continues_from(assigned.position):
                self._save_and_stop(assigned)  # recovery finds out what happened to the input
            elif assigned.phase is Phase.RECOMPUTING:
                assigned.recompute(fetch)
            elif assigned.commits_keep_failing:
                # In a transaction of its own, so that it cannot make other partitions fail.
                postponed |= self._process(assigned, fetch, separate := Transaction())
                self._commit_results(separate, polled)
            else:
                postponed |= self._process(assigned, fetch, shared)
        self._commit_results(shared, polled)

        for assigned in self._in(Phase.RECOMPUTING, Phase.LIVE):
            done = assigned.index in polled.fetches and assigned.index not in postponed
            if done and (why := polled.fetches[assigned.index].damage):
                hold = holds.unreadable(self.policy.input, assigned.position, why)
                self._save_and_stop(assigned, hold)
        return postponed

    def _process(
        self, assigned: AssignedPartition, fetch: PartitionFetch, transaction: Transaction
    ) -> dict[int, PartitionFetch]:
        """Decide one partition's records, and add the result and its seal to the transaction.

        Returns those for which it had no room, if any.
        """
        if (room := TRANSACTION_LOAD - transaction.load) <= 0:
            return {assigned.index: fetch}
        assigned.track_idleness(fetch)
        offset = fetch.next_offset(assigned.position)
        if offset == assigned.position:
            return {}
        result = assigned.pipeline.process(fetch.records, room)  # decode, `Partition.step`, encode
        rest = fetch.without_first(len(fetch.records) - result.postponed)
        if result.stop or result.postponed:
            offset = result.stop.offset if result.stop else rest.records.offsets[0]
        transaction.add(assigned.index, assigned.seal_at(offset), result)
        return {assigned.index: rest} if result.postponed else {}

    def _commit_results(self, transaction: Transaction, polled: PollResult) -> None:
        """Commit processed records. Only then may metrics and saves see the new state."""
        began = self._clock.monotonic()
        if not transaction.offsets or not self._commit(transaction, polled):
            return
        seconds = self._clock.monotonic() - began
        for index, result in transaction.results.items():
            assigned, timestamps = self.assignment[index], polled.fetches[index].records.timestamps
            timestamps = timestamps[: -result.postponed] if result.postponed else timestamps
            assigned.committed(transaction.offsets[index].offset, result, seconds, timestamps)
            if result.stop:
                self._save_and_stop(assigned, holds.over_limit(result.stop))

    def _commit(self, transaction: Transaction, polled: PollResult) -> bool:
        """Return whether the commit succeeded. If not, its partitions drop their state."""
        try:
            self._transport.commit(transaction, polled.membership)
        except CommitFailed as failure:
            logger.log(
                logging.INFO if failure.cause == "rebalance" else logging.WARNING,
                "A transaction failed, and its partitions will be recovered: %s",
                failure,
                extra=self._log_fields | {"partitions": list(transaction.offsets)},
            )
            for index in transaction.offsets:
                self.assignment[index].commit_failed(failure)
            return False
        return True

    def _write_ticks(self, polled: PollResult) -> None:
        """If a partition is idle and a timeout is due, write a tick to it.

        Time enters as a record so that recomputing sees it too.
        """
        transaction = Transaction()
        for assigned in self._in(Phase.LIVE):
            assigned.add_tick_if_due(transaction)
        if transaction.ticks:
            self._commit(transaction, polled)

    # Rebalance callbacks. They run inside a poll, when no transaction is open.

    def assigned(self, partitions: list[int]) -> None:
        self._in_group = self._rebalanced = True
        for index in partitions:
            key = self._key._replace(partition=index)
            self.assignment[index] = AssignedPartition(
                self.policy,
                key,
                self._transport,
                self._store,
                self._clock,
                self._memory,
                self._schemas,
            )

    def revoked(self, partitions: list[int]) -> None:
        self._saves.save_now([each for each in self._in(Phase.LIVE) if each.index in partitions])
        self._give_up(partitions)

    def lost(self, partitions: list[int]) -> None:
        self._in_group = False
        self._give_up(partitions)

    def _give_up(self, partitions: list[int]) -> None:
        self._rebalanced = True
        for index in partitions:
            if assigned := self.assignment.pop(index, None):
                assigned.log.info("Partition given up.")

    def _seek_after_rebalance(self) -> None:
        """Ignore the records of a poll that had a rebalance, and fetch them again.

        The client also pauses and rewinds the partitions that we keep, and we do not rely on
        it to know which of their records we have seen.
        """
        self._rebalanced = False
        for assigned in self._in(Phase.RECOMPUTING, Phase.LIVE):
            assigned.read_again()

    # Recovering and stopping.

    def _recover(self, polled: PollResult) -> None:
        deadline = self._clock.monotonic() + BUDGET
        waiting = self._in(Phase.WAITING, Phase.VERIFYING)
        for assigned in sorted(waiting, key=lambda each: each.retry_at):
            if not assigned.retry_at <= self._clock.monotonic() <= deadline:
                return
            assigned.recover(partial(self._commit, polled=polled), deadline)

    def _save_and_stop(self, assigned: AssignedPartition, hold: Hold | None = None) -> None:
        """Hold a partition whose state is all committed or, with no `hold`, have it recovered.

        It is saved first, because the records since its last save may be too old to recompute.
        """
        if assigned.phase is Phase.LIVE:
            self._saves.save_now([assigned])
        if hold:
            assigned.hold(hold)
        else:
            assigned.discard()

    # Periodic checks.

    def _check_topic(self) -> None:
        """Notice a recreated topic or added partitions, which Kafka does not announce."""
        with self._warning_if_unavailable():
            try:
                topic = self._transport.topic()
            except MissingTopic:
                self._answered(input_missing=True)
                raise
            except Unavailable:
                self._cut_off = self._clock.monotonic() - self._answered_at > self._session_timeout
                raise
            self._answered(input_missing=False)
            for assigned in self._in(Phase.LIVE):
                try:
                    epochs.require_covered(self.policy, assigned.index, assigned.seal, topic)
                except Hold as hold:
                    self._save_and_stop(assigned, hold)

    def _answered(self, input_missing: bool) -> None:
        self.input_missing, self._cut_off = input_missing, False
        self._answered_at = self._clock.monotonic()

    def _update_gauges(self) -> None:
        for assigned in self._in(Phase.LIVE):
            assigned.update_gauges()

    def _ask_about_quiet(self) -> None:
        """Only a fetch tells the consumer where a partition ends, and fetches fail in silence."""
        if quiet := [each for each in self._in(Phase.LIVE) if each.quiet]:
            ends = self._transport.ends([each.index for each in quiet])
            for assigned in quiet:
                assigned.leader_says(ends.get(assigned.index))

    def _update_lag_of_stopped(self) -> None:
        """Ask the broker for the lag of partitions that are not live, as no fetch reports it."""
        if stopped := self._in(Phase.WAITING, Phase.RECOMPUTING, Phase.VERIFYING):
            with self._warning_if_unavailable():
                committed = self._transport.all_committed()
                for assigned in stopped:
                    assigned.update_lag(committed.get(assigned.index))

    @contextmanager
    def _warning_if_unavailable(self) -> Iterator[None]:
        try:
            yield
        except Unavailable as error:
            logger.warning("%s", error, extra=self._log_fields)

    def _in(self, *phases: Phase) -> list[AssignedPartition]:
        return [each for each in self.assignment.values() if each.phase in phases]
