"""The first state of an epoch that carries: a pure function of the last epoch's final state."""

from copy import copy
from itertools import islice

import msgspec
from msgspec import structs

from streamfdr.config.settings import Policy
from streamfdr.engine import endings
from streamfdr.engine.carry import earlier
from streamfdr.engine.dedup import DedupWindow
from streamfdr.engine.lags import refused
from streamfdr.engine.partition import Partition
from streamfdr.engine.state import slices, timers
from streamfdr.engine.state.formats import FAMILY, Segment, Totals
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import Sliced
from streamfdr.procedures import modes


def carry(old: Partition, policy: Policy, seal: Seal) -> Sliced[Partition]:
    """The state at `seal.first`, where `seal` is any of the new epoch's. `old` does not change."""
    assert seal.carried
    new = Partition(policy, old.index, seal.shards)
    finishing = list(old.earlier.partitions)
    if seal.carried.wealth:
        yield from _copy_state(old, new, seal.first, families=None)
        new.processor.time_open_batches()
    else:
        new.processor.clock.now = new.processor.clock.first = old.time
        if old.processor.open_count and old.procedure.mode.has_waiting_tests:
            finishing.append(old)
        if old.procedure.mode.has_batches and new.procedure.mode.has_batches:
            yield from _copy_window(old.processor.closed, new.processor.closed)
    yield from _copy_window(old.processor.ids, new.processor.ids)
    yield from _copy_endings(old.processor.endings, new.processor.endings)
    new.processor.endings.carries_every_id = old.processor.remembers_every_id()
    for partition in finishing:
        # The present timeouts apply, so that raising one can keep a running test open.
        rules = structs.replace(
            partition.policy.rules,
            expire_after=policy.rules.expire_after,
            max_wait=policy.rules.max_wait,
            forget_after=policy.rules.forget_after,
            dedup_window=0,
            shards=None,
        )
        kept = new.earlier.make(partition.policy.epoch, rules, partition.shards)
        yield from _copy_state(partition, kept, seal.first, partition.processor.open_families())
        new.earlier.add(kept)
    new.follow(seal)
    return new


def _copy_window(old: DedupWindow, new: DedupWindow) -> Sliced[None]:
    remembered = old.items()
    while part := list(islice(remembered, slices.SIZE)):
        new.add_many(*map(list, zip(*part, strict=True)))
        yield


def _copy_endings(old: endings.Endings, new: endings.Endings) -> Sliced[None]:
    remembered = old.items()
    while part := list(islice(remembered, slices.SIZE)):
        for name, ending in part:
            new.add(name, copy(ending))
        yield


def _copy_state(
    old: Partition, new: Partition, first: int, families: set[str] | None
) -> Sliced[None]:
    """Load `new` with the accounts and open tests of these families, or else of all.

    Batches' timers and the window of closed batches go only with all. Under a -lag rule that
    window is the log of refusals.
    """
    left_out = [b"ids", endings.PREFIX, earlier.PREFIX]
    left_out += [] if families is None else [b"closed", timers.PREFIX]
    begins_idling = new.policy.rules.forget_after and not old.policy.rules.forget_after
    fields: dict[bytes, bytes] = {}
    remaining = old.state.fields()
    while part := list(islice(remaining, slices.SIZE)):
        for name, data in part:
            prefix, _, rest = name.partition(b":")
            if prefix == b"family" and families is not None and rest.decode() not in families:
                continue
            if prefix == b"family" and begins_idling:  # nothing shows how long it has been idle
                serial, _, _, horizon_used = FAMILY.unpack_from(data)
                event = serial - old.processor.families.created  # before any event, in order
                data = FAMILY.pack(serial, old.time, event, horizon_used) + data[FAMILY.size :]
            if prefix == b"closed" and old.procedure.mode is modes.LAG:
                log, since = msgspec.msgpack.decode(data, type=Segment), old.version.switches.second
                log.names = [refused.for_next_epoch(x, since, first) for x in log.names]
                data = msgspec.msgpack.encode(log)
            if prefix not in left_out:
                fields[name] = data
        yield
    totals = msgspec.json.decode(fields[b"partition"], type=Totals)
    totals.answers_crc = totals.dead_letters_crc = totals.ids = 0
    if families is not None:
        totals.families, totals.closed = len(families), 0
    if totals.first_time < 0:  # it had no timeout; a new one counts from each test's own start
        oldest = old.processor.oldest_open()
        totals.first_time = oldest if oldest is not None and oldest >= 0 else old.time
    fields[b"partition"] = msgspec.json.encode(totals)
    yield from new.load(slices.drain(fields))
