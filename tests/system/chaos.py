"""Faults on real servers while events flow, and then a verdict on the output.

python -m tests.system.chaos
python -m tests.system.chaos --cluster
python -m tests.system.chaos --kills 200 --network-faults 50
"""

import argparse
import itertools
import math
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from confluent_kafka import IsolationLevel

from tests.servers import Kafka, KafkaCluster, Network, Redis
from tests.system.deployment import QUICK, Deployment
from tests.system.flow import Flow
from tests.system.forked import ForkedWorker
from tests.system.freezable import AFTER_OFFSETS, BEFORE_OFFSETS
from tests.system.network_faults import NETWORK_FAULTS
from tests.system.verifier import Verdict, verify

PARTITIONS = set(range(8))
# A deposed broker's old offsets or watermarks cause these until a retry asks another broker.
PASSING_HOLDS = {"no_seal", "log_changed"}


class Chaos:
    """Each fault begins with every partition being decided, and checks that it really happened."""

    def __init__(self, deployment, seed, network=None):
        self.network, self.network_faults, self.failed_starts = network, 0, 0
        self.deployment, self.kafka, self.redis = deployment, deployment.kafka, deployment.redis
        self.policy = deployment.policy(partitions=len(PARTITIONS))
        self.rng = random.Random(seed)
        self.workers = [deployment.start()]
        self.kills = 0
        self.old_dump = None
        self._broker_numbers = itertools.count()

    def wait_stable(self):
        """Wait until every worker is deciding, and readers have got past all earlier writes."""
        policy, goal = self.policy, {}

        def is_stable():
            if self.network and not self._all_started():
                return False
            if not self.workers[-1].deciding():  # the newest, which saves asking the rest
                return False
            shares = [worker.deciding() for worker in self.workers]
            if not all(shares) or sorted(i for share in shares for i in share) != [*PARTITIONS]:
                return False
            with self.kafka.may_fail():  # the broker is coming back
                goal.update(goal or policy.ends(policy.output))
                stable = policy.ends(policy.output, IsolationLevel.READ_COMMITTED)
                return all(stable[index] > goal[index] for index in PARTITIONS)

        what, interval = "every partition to be decided again", 0.3 if self.network else 0.05
        try:
            self.deployment.wait_until(is_stable, what, interval=interval)
        except TimeoutError as error:
            error.add_note(self._where_things_stand(goal))
            raise

    def _where_things_stand(self, goal):
        """Enough to tell a stalled worker from a stalled feeder or a hanging transaction."""
        policy = self.policy
        lines = [
            f"{w.log.name} decides {w.deciding()}, with lag {w.metric('streamfdr_consumer_lag')}"
            for w in self.workers
        ]
        for _ in range(2):
            time.sleep(3)
            with self.kafka.may_fail():
                lines.append(f"input ends at {policy.ends(policy.input)}")
                lines.append(f"output ends at {policy.ends(policy.output)}, and was at {goal}")
                lines.append(f"open transactions: {policy.open_transactions(policy.output)}")
        return "\n".join(lines)

    def _all_started(self):
        """Replace any worker that refused to start because a server was out of reach."""
        for worker in [each for each in self.workers if not each.running]:
            assert worker.wait() == 2, worker.output[-3000:]
            assert not worker.logged("Started."), worker.output[-3000:]
            self.failed_starts += 1
            self.workers.remove(worker)
            self.workers.append(self.deployment.start())
        return all(worker.logged("Started.") for worker in self.workers)

    def kill(self, worker=None):
        worker = worker or self.rng.choice(self.workers)
        assert worker.kill() == -9, worker.output[-3000:]
        self.kills += 1
        self.workers.remove(worker)
        self.workers.append(self.deployment.start())

    def kill_in_commit(self):
        worker = self.rng.choice(self.workers)
        own = worker.deciding()
        point = self.rng.choice([BEFORE_OFFSETS, AFTER_OFFSETS])

        def caught():
            with self.kafka.may_fail():  # a leader is moving
                return self._open(PARTITIONS if self.network else own)

        self.deployment.freeze(worker, point, caught)
        self.kill(worker)

    def kill_in_recovery(self):
        self.kill()
        self.workers[-1].wait_logged("Partition recovered.")
        self.kill(self.workers[-1])

    def scale_to_three(self):
        self.workers += [self.deployment.start(), self.deployment.start()]

    def scale_to_one(self):
        while len(self.workers) > 1:
            assert self.workers.pop(0).stop() == 0

    def freeze_before_offsets(self):
        """Its transaction is still open as it thaws, so only the group can fence it."""
        properties = {"transaction.timeout.ms": 60_000}
        assert any(self._freeze_and_thaw(properties, offsets_sent=False) for _ in range(5))

    def freeze_after_offsets(self):
        """Its successor must wait until the broker has given the transaction up."""
        assert any(self._freeze_and_thaw({}, offsets_sent=True) for _ in range(5))

    def restart_broker(self):
        """Now and then Kafka 4.4 itself fails this, and the run ends in a hold or a stall.

        A lone broker's partitions have no leader as it stops, and a transaction that completes
        just then is acknowledged but never gets its markers.
        """
        self.kafka.restart()

    def restart_broker_with_no_transaction_open(self):
        """The workers still meet the outage in mid-step, and events still flow."""
        policy = self.policy
        for worker in self.workers:
            worker.pause()
        self.deployment.wait_until(
            lambda: (
                not (
                    self._open()
                    or policy.open_transactions(policy.dead_letter)
                    or policy.offsets_in_doubt()
                )
            ),
            "their transactions to end",
        )
        self.kafka.stop()
        for worker in self.workers:
            worker.resume()
        self.kafka.start()

    def kill_a_broker(self):
        self._without_a_broker(Kafka.kill)

    def stop_a_broker(self):
        self._without_a_broker(Kafka.stop)

    def kill_a_broker_and_a_worker(self):
        self._without_a_broker(lambda node: (node.kill(), self.kill()))

    def _without_a_broker(self, end):
        """Each in turn, so both coordinators are hit. Deciding must go on while it is down."""
        self.kafka.wait_whole()
        node = self.kafka.nodes[next(self._broker_numbers) % len(self.kafka.nodes)]
        end(node)
        self.wait_stable()
        node.start()

    def scale_to_five(self):
        self.workers += [self.deployment.start() for _ in range(5 - len(self.workers))]

    def impair_network_and_kill(self, fault, kills):
        """One kill strikes in mid-commit, and the rest during the fault or just after it."""
        if kills:
            self.kill_in_commit()
        seconds = self.rng.uniform(4, 6)  # long enough to depose a broker, or to expel a worker
        times = [self.rng.uniform(0, seconds + 0.5) for _ in range(kills - 1)]
        moments, counted = [(at, self._kill_a_member) for at in times], self.network_faults
        if fault:
            for direction in fault(self):
                self.network.impair(*direction)
            moments.append((seconds, self._heal))
        began = time.monotonic()
        for moment, action in sorted(moments, key=lambda pair: pair[0]):
            time.sleep(max(0, began + moment - time.monotonic()))
            action()
        if fault and self.network_faults == counted:
            self.wait_stable()
            self.impair_network_and_kill(fault, 0)

    def _heal(self):
        """A fault counts only if it held up some traffic."""
        self.network_faults += bool(self.network.heal(reset=self.rng.random() < 0.3))

    def _kill_a_member(self):
        """One that has had a partition, since killing a process as it starts would show nothing."""

        def members():
            self._all_started()
            return [worker for worker in self.workers if worker.logged("Partition recovered.")]

        self.kill(
            self.rng.choice(self.deployment.wait_until(members, "a worker to kill", interval=0.3))
        )

    def coordinator(self):
        def found():
            with self.kafka.may_fail():
                return self.kafka.coordinator(self.policy.group)

        return self.deployment.wait_until(found, "the group's coordinator")

    def dump_redis(self):
        for worker in self.workers:
            worker.wait_saved()
        self.redis.client().save()
        self.old_dump = self.redis.dump.read_bytes()
        self.redis.dump.unlink()

    def stop_and_empty_redis(self):
        """Deciding goes on while it is down. Then nobody has the state."""
        self.redis.stop()
        self.wait_stable()
        assert all(e["replayed"] == e["offset"] for e in self._start_redis_before_workers())

    def restore_old_dump(self):
        self.redis.stop()
        self.redis.dump.write_bytes(self.old_dump)
        assert all(0 < e["replayed"] < e["offset"] for e in self._start_redis_before_workers())
        self.redis.dump.unlink()

    def restore_old_dump_under_workers(self):
        """The workers' next saves find an older state than the one their changes build on."""
        self.redis.stop()
        self.redis.dump.write_bytes(self.old_dump)
        self.redis.start()
        self.redis.dump.unlink()

    def _start_redis_before_workers(self):
        """Returns the log entry of each partition's first recovery."""
        for worker in self.workers:
            worker.kill()
            self.kills += 1
        self.redis.start()
        self.workers = [self.deployment.start() for _ in self.workers]
        self.wait_stable()
        found = [entry for worker in self.workers for entry in worker.logged("Partition recovered")]
        latest_first = sorted(found, key=lambda entry: entry["time"], reverse=True)
        return {entry["partition"]: entry for entry in latest_first}.values()

    def _open(self, partitions=PARTITIONS):
        found = self.policy.open_transactions(self.policy.output)
        return {index: offset for index, offset in found.items() if index in partitions}

    def _freeze_and_thaw(self, properties, offsets_sent):
        """False if the transaction timed out too soon, and so showed nothing."""
        [frozen] = self.workers
        if properties:
            assert frozen.stop() == 0
            self.workers = [frozen := self.deployment.start(properties=properties)]
            self.wait_stable()
        caught = self.deployment.freeze(
            frozen,
            AFTER_OFFSETS if offsets_sent else BEFORE_OFFSETS,
            lambda: self.policy.offsets_in_doubt() == offsets_sent and self._open(),
        )
        seen = len(frozen.logged())
        successor = self.deployment.start()
        successor.wait_until(lambda: successor.deciding() == PARTITIONS, "it had taken over")
        still_open = caught.items() <= self._open().items()
        frozen.resume()
        self.workers.append(successor)
        self.wait_stable()
        refused = any("A transaction failed" in e["message"] for e in frozen.logged()[seen:])
        self.scale_to_one()
        self.wait_stable()
        return refused and still_open != offsets_sent


SHORT = [
    Chaos.kill_in_commit,
    Chaos.dump_redis,
    Chaos.scale_to_three,
    Chaos.kill,
    Chaos.restart_broker_with_no_transaction_open,
    Chaos.scale_to_one,
    Chaos.freeze_before_offsets,
    Chaos.stop_and_empty_redis,
    Chaos.restore_old_dump,
]
_KILLS = [Chaos.kill, Chaos.kill_in_commit, Chaos.kill, Chaos.kill_in_recovery]
FULL = [
    Chaos.restart_broker,
    Chaos.dump_redis,
    Chaos.scale_to_three,
    *_KILLS,
    Chaos.restore_old_dump_under_workers,
    *_KILLS,
    Chaos.stop_and_empty_redis,
    Chaos.scale_to_one,
    Chaos.freeze_before_offsets,
    Chaos.freeze_after_offsets,
    Chaos.restore_old_dump,
    *_KILLS,
    Chaos.kill,
]
ON_A_CLUSTER = [
    Chaos.scale_to_three,
    *3 * [Chaos.kill_a_broker],
    *3 * [Chaos.stop_a_broker],
    *3 * [Chaos.kill_a_broker_and_a_worker],
    Chaos.scale_to_one,
    Chaos.kill_in_commit,
]


def on_a_bad_network(kills, network_faults):
    """Rounds that each have at most one network fault and four kills."""
    count = max(network_faults, math.ceil(kills / 4))
    faults = itertools.islice(itertools.cycle(NETWORK_FAULTS), network_faults)

    def one_round(number, fault):
        def step(chaos):
            chaos.impair_network_and_kill(fault, len(range(number, kills, count)))

        step.__name__ = fault.__name__ if fault else "kills"
        return step

    rounds = itertools.zip_longest(range(count), faults)
    return [Chaos.scale_to_five, *itertools.starmap(one_round, rounds)]


def run(folder, faults, events, rate, seed=1, servers=Kafka, proxied=False):
    """At least so many events, with the faults spread among them. Returns whether all is right.

    With `proxied`, the workers and the brokers reach every server through a `Network`.
    """
    file, began = folder / "events.jsonl", time.monotonic()
    with ExitStack() as running:
        network = running.enter_context(Network()) if proxied else None
        kafka = running.enter_context(servers(network) if network else servers())
        redis = running.enter_context(Redis())
        deployment = Deployment(kafka, redis, folder, properties=QUICK, can_freeze=True)
        running.enter_context(deployment)
        deployment.worker_class = ForkedWorker
        if network:
            # Confirming a recovered offset takes some 15 round trips in one transaction. Through
            # the proxies of a busy machine each can take a third of a second.
            deployment.settings["kafka"]["transaction.timeout.ms"] = 10_000
            deployment.settings["kafka"]["bootstrap.servers"] = kafka.proxied_brokers
            deployment.settings["redis"] = f"redis://127.0.0.1:{network.proxy(redis, redis.port)}"
        chaos = Chaos(deployment, seed, network)
        chaos.workers[0].wait_logged("Started.")
        # On three brokers a transaction is costly, so a long run sends its events in bursts.
        with Flow(chaos.policy, file, rate, seed, pause=0.5 if network else 0.01) as flow:
            for number, fault in enumerate(faults):
                flow.wait_sent(events * number / len(faults))
                chaos.wait_stable()
                print(f"{time.monotonic() - began:5.0f} s {flow.sent:>11,} sent: {fault.__name__}")
                fault(chaos)
            flow.wait_sent(events)
            chaos.wait_stable()
        chaos.policy.wait_decided()
        return _judge(chaos, flow, file)


def _judge(chaos, flow, file):
    deployment, records = chaos.deployment, chaos.kafka.read(chaos.policy.input, 600)
    verdict = verify(chaos.policy, records=records)
    assert {record.value() for record in records} == set(file.read_bytes().splitlines())
    # When a leader is cut off, even an idempotent producer can write a batch twice.
    if resent := len(records) - flow.sent:
        print(f"The feeder wrote {resent:,} events twice, so the replay reads them twice too.")
        file.write_bytes(b"".join(record.value() + b"\n" for record in records))
    flags = ("--partitions", len(PARTITIONS), "--key", "id")
    equal = chaos.policy.answers() == chaos.policy.replay(file, *flags, status=1)
    holds = Counter(e["reason"] for w in deployment.workers for e in w.logged("Partition held"))
    print(f"{flow.sent:,} events ({flow.duplicates:,} duplicates), {chaos.kills} kill -9s")
    if chaos.network:
        stale = sum(w.output.count("has missed a transaction") for w in deployment.workers)
        print(
            f"{chaos.network_faults} network faults, {chaos.failed_starts} refused starts, "
            f"{stale} commits stopped for a deposed coordinator"
        )
    print(f"{verdict}; equal to replay: {equal}; holds: {dict(holds)}")
    print(*deployment.tracebacks(), sep="\n", end="")
    extra = verdict.right - (flow.sent - flow.duplicates)  # a resent bad event gets another letter
    perfect = verdict == Verdict(right=verdict.right) and 0 <= extra <= resent
    wrong_holds = holds.keys() - (PASSING_HOLDS if chaos.network else set())
    return perfect and equal and not wrong_holds and not deployment.tracebacks()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, help="at least so many; 1,000,000 without --kills")
    parser.add_argument("--rate", type=int, help="events a second; 4,000, or 200 with --kills")
    parser.add_argument("--cluster", action="store_true", help="end each of three brokers in turn")
    parser.add_argument("--kills", type=int, default=0, help="of workers, on three brokers")
    parser.add_argument("--network-faults", type=int, default=0, help="cuts and delays, likewise")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="an empty folder, for the workers' logs")
    options = parser.parse_args()

    if proxied := bool(options.kills or options.network_faults):
        faults = on_a_bad_network(options.kills, options.network_faults)
        servers, events, rate = KafkaCluster, 0, 200
    else:
        faults, servers = (ON_A_CLUSTER, KafkaCluster) if options.cluster else (FULL, Kafka)
        events, rate = 1_000_000, 4_000
    events, rate = options.events or events, options.rate or rate
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        sys.exit(not run(folder, faults, events, rate, options.seed, servers, proxied))


if __name__ == "__main__":
    main()
