"""Mistakes that would break exactly-once, each made on purpose by patching the real code."""

from contextlib import suppress
from unittest import mock

from msgspec.structs import replace

from streamfdr.adapters.embedded.broker import Group
from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.adapters.embedded.transport import EmbeddedTransport
from streamfdr.engine.state.seal import read_seal
from streamfdr.errors import Unavailable
from streamfdr.recovery import epochs
from streamfdr.recovery.holds import Hold
from streamfdr.recovery.plan import Plan, Recovery
from streamfdr.recovery.route import Route
from streamfdr.worker.assigned_partition import AssignedPartition, Phase
from streamfdr.worker.loop import Worker
from streamfdr.worker.saver import Saver, _reaches
from tests.faults.process import FaultyTransport


def instead_of(owner, name):
    """The decorated function is given the method that it replaces, and then its arguments."""

    def patch(wrong):
        right = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *args, **named: wrong(right, *args, **named))

    return patch


@instead_of(Group, "admits")
def no_fencing(admits, group, member, generation):
    return True


@instead_of(EmbeddedTransport, "committed")
def unstable_offsets(committed, transport, partition):
    return EmbeddedTransport.all_committed(transport).get(partition)


@instead_of(EmbeddedTransport, "confirm")
def offsets_not_confirmed(confirm, transport, partition, expected):
    pass


@instead_of(Worker, "_commit_results")
def save_before_the_commit(commit_results, worker, transaction, polled):
    for index, committed in transaction.offsets.items():
        with suppress(Unavailable):
            worker.assignment[index]._saver.save(read_seal(*committed))
    commit_results(worker, transaction, polled)


@instead_of(Worker, "_commit")
def state_kept_after_an_abort(commit, worker, transaction, polled):
    live = [each for each in worker.assignment.values() if each.phase is Phase.LIVE]
    states = {each: (each._pipeline, each._saver) for each in live}
    committed = commit(worker, transaction, polled)
    for assigned, state in states.items():
        if assigned.phase is not Phase.LIVE:
            assigned.phase = Phase.LIVE
            assigned._pipeline, assigned._saver = state
            EmbeddedTransport.read_from(worker._transport, assigned.index, assigned.position)
    return committed


@instead_of(FaultyTransport, "commit")
def records_kept_over_a_poll(commit, transport, transaction, membership):
    """The commit carries our place in the group as a later poll would find it."""
    if transport.member not in transport.group.members:
        transport.member = transport.group.join()
    try:
        commit(transport, transaction, (transport.member, transport.group.generation))
    finally:
        if transport.member != membership[0]:  # so that the next poll still tells what was lost
            transport.group.leave(transport.member)


@instead_of(Recovery, "_without_seal")
def going_on_with_no_seal(without_seal, recovery, committed, marked, saved, topic, bounds):
    if not saved.state:
        return without_seal(recovery, committed, marked, saved, topic, bounds)
    return Plan(saved.state.seal, Route.direct(saved.state, saved.state.seal))


@instead_of(FaultyTransport, "answered")
def output_not_looked_at(answered, transport):
    return set()


@instead_of(Saver, "save_in_slices")
def delta_on_another_header(save, saver, seal):
    found = saver._store.header(saver._key)
    if saver._snapshots.header and found and not _reaches(found, seal.offset):
        saved = saver._store.update(saver._key, found, saver._snapshots.changes(seal))
        saver._snapshots.mark_saved()
        return saved
    return (yield from save(saver, seal))


@instead_of(EmbeddedStore, "replace")
def full_save_that_merges(replace, store, key, base, fields):
    return store.update(key, base, fields)


@instead_of(AssignedPartition, "save")
def no_idle_save(save, assigned, *arguments):
    if assigned.stats.saved_offset != assigned.seal.offset:
        save(assigned, *arguments)


@instead_of(Recovery, "plan_in_slices")
def epoch_going_back(plan, recovery):
    try:
        return (yield from plan(recovery))
    except Hold as hold:
        transport, index = recovery._metadata, recovery._index
        if hold.reason != "newer_epoch" or not (committed := transport.committed(index)):
            raise
        seal = epochs.first_seal(recovery._policy, index, transport.topic(), committed.offset, [])
        return Plan(successor=seal)


@instead_of(Recovery, "_reach")
def carry_forgotten(reach, recovery, policy, seal, saved, bounds):
    """Without a saved state, an epoch that carried begins empty."""
    if seal.carried:
        seal = replace(seal, carried=replace(seal.carried, empty=True))
    return reach(recovery, policy, seal, saved, bounds)


# Each with words from the verdict that must catch it.
BREAKS = {
    "no fencing": (no_fencing, "'s answer should be|also wrote"),
    "unstable offsets": (unstable_offsets, "'s answer should be|also wrote"),
    "offsets not confirmed": (offsets_not_confirmed, "'s answer should be|also wrote"),
    "a save before the commit": (save_before_the_commit, "which is not committed"),
    "state kept after an abort": (state_kept_after_an_abort, "'s answer should be"),
    "records kept over a poll": (records_kept_over_a_poll, "'s answer should be|also wrote"),
    "going on with no seal": (going_on_with_no_seal, "'s answer should be|also wrote"),
    "the output not looked at": (
        output_not_looked_at,
        "should be|also wrote|not committed|true one",
    ),
    "a delta on another header": (delta_on_another_header, "is not the true one"),
    "a full save that merges": (full_save_that_merges, "is not the true one"),
    "no idle save": (no_idle_save, "state is not saved"),
    "an epoch going back": (epoch_going_back, "went back an epoch"),
    "a carry forgotten": (carry_forgotten, "is not the true one"),
}
