"""Checks a simulation against one uninterrupted `Partition` for each epoch."""

from dataclasses import dataclass, field

from msgspec.structs import replace

from streamfdr.codec.records import Records
from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.carry.state import carry
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.slices import complete
from streamfdr.engine.state.snapshot import HEADER, Checksum, decode_header
from tests.engine.driving import Driver
from tests.faults.traffic import ID_KEYS


class Violation(AssertionError):
    pass


def require(truth, message):
    if not truth:
        raise Violation(message)


@dataclass(eq=False)
class Span:
    """One partition's time in one epoch."""

    epoch: int
    first: int
    shards: int
    partitions: int
    last: int
    seal: Seal  # its first
    before: "Span | None"  # if it carried
    offsets: set = field(default_factory=set)  # all that were committed
    state_lost: bool = False  # for a while, at least: its open tests may then go unanswered
    tick_pending: bool = False
    states: dict = field(default_factory=dict)  # the true fields, by offset
    first_fields: list | None = None
    reference: Driver | None = None
    reference_offset: int = 0


class Judge:
    """Watches every commit and save, and checks the output at the end."""

    def __init__(self, sim):
        self.committed = {}  # by partition, whatever has since been done to the group's offsets
        self.offsets_lost = False
        self.damaged = {}  # the names of the fields that a fault has changed, by key
        self._sim = sim
        self._spans = {}

    def latest_spans(self):
        return [spans[-1] for spans in self._spans.values()]

    def saved_offset(self, index, epoch):
        """Of the state in the store, if that is valid."""
        for key, fields in self._sim.store.states.items():
            if (key.partition, key.epoch) == (index, epoch) and self._is_valid(fields):
                return decode_header(fields[HEADER]).seal.offset
        return None

    # As the schedule runs.

    def saw_commit(self, index, committed):
        seal, spans = read_seal(*committed), self._spans.setdefault(index, [])
        require(seal, f"partition {index} committed {committed}, which is no seal")
        if not spans or spans[-1].epoch != seal.epoch:
            self._check_beginning(index, seal, spans[-1] if spans else None)
            before = spans[-1] if spans and self._sim.policies[seal.epoch].carry_from else None
            require(bool(before) != seal.begins_empty, f"partition {index} did not carry as asked")
            if spans and self._sim.policies[seal.epoch].carry_from is None:
                require(not self._has_waiting_tests(index), f"partition {index} ended open tests")
            split = seal.shards, seal.partitions
            spans.append(Span(seal.epoch, seal.first, *split, seal.first, seal, before))
        spans[-1].last = seal.offset
        spans[-1].offsets.add(seal.offset)
        self.committed[index] = committed

    def _check_beginning(self, index, seal, before):
        low, high = self._sim.inputs[index].bounds()
        if before:
            require(seal.epoch > before.epoch, f"partition {index} went back an epoch")
            earliest, latest = before.last, max(before.last, low)
        else:
            earliest, latest = 0, high if self._sim.policies[seal.epoch].start == "latest" else low
        require(earliest <= seal.first <= latest, f"partition {index} began at {seal.first}")

    def saw_save(self, key, base, whole):
        fields = dict(self._sim.store.states[key])
        header = decode_header(fields.pop(HEADER))
        offset, what = header.seal.offset, f"partition {key.partition}'s saved state"
        span = next((s for s in self._spans.get(key.partition, ()) if s.epoch == key.epoch), None)
        require(span and offset in span.offsets, f"{what} is at {offset}, which is not committed")
        if base and key not in self.damaged:
            require(offset >= decode_header(base).seal.offset, f"{what} went back to {offset}")
        if whole:
            self.damaged.pop(key, None)

        true = self._true_state(key.partition, span, offset)
        wrong = {name for name, _ in fields.items() ^ true.items()} - self.damaged.get(key, set())
        require(not wrong, f"{what} at {offset} is not the true one, in {sorted(wrong)}")
        require(header.checksum == _checksum(true), f"{what} at {offset} has a wrong checksum")

    def saw_loss(self):
        """A fault has changed the store or deleted records."""
        for index, spans in self._spans.items():
            saved = self.saved_offset(index, spans[-1].epoch)
            spans[-1].state_lost |= saved is None or saved < self._sim.inputs[index].low

    # Once it is over.

    def check_output(self, index):
        """A `read_committed` reader has each answer and dead letter once, and no others."""
        answers, letters = (self._read(topic, index) for topic in ("output", "dead"))
        spans = self._spans.get(index, [])
        for span in spans:
            partition = self._new_partition(index, span)
            result = partition.step(self._records(index, span.first, span.last))
            span.tick_pending = partition.next_due() is not None
            expected = [(x.value, x.key, x.headers) for x in result.dead_letters]
            answers = _after(_rows(result.outputs), answers, f"partition {index}'s answer")
            letters = _after(expected, letters, f"partition {index}'s dead letter")
            if span.before:
                self._check_carried(index, span, result)
            if span is not spans[-1] and not spans[spans.index(span) + 1].before:
                last = _rows(partition.finish().outputs)
                if answers[:1] == last[:1] or not span.state_lost:
                    answers = _after(last, answers, f"partition {index}'s last answer")
        require(not answers + letters, f"partition {index} also wrote {(answers + letters)[:1]}")
        return len(self._read("output", index)), len(self._read("dead", index))

    def _check_carried(self, index, span, result):
        """Compare with a partition that went on in the old epoch, and so never ran `carry`."""
        old, new = (self._sim.policies[each.epoch].rules for each in (span.before, span))
        same_rule = old.procedure == new.procedure
        same_wealth = same_rule and (old.alpha, span.before.shards) == (new.alpha, span.shards)
        require(same_wealth == bool(span.seal.wealth_from), f"partition {index}'s wealth is wrong")
        unchanged = self._at_end(index, span.before)
        ended = self._at_end(index, span.before)
        was_open = {(x.id, x.family) for x in ended.pipeline.rows(ended.finish())}
        records = self._records(index, span.first, span.last)
        if new.fields.old_names and not old.fields.old_names:
            records.values = [x and x.replace(*reversed(ID_KEYS)) for x in records.values]
        # A record of a type that the new rule does not take must not keep a family from idling.
        refused = {x.offset for x in result.rejections if x.reason == "unsupported_type"}
        rows = zip(records.offsets, records.values, strict=True)
        records.values = [b"?" if at in refused and not same_rule else x for at, x in rows]
        expected = list(unchanged.pipeline.rows(unchanged.step(records)))
        found = list(self._new_partition(index, span).pipeline.rows(result))
        if same_wealth:
            found, expected = ([replace(x, epoch=0) for x in rows] for rows in (found, expected))
            require(found == expected, f"partition {index}'s renamed field changed an answer")
            self._sim.outcome["answers after a renamed field"] += len(found)
        elif unchanged.procedure.mode.has_starts:
            endings = _endings(expected, was_open)
            require(_endings(found, was_open) == endings, f"partition {index} lost an open test")
            change = "a new alpha" if same_rule else f"a change to {new.procedure}"
            self._sim.outcome[f"open tests that ended after {change}"] += len(endings)

    def check_shares(self):
        """No partition has spent wealth that the epoch's split does not give it."""
        splits = {}
        for index, spans in self._spans.items():
            for span in spans:
                if span.last > span.first and self._sim.policies[span.epoch].rules.family != "key":
                    shards = splits.setdefault(span.epoch, span.shards)
                    require(index < span.shards == shards, f"partition {index} had extra wealth")

    def is_finished(self, index):
        """It has decided all its input in the newest epoch, and what is due has been ticked."""
        sim, spans = self._sim, self._spans.get(index)
        if not spans or spans[-1].epoch != sim.policy.epoch:
            return False
        span = spans[-1]
        if span.last != sim.inputs[index].bounds().high:
            return False
        return not (sim.policy.ticks and span.tick_pending)

    def check_saved(self, index, when):
        span = self._spans[index][-1]
        keys = [key for key in self.damaged if (key.partition, key.epoch) == (index, span.epoch)]
        saved = self.saved_offset(index, span.epoch)
        require(keys or saved == span.last, f"partition {index}'s state is not saved {when}")

    def justifies(self, index, reason):
        """Whether the cause that a hold names is really present."""
        sim, policy = self._sim, self._sim.policy
        peers = [span for span in self.latest_spans() if span.epoch == policy.epoch]
        match reason:
            case "no_seal":
                return self.offsets_lost
            case "past_retention":
                span = self._spans[index][-1]
                if span.epoch == policy.epoch and span.last < sim.inputs[index].low:
                    return True
                needed = span.epoch in (policy.epoch, policy.carry_from)
                return needed and self._past_retention(index, span)
            case "open_tests":
                waiting = self.committed if not peers else {index} & self.committed.keys()
                return policy.carry_from is None and any(map(self._has_waiting_tests, waiting))
            case "cannot_carry":
                return self._cannot_carry(index)
            case "beyond_shards":
                return policy.rules.family != "key" and any(index >= s.shards for s in peers)
            case "partitions_changed":
                grown = any(span.partitions < len(sim.inputs) for span in peers)
                return policy.rules.family == "key" and grown
            case "settings_changed":  # a partition was added just as two others began the epoch
                return len({span.shards for span in peers}) > 1
        return False

    def _has_waiting_tests(self, index):
        seal = read_seal(*self.committed[index])
        rules = self._sim.policies[seal.epoch].rules
        if rules.evidence == "arms" and rules.procedure.endswith(("-async", "relay")):
            return seal.offset > seal.first or not seal.begins_empty  # it remembers experiments
        return seal.open > 0 and not rules.procedure.endswith("minibatch")

    def _past_retention(self, index, span):
        saved = self.saved_offset(index, span.epoch)
        if (span.first if saved is None else saved) < min(self._sim.inputs[index].low, span.last):
            return True
        return bool(saved is None and span.before and self._past_retention(index, span.before))

    def _cannot_carry(self, index):
        policy, latest = self._sim.policy, self.latest_spans()
        if index in self._spans:
            span = self._spans[index][-1]
            *_, oldest = lineage(span.seal)
            if not oldest.begins_empty and self.saved_offset(index, span.epoch) is None:
                return True  # the seal has dropped its oldest epochs
        old = [x for spans in self._spans.values() for x in spans if x.epoch == policy.carry_from]
        return bool(policy.carry_from) and (
            not old
            or any(span.epoch < policy.carry_from for span in latest)
            or len({span.shards for span in old}) > 1
            or (
                policy.rules.family == "key"
                and any(x.partitions < len(self._sim.inputs) for x in old)
            )
        )

    def _true_state(self, index, span, offset):
        """Saves seldom go back, so one partition that is never restored follows them."""
        if offset not in span.states:
            if span.reference is None or span.reference_offset > offset:
                span.reference, span.reference_offset = self._new_partition(index, span), span.first
            span.reference.step(self._records(index, span.reference_offset, offset))
            span.reference_offset, span.states[offset] = offset, dict(span.reference.fields())
        return span.states[offset]

    def _new_partition(self, index, span):
        policy, fields = self._sim.policies[span.epoch], None
        if span.before:
            if span.first_fields is None:
                old = self._at_end(index, span.before).partition
                span.first_fields = list(complete(carry(old, policy, span.seal)).state.fields())
            fields = span.first_fields
        return Driver(policy, index, span.shards, fields)

    def _at_end(self, index, span):
        partition = self._new_partition(index, span)
        partition.step(self._records(index, span.first, span.last))
        return partition

    def _records(self, index, start, stop):
        entries = enumerate(self._sim.inputs[index].entries[start:stop], start)
        rows = [
            (offset, *entry[:4])
            for offset, entry in entries
            if entry and (entry.txn is None or entry.txn.state == "committed")
        ]
        return Records(*([row[i] for row in rows] for i in range(5)))

    def _read(self, topic, index):
        return _rows(self._sim.broker.topics[topic][index].read(0)[0].records)

    def _is_valid(self, fields):
        try:
            return decode_header(fields.get(HEADER)).checksum == _checksum(fields)
        except ValueError:
            return False


def _checksum(fields):
    checksum = Checksum()
    for name in fields.keys() - {HEADER}:
        checksum.update(name, fields[name])
    return checksum.total


def _endings(answers, tests):
    """How each of these tests first ended."""
    ended = [x for x in answers if (x.id, x.family) in tests and x.type != "progress"]
    return {(x.id, x.family): (x.type, x.offset, x.threshold, x.discovery) for x in ended[::-1]}


def _rows(records):
    return list(zip(records.values, records.keys, records.headers, strict=True))


def _after(expected, found, what):
    """What is left of `found`, which must begin with `expected`."""
    for i, row in enumerate(expected):
        got = found[i] if i < len(found) else "missing"
        require(got == row, f"{what} should be {row}, and is {got}")
    return found[len(expected) :]
