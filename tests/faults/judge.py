"""Checks a simulation against one uninterrupted `Partition` for each epoch."""

from dataclasses import dataclass, field

from streamfdr.codec.records import Records
from streamfdr.engine.state.seal import read_seal
from streamfdr.engine.state.snapshot import HEADER, Checksum, decode_header
from tests.engine.driving import Driver


class Violation(AssertionError):
    pass


def require(truth, message):
    if not truth:
        raise Violation(message)


@dataclass
class Span:
    """One partition's time in one epoch."""

    epoch: int
    first: int
    shards: int
    partitions: int
    last: int
    offsets: set = field(default_factory=set)  # all that were committed
    state_lost: bool = False  # for a while, at least: its open tests may then go unanswered
    tick_pending: bool = False
    states: dict = field(default_factory=dict)  # the true fields, by offset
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
            spans.append(Span(seal.epoch, seal.first, seal.shards, seal.partitions, seal.first))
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
            if span is not spans[-1]:
                last = _rows(partition.finish().outputs)
                if answers[:1] == last[:1] or not span.state_lost:
                    answers = _after(last, answers, f"partition {index}'s last answer")
        require(not answers + letters, f"partition {index} also wrote {(answers + letters)[:1]}")
        return len(self._read("output", index)), len(self._read("dead", index))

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
                saved = self.saved_offset(index, span.epoch)
                needed = span.first if saved is None else saved
                return span.epoch == policy.epoch and needed < sim.inputs[index].low
            case "beyond_shards":
                return policy.rules.family != "key" and any(index >= s.shards for s in peers)
            case "partitions_changed":
                grown = any(span.partitions < len(sim.inputs) for span in peers)
                return policy.rules.family == "key" and grown
            case "settings_changed":  # a partition was added just as two others began the epoch
                return len({span.shards for span in peers}) > 1
        return False

    def _true_state(self, index, span, offset):
        """Saves seldom go back, so one partition that is never restored follows them."""
        if offset not in span.states:
            if span.reference is None or span.reference_offset > offset:
                span.reference, span.reference_offset = self._new_partition(index, span), span.first
            span.reference.step(self._records(index, span.reference_offset, offset))
            span.reference_offset, span.states[offset] = offset, dict(span.reference.fields())
        return span.states[offset]

    def _new_partition(self, index, span):
        return Driver(self._sim.policies[span.epoch], index, span.shards)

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


def _rows(records):
    return list(zip(records.values, records.keys, records.headers, strict=True))


def _after(expected, found, what):
    """What is left of `found`, which must begin with `expected`."""
    for i, row in enumerate(expected):
        got = found[i] if i < len(found) else "missing"
        require(got == row, f"{what} should be {row}, and is {got}")
    return found[len(expected) :]
