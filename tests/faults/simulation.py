"""One schedule of faults. Its seed decides the policies, the input, and all that goes wrong."""

import copy
import heapq
import random
from collections import Counter
from itertools import count
from unittest.mock import patch

from streamfdr.adapters.embedded.broker import Broker, PartitionLog
from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.procedures.accounts import mixed
from streamfdr.worker import loop
from streamfdr.worker.assigned_partition import LONGEST_HOLD_RETRY, Phase
from tests.faults import faults
from tests.faults.judge import Judge, Violation, require
from tests.faults.process import Crash, Process
from tests.faults.traffic import MOST_PARTITIONS, Producer, random_policy
from tests.worker.rig import Clock


class Simulation:
    """Workers, an embedded broker and store, and the faults that one seed chooses."""

    def __init__(self, seed, trace=None):
        """`trace` is given a line for each thing that happens."""
        self.rng = rng = random.Random(seed)
        self.injected, self.outcome = Counter(), Counter()
        self.clock, self.broker, self.store = Clock(), Broker(), EmbeddedStore()
        self.judge = Judge(self)
        self.policies, self.processes, self.transactions, self.dumps = {}, [], [], []
        self.store_down_until = 0.0
        self._trace = trace
        self._timers, self._producers = [], []
        self._names, self._serials = count(1), count()
        self._steps_left = rng.choice([40, 60, 110])

        # Each schedule has only some kinds of fault, so that none always hides another.
        self._rate = rng.choice([0.01, 0.02, 0.05])
        kinds = faults.WORKER_FAULTS | faults.CLUSTER_FAULTS
        self._weights = {f: weight for f, (share, weight) in kinds.items() if rng.random() < share}
        self._chances = {k: p for k, p in faults.CALL_FAULTS.items() if rng.random() < 0.5}

        self.broker.create_topic("input", 0)
        self.broker.create_topic("output", MOST_PARTITIONS)
        self.broker.create_topic("dead", MOST_PARTITIONS)
        self.inputs, self.group = self.broker.topics["input"], self.broker.groups["group"]
        for _ in range(rng.randint(1, 3)):
            self.add_partition()
        self.deploy(random_policy(rng))

    def run(self):
        while self._steps_left > 0:
            if not any(process.policy is self.policy for process in self.processes):
                self.start()
            self.step()
        self._stop_faults()
        self._run_until_stable()
        self._verdict()
        return self

    def step(self):
        """Time passes, input comes, and a worker that is not frozen polls once."""
        rng = self.rng
        self._steps_left -= 1
        self._wait(rng.choice([0.02, 0.1, 0.3, 0.6]))
        if rng.random() < 0.4:
            rng.choice(self._producers).send(self.policy.rules)
        if rng.random() < 0.1:
            states = {key: dict(fields) for key, fields in self.store.states.items()}
            self.dumps.append((states, set(self.store.marks), copy.deepcopy(self.judge.damaged)))
        if idle := self.idle_processes():
            process = rng.choice(idle)
            self._call(process, process.worker.poll_once)

    # For the ports.

    def fault_point(self, process, when):
        # The commit's few moments are where most can go wrong.
        rate = self._rate * (3 if "commit's" in when else 1)
        if self.rng.random() >= rate or self._steps_left <= 0 or not self._weights:
            return
        [fault] = self.rng.choices(list(self._weights), self._weights.values())
        kind = fault.__name__.replace("_", " ")
        if fault in faults.WORKER_FAULTS:
            self._count(kind, f": {process.name}, {when}")
            fault(self, process)
        elif fault(self):
            self._count(kind, f", with {process.name} {when}")

    def injects(self, kind):
        injected = self._steps_left > 0 and self.rng.random() < self._chances.get(kind, 0)
        if injected:
            self._count(kind)
        return injected

    # For the faults.

    def deploy(self, policy):
        self.policy = self.policies[policy.epoch] = policy
        self.note(policy)

    def add_partition(self):
        self.inputs.append(log := PartitionLog())
        self._producers.append(Producer(self.rng, log, self.clock))
        return log

    def start(self, policy=None):
        policy = policy or self.policy
        process = Process(self, policy, f"worker {next(self._names)} (epoch {policy.epoch})")
        self.processes.append(process)
        self.note(f"{process.name} starts")
        return process

    def stop(self, process):
        if process not in self.idle_processes():
            return False
        self.note(f"{process.name} stops")
        self._call(process, process.worker.close)
        if process in self.processes:
            self.processes.remove(process)
        return True

    def idle_processes(self):
        return [process for process in self.processes if not process.running]

    def later(self, seconds, action):
        heapq.heappush(self._timers, (self.clock.now + seconds, next(self._serials), action))

    def note(self, what):
        if self._trace:
            self._trace(f"{self.clock.now:7.2f}  {what}")

    def _count(self, kind, details=""):
        self.injected[kind] += 1
        self.note(kind + details)

    def _call(self, process, method):
        process.running = True
        try:
            method()
        except Crash:
            self.processes.remove(process)
            self.later(self.rng.uniform(0, 2), lambda: self.group.leave(process.transport.member))
        process.running = False

    def _wait(self, seconds):
        self.clock.now += seconds
        while self._timers and self._timers[0][0] <= self.clock.now:
            heapq.heappop(self._timers)[2]()

    # The end.

    def _stop_faults(self):
        """Stop the workers of old epochs. The others go on with whatever state they have."""
        self.note("the faults stop")
        for producer in self._producers:
            producer.end_transaction()
        for process in [each for each in self.processes if each.policy is not self.policy]:
            self.stop(process)
        self._wait(LONGEST_HOLD_RETRY)
        if not self.processes:
            self.start()
        for process in self.processes:
            process.transport.max_fetch = max(process.transport.max_fetch, 50)

    def _run_until_stable(self):
        """Until the input has been read, and then for long enough to retry every hold and save."""
        stable_rounds = 0
        for _ in range(60):
            before = self._progress()
            self._round()
            moving = self._progress() != before or any(
                assigned.phase in (Phase.RECOMPUTING, Phase.VERIFYING)
                for assigned in self._assignment().values()
            )
            stable_rounds = 0 if moving else stable_rounds + 1
            if stable_rounds == 3:
                return
        raise Violation("the workers never became stable")

    def _progress(self):
        live = {
            index for index, assigned in self._assignment().items() if assigned.phase is Phase.LIVE
        }
        ends = [log.bounds().high for log in self.inputs]  # ticks move them
        return dict(self.judge.committed), self.group.generation, live, ends

    def _round(self):
        self._wait(6.0)
        for process in self.processes:
            process.worker.poll_once()

    def _assignment(self):
        return {
            i: assigned for each in self.processes for i, assigned in each.worker.assignment.items()
        }

    def _verdict(self):
        judge, assignment, live = self.judge, self._assignment(), []
        for index in range(len(self.inputs)):
            answers, letters = judge.check_output(index)
            self.outcome.update({"answers": answers, "dead letters": letters})
            written = self.broker.topics["output"][index].read(0)[0].records.values
            self.outcome["answers to bundles"] += sum(b'"decisions"' in x for x in written)
            by_relay = [x for x in written if b'"procedure":"relay"' in x]
            self.outcome["answers by relay"] += len(by_relay)
            for word in (
                "batch",
                "decisions",
                "lag",
                "cancelled",
                "expired",
                "update",
                "retracted",
            ):
                found = sum(b'"%s"' % word.encode() in x for x in by_relay)
                self.outcome[f"answers by relay with `{word}`"] += found
        judge.check_shares()
        for index in range(len(self.inputs)):
            if reason := assignment[index].stats.held:
                require(judge.justifies(index, reason), f"partition {index} is held: {reason}")
                self.outcome[f"partitions held: {reason}"] += 1
            else:
                require(judge.is_finished(index), f"partition {index} is stuck, and is not held")
                judge.check_saved(index, "at the end")
                self.outcome["partitions finished"] += 1
                live.append(index)

        faults.redis_emptied(self)
        self._round()
        for index in live:
            judge.check_saved(index, "again once it is idle and Redis has lost it")


def simulate(seed, trace=None):
    try:
        # With little room, a poll is committed in parts, as one that is full of bundles is.
        with (
            patch.object(loop, "TRANSACTION_LOAD", [loop.TRANSACTION_LOAD, 20, 4][seed % 3]),
            patch.object(mixed, "MOST_BATCHES", [mixed.MOST_BATCHES, 1][seed % 2]),
        ):
            return Simulation(seed, trace).run()
    except Exception as error:
        error.add_note(f"Seed {seed}. To see it again: python -m tests.faults --seed {seed}")
        raise
