"""The faults that a simulation injects. Each returns whether it had any effect."""

import copy

from msgspec.structs import replace

from streamfdr.adapters.embedded.broker import Group
from streamfdr.config.settings import CARRY_NOTHING
from streamfdr.engine.state.seal import read_seal
from streamfdr.recovery.ports import Committed
from tests.faults.process import Crash
from tests.faults.traffic import MOST_PARTITIONS, RENAMED, RENAMED_BACK, random_rules

# These affect the worker that is making a call.


def crash(sim, process):
    raise Crash


def freeze(sim, process):
    """Run the other workers from inside this one's call. They usually take its partitions."""
    if sim.rng.random() < 0.7:
        sim.later(sim.rng.uniform(0, 1), lambda: sim.group.leave(process.transport.member))
        if not sim.idle_processes():
            sim.start()
    for _ in range(sim.rng.choice([1, 4, 12, 25])):
        sim.step()
    sim.note(f"{process.name} thaws")


# These can happen at any fault_point.


def worker_joins(sim):
    return len(sim.processes) < 4 and sim.start()


def worker_leaves(sim):
    idle = sim.idle_processes()
    return idle and sim.stop(sim.rng.choice(idle))


def worker_expelled(sim):
    if members := list(sim.group.members):
        sim.group.leave(sim.rng.choice(members))
    return members


def transaction_times_out(sim):
    still_open = [txn for txn in sim.transactions if txn.state == "open"]
    for txn in still_open:
        txn.end(commit=False)
    return still_open


def coordinator_deposed(sim):
    """It is cut off from the other brokers, and goes on reporting the offsets that it had."""
    stale, until = Group(), sim.clock.now + sim.rng.choice([1, 5, 15])
    stale.offsets = dict(sim.group.offsets)
    stale.pending.update({where: list(txns) for where, txns in sim.group.pending.items()})
    for process in sim.processes:
        process.transport.deposed = stale, until
    return True


def redis_down(sim):
    sim.store_down_until = sim.clock.now + sim.rng.choice([0.1, 1, 5])
    return True


def redis_emptied(sim):
    return _put_in_store(sim, {}, set(), {})


def redis_restored(sim):
    return sim.dumps and _put_in_store(sim, *copy.deepcopy(sim.rng.choice(sim.dumps)))


def _put_in_store(sim, states, marks, damaged):
    if sim.judge.offsets_lost and not _all_marked(sim, marks):
        return False
    sim.store.states, sim.store.marks, sim.judge.damaged = states, marks, damaged
    sim.judge.saw_loss()
    return True


def redis_damaged(sim):
    if not sim.store.states:
        return False
    key = sim.rng.choice(sorted(sim.store.states))
    fields = sim.store.states[key]
    name = sim.rng.choice([*sorted(fields), b"family:stray"])
    if name in fields and sim.rng.random() < 0.5:
        del fields[name]
    else:
        fields[name] = fields.get(name, b"")[:-2] + b"?"
    sim.judge.damaged.setdefault(key, set()).add(name)
    sim.judge.saw_loss()
    return True


def offsets_expire(sim):
    return _all_marked(sim, sim.store.marks) and _lose_offsets(sim, {})


def redis_and_offsets_lost(sim):
    """Only the output is left to show that the policy has run."""
    if not (_all_answered(sim) and _lose_offsets(sim, {})):
        return False
    sim.store.states, sim.store.marks, sim.judge.damaged = {}, set(), {}
    sim.judge.saw_loss()
    return True


def _all_answered(sim):
    """A partition with no offset, no marker and no answer looks new, which is a stated limit."""
    return all(sim.broker.topics["output"][i].read(0)[0].records for i in sim.judge.committed)


def offsets_moved(sim):
    """As a reset tool does it, which may or may not copy the old metadata."""
    moved = {}
    for index, log in enumerate(sim.inputs):
        offset = sim.rng.randint(*log.bounds())
        true = sim.judge.committed.get(index)
        copied = true and true.offset != offset and sim.rng.random() < 0.5
        moved["input", index] = Committed(offset, true.metadata if copied else "")
    return _lose_offsets(sim, moved)


def _all_marked(sim, marks):
    """The loss of a partition's offset and its marker is `redis_and_offsets_lost`'s to inject."""
    return sim.judge.committed.keys() <= {key.partition for key in marks}


def _lose_offsets(sim, offsets):
    """Kafka lets offsets expire or be moved only in an empty group."""
    if not sim.judge.committed:
        return False
    _empty_group(sim)
    sim.group.offsets, sim.judge.offsets_lost = offsets, True
    if sim.rng.random() < 0.6:
        sim.later(sim.rng.uniform(2, 12), lambda: _seal_again(sim))
    return True


def _seal_again(sim):
    """The effect of `state rebuild`."""
    _empty_group(sim)
    sim.group.offsets = {("input", i): offset for i, offset in sim.judge.committed.items()}
    sim.judge.offsets_lost = False


def _empty_group(sim):
    transaction_times_out(sim)
    for member in list(sim.group.members):
        sim.group.leave(member)


def retention(sim):
    """Mostly it deletes what has been saved; sometimes what is only committed, or even unread."""
    index = sim.rng.randrange(len(sim.inputs))
    log, committed = sim.inputs[index], sim.judge.committed.get(index)
    saved = sim.judge.saved_offset(index, sim.policy.epoch) or 0
    low = sim.rng.choice([saved] * 4 + [committed.offset if committed else 0, log.read(log.low)[1]])
    if low <= log.low:
        return False
    log.low = low
    sim.judge.saw_loss()
    return True


def new_epoch(sim):
    """A rolling deploy. Old workers linger, and may even be started again."""
    rules = sim.rng.choice([replace(sim.policy.rules, alpha=0.15), random_rules(sim.rng)])
    return _roll_out(sim, rules, CARRY_NOTHING if sim.rng.random() < 0.8 else None)


def field_renamed(sim):
    fields = RENAMED_BACK if sim.policy.rules.fields == RENAMED else RENAMED
    return _carry(sim, replace(sim.policy.rules, fields=fields))


def new_alpha_carried(sim):
    """Mostly it comes while tests are open."""
    any_open = any(read_seal(*committed).open for committed in sim.judge.committed.values())
    if not any_open and sim.rng.random() < 0.9:
        return False
    alpha = sim.rng.choice([x for x in (0.05, 0.1, 0.2) if x != sim.policy.rules.alpha])
    return _carry(sim, replace(sim.policy.rules, alpha=alpha))


def new_rule_carried(sim):
    """To `relay` from any rule whose tests it can finish, or from `relay` to an -async rule."""
    rules = sim.policy.rules
    if rules.procedure == "batch-bh" or sim.rng.random() < 0.6:
        return False
    if rules.procedure != "relay":
        return _carry(sim, replace(rules, procedure="relay", params={}))
    new = replace(rules, procedure="saffron-async", params={}, shares=None, max_wait=None)
    return _carry(sim, new)


def _carry(sim, rules):
    """Mostly it waits for the last change to be complete, without which it is refused."""
    epochs = {span.epoch for span in sim.judge.latest_spans()}
    if epochs != {sim.policy.epoch} and sim.rng.random() < 0.97:
        return False
    return _roll_out(sim, rules, sim.policy.epoch)


def _roll_out(sim, rules, carry_from):
    running = sim.policy.epoch
    choice = {"carry_from": carry_from, "cancel_epoch": running}
    sim.deploy(replace(sim.policy, epoch=running + 1, rules=rules, **choice))
    for process in sim.processes:
        sim.later(sim.rng.uniform(0, 10), lambda old=process: sim.stop(old))
    return sim.start()


def old_worker_returns(sim):
    old = list(sim.policies.values())[:-1]
    return old and len(sim.processes) < 4 and sim.start(sim.rng.choice(old))


def alpha_changed_within_epoch(sim):
    begun = any(span.epoch == sim.policy.epoch for span in sim.judge.latest_spans())
    wrong = replace(sim.policy, rules=replace(sim.policy.rules, alpha=0.01))
    if begun and len(sim.processes) < 4:
        process = sim.start(wrong)
        sim.later(sim.rng.uniform(1, 5), lambda: sim.stop(process))
        return True
    return False


def partition_added(sim):
    return len(sim.inputs) < MOST_PARTITIONS and sim.add_partition()


# For each fault: the share of schedules that enable it, and its weight in those.
WORKER_FAULTS = {crash: (0.7, 3), freeze: (0.7, 4)}
CLUSTER_FAULTS = {
    worker_joins: (0.7, 2),
    worker_leaves: (0.6, 2),
    worker_expelled: (0.6, 2),
    transaction_times_out: (0.5, 4),
    coordinator_deposed: (0.4, 2),
    redis_down: (0.5, 2),
    redis_emptied: (0.4, 1),
    redis_restored: (0.5, 2),
    redis_damaged: (0.4, 2),
    offsets_expire: (0.15, 0.7),
    redis_and_offsets_lost: (0.15, 1),
    offsets_moved: (0.15, 0.7),
    retention: (0.3, 2),
    new_epoch: (0.4, 1),
    field_renamed: (0.3, 1.5),
    new_alpha_carried: (0.6, 3),
    new_rule_carried: (0.4, 3),
    old_worker_returns: (0.6, 2),
    alpha_changed_within_epoch: (0.15, 1),
    partition_added: (0.12, 0.7),
}
# Faults of a single call in process.py, with the probability at each call.
CALL_FAULTS = {
    "Kafka does not answer": 0.02,
    "transaction aborted": 0.04,
    "commit in doubt": 0.08,
    "slow store": 0.1,
    "save cut off": 0.08,
    "save's reply lost": 0.08,
}
KINDS = [fault.__name__.replace("_", " ") for fault in WORKER_FAULTS | CLUSTER_FAULTS] + [
    *CALL_FAULTS
]
