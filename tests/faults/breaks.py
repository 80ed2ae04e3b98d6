"""Mistakes that would break the promise, each made on purpose by patching the real code."""

from contextlib import suppress
from unittest import mock

from streamfdr.adapters.embedded.broker import Group
from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.adapters.embedded.transport import EmbeddedTransport
from streamfdr.engine.state.seal import read_seal
from streamfdr.errors import Unavailable
from streamfdr.worker import epochs
from streamfdr.worker.assigned_partition import AssignedPartition, Phase
from streamfdr.worker.holds import Hold
from streamfdr.worker.loop import Worker
from streamfdr.worker.recovery import Plan, Recovery
from streamfdr.worker.saver import Saver, _reaches
from tests.faults.process import FaultyTransport


def instead_of(owner, name):
    """The decorated function is given the method that it replaces, and then its arguments."""

    def patch(wrong):
        right = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *args: wrong(right, *args))

    return patch


@instead_of(Group, "admits")
def no_fencing(admits, group, member, generation):
    return True


@instead_of(Group, "stable_offset")
def unstable_offsets(stable_offset, group, topic, partition):
    return group.offsets.get((topic, partition))


@instead_of(Worker, "_settle")
def save_before_the_commit(settle, worker, transaction, chunk):
    for index, committed in transaction.offsets.items():
        with suppress(Unavailable):
            worker.claims[index].saver.save(read_seal(*committed))
    settle(worker, transaction, chunk)


@instead_of(Worker, "_commit")
def state_kept_after_an_abort(commit, worker, chunk, transaction):
    savers = {c: c.saver for c in worker.claims.values() if c.phase is Phase.LIVE}
    committed = commit(worker, chunk, transaction)
    for claim, saver in savers.items():
        if claim.phase is not Phase.LIVE:
            claim.phase, claim.saver = Phase.LIVE, saver
            EmbeddedTransport.read_from(worker._log, claim.index, claim.position)
    return committed


@instead_of(FaultyTransport, "commit")
def chunk_kept_over_a_poll(commit, log, transaction, membership):
    """The commit carries our place in the group as a later poll would find it."""
    if log.member not in log.group.members:
        log.member = log.group.join()
    try:
        commit(log, transaction, (log.member, log.group.generation))
    finally:
        if log.member != membership[0]:  # so that the next poll still tells what was lost
            log.group.leave(log.member)


@instead_of(Recovery, "_without_seal")
def going_on_with_no_seal(without_seal, recovery, committed, marked, saved, topic, bounds):
    if not saved.header:
        return without_seal(recovery, committed, marked, saved, topic, bounds)
    saver = Saver(recovery._store, recovery._key, saved.snapshots)
    return Plan(saved.header.seal, saver, saved.header.seal.offset)


@instead_of(Saver, "save")
def delta_on_another_header(save, saver, seal):
    found = saver._store.header(saver._key)
    if saver._snapshots.header and found and not _reaches(found, seal.offset):
        saved = saver._store.update(saver._key, found, saver._snapshots.changes(seal))
        saver._snapshots.mark_saved()
        return saved
    return save(saver, seal)


@instead_of(EmbeddedStore, "replace")
def full_save_that_merges(replace, store, key, base, fields):
    return store.update(key, base, fields)


@instead_of(AssignedPartition, "save")
def no_idle_save(save, claim):
    if claim.stats.saved_offset != claim.seal.offset:
        save(claim)


@instead_of(Recovery, "plan")
def epoch_going_back(plan, recovery):
    try:
        return plan(recovery)
    except Hold as hold:
        log, index = recovery._log, recovery._index
        if hold.reason != "newer_epoch" or not (committed := log.committed(index)):
            raise
        seal = epochs.first_seal(recovery._policy, index, log.topic(), committed.offset, [])
        return Plan(successor=seal)


# Each with words from the verdict that must catch it.
BREAKS = {
    "no fencing": (no_fencing, "'s answer should be|also wrote"),
    "unstable offsets": (unstable_offsets, "'s answer should be|also wrote"),
    "a save before the commit": (save_before_the_commit, "which is not committed"),
    "state kept after an abort": (state_kept_after_an_abort, "'s answer should be"),
    "a chunk kept over a poll": (chunk_kept_over_a_poll, "'s answer should be|also wrote"),
    "going on with no seal": (going_on_with_no_seal, "'s answer should be|also wrote"),
    "a delta on another header": (delta_on_another_header, "is not the true one"),
    "a full save that merges": (full_save_that_merges, "is not the true one"),
    "no idle save": (no_idle_save, "state is not saved"),
    "an epoch going back": (epoch_going_back, "went back an epoch"),
}
