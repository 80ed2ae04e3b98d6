"""A real worker on embedded ports, where the simulation can inject a fault around every call."""

from itertools import islice

from streamfdr.adapters.embedded.transport import EmbeddedTransport
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import CommitFailed
from streamfdr.worker.loop import BUDGET, Worker

TRANSACTION_TIMEOUT = 4.0  # seconds; short, so that a schedule outlasts it


class Crash(BaseException):
    """`kill -9`: the worker runs no further line."""


class Process:
    def __init__(self, sim, policy, name):
        self.policy, self.name = policy, name
        self.running = False  # it is in the middle of a call, perhaps frozen
        self.transport = FaultyTransport(sim, self)
        self.worker = Worker(
            policy,
            self.transport,
            FaultyStore(sim, self),
            sim.clock,
            cluster="cluster",
            group="group",
            save_interval=sim.rng.choice([0.3, 1.0, 2.0, 5.0]),
        )


def _with_faults(name, can_fail=False):
    def call(self, *args):
        self._fault_point(f"before {name}")
        if can_fail and self._sim.injects("Kafka does not answer"):
            raise Unavailable("Kafka did not answer.")
        result = getattr(EmbeddedTransport, name)(self, *args)
        self._fault_point(f"after {name}")
        return result

    return call


class FaultyTransport(EmbeddedTransport):
    def __init__(self, sim, process):
        super().__init__(sim.broker, process.policy, "group", sim.clock)
        self.max_fetch = sim.rng.choice([1, 3, 10, 1000])
        self.deposed = None, 0.0  # a coordinator that is out of date, and until when it answers
        self._sim, self._process = sim, process

    poll = _with_faults("poll")
    pause = _with_faults("pause")
    close = _with_faults("close")
    read_from = _with_faults("read_from", can_fail=True)
    committed = _with_faults("committed", can_fail=True)
    all_committed = _with_faults("all_committed", can_fail=True)
    topic = _with_faults("topic", can_fail=True)
    bounds = _with_faults("bounds", can_fail=True)
    answered = _with_faults("answered", can_fail=True)

    def coordinator(self):
        """Between any two requests, the consumer may leave a deposed coordinator."""
        stale, until = self.deposed
        if self._sim.clock.now < until and self._sim.rng.random() < 0.95:
            return stale
        self.deposed = None, 0.0
        return self.group

    def write(self, txn, transaction):
        self._fault_point("before a commit's records")
        super().write(txn, transaction)
        self._sim.transactions.append(txn)
        self._sim.later(TRANSACTION_TIMEOUT, lambda: txn.end(commit=False))

    def send_offsets(self, txn, transaction, membership):
        self._fault_point("between a commit's records and its offsets")
        self._maybe_abort(txn)
        super().send_offsets(txn, transaction, membership)

    def end(self, txn):
        sim = self._sim
        self._fault_point("between a commit's offsets and its end")
        self._maybe_abort(txn)
        if sim.injects("commit in doubt"):
            # The request lands at once, late, or after the transaction has timed out.
            if sim.rng.random() < 0.4:
                self._apply_commit(txn)
            else:
                sim.later(
                    sim.rng.uniform(0, 1.5 * TRANSACTION_TIMEOUT), lambda: self._apply_commit(txn)
                )
            if sim.rng.random() < 0.3:
                raise Crash
            raise CommitFailed("outage", "No reply came")
        self._apply_commit(txn)
        super().end(txn)
        self._fault_point("after a commit")

    def _apply_commit(self, txn):
        if txn.state == "open":
            txn.end(commit=True)
            for (_, _, index), committed in txn.offsets.items():
                self._sim.judge.saw_commit(index, committed)

    def _maybe_abort(self, txn):
        if self._sim.injects("transaction aborted"):
            txn.end(commit=False)
            raise CommitFailed(self._sim.rng.choice(["outage", "refusal"]), "It was aborted")

    def _fault_point(self, when):
        self._sim.fault_point(self._process, when)


class FaultyStore:
    def __init__(self, sim, process):
        self._sim, self._process = sim, process

    def header(self, key):
        return self._read("header", key)

    def load(self, key):
        return self._read("load", key)

    def being_read(self, key):
        return self._read("being_read", key)

    def marked(self, policy, partition):
        return self._read("marked", policy, partition)

    def update(self, key, base, changes):
        return self._write("update", key, base, changes)

    def replace(self, key, base, fields):
        return self._write("replace", key, base, fields)

    def load_in_slices(self, key):
        fields = self.load(key)
        yield from self._maybe_span_polls()
        return fields

    def update_in_slices(self, key, base, changes):
        yield from self._maybe_span_polls()
        return self.update(key, base, changes)

    def replace_in_slices(self, key, base, fields):
        yield from self._maybe_span_polls()
        return self.replace(key, base, fields)

    def _maybe_span_polls(self):
        if self._sim.injects("slow store"):
            for _ in range(self._sim.rng.randint(1, 3)):
                self._sim.clock.now += 1.5 * BUDGET
                yield

    def _read(self, name, *args):
        self._reach(f"before {name}")
        result = getattr(self._sim.store, name)(*args)
        self._reach(f"after {name}")
        return result

    def _write(self, name, key, base, fields):
        sim = self._sim
        self._reach(f"before {name}")
        if sim.injects("save cut off"):
            list(islice(fields, sim.rng.choice([1, 2, None])))
            raise Unavailable("The connection broke.")
        staged = list(fields)
        self._reach(f"between staging and {name}")
        if written := getattr(sim.store, name)(key, base, staged):
            sim.judge.saw_save(key, base, whole=name == "replace")
        if sim.injects("save's reply lost"):
            raise Unavailable("No reply came.")
        self._reach(f"after {name}")
        return written

    def _reach(self, when):
        self._sim.fault_point(self._process, when)
        if self._sim.clock.now < self._sim.store_down_until:
            raise Unavailable("Redis is down.")
