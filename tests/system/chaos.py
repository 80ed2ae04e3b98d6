"""Faults on real servers while events flow, and then a verdict on the output.

python -m tests.system.chaos
python -m tests.system.chaos --cluster
"""

import argparse
import itertools
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from confluent_kafka import IsolationLevel, KafkaException

from tests.servers import Kafka, KafkaCluster, Redis
from tests.system.deployment import QUICK, Deployment
from tests.system.flow import Flow
from tests.system.freezable import AFTER_OFFSETS, BEFORE_OFFSETS
from tests.system.verifier import Verdict, verify

PARTITIONS = set(range(8))


class Chaos:
    """Each fault begins with every partition being decided, and checks that it really happened."""

    def __init__(self, deployment, seed):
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
            shares = [worker.deciding() for worker in self.workers]
            if not all(shares) or sorted(i for share in shares for i in share) != [*PARTITIONS]:
                return False
            try:
                goal.update(goal or policy.ends(policy.output))
                stable = policy.ends(policy.output, IsolationLevel.READ_COMMITTED)
            except KafkaException:  # the broker is coming back
                return False
            return all(stable[index] > goal[index] for index in PARTITIONS)

        self.deployment.wait_until(is_stable, "every partition to be decided again")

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
        self.deployment.freeze(worker, point, lambda: self._open(own))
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


def run(folder, faults, events, rate, seed=1, servers=Kafka):
    """At least so many events, with the faults spread among them. Returns whether all is right."""
    file, began = folder / "events.jsonl", time.monotonic()
    with (
        servers() as kafka,
        Redis() as redis,
        Deployment(kafka, redis, folder, properties=QUICK, can_freeze=True) as deployment,
    ):
        chaos = Chaos(deployment, seed)
        chaos.workers[0].wait_logged("Started.")
        with Flow(chaos.policy, file, rate, seed) as flow:
            for number, fault in enumerate(faults):
                flow.wait_sent(events * number / len(faults))
                chaos.wait_stable()
                print(f"{time.monotonic() - began:5.0f} s {flow.sent:>11,} sent: {fault.__name__}")
                fault(chaos)
            flow.wait_sent(events)
            chaos.wait_stable()
        chaos.policy.wait_decided()

        verdict = verify(chaos.policy)
        flags = ("--partitions", len(PARTITIONS), "--key", "id")
        equal = chaos.policy.answers() == chaos.policy.replay(file, *flags, status=1)
        holds = Counter(e["reason"] for w in deployment.workers for e in w.logged("Partition held"))
        print(f"{flow.sent:,} events ({flow.duplicates:,} duplicates), {chaos.kills} kill -9s")
        print(f"{verdict}; equal to replay: {equal}; holds: {dict(holds)}")
        print(*deployment.tracebacks(), sep="\n", end="")
        perfect = verdict == Verdict(right=flow.sent - flow.duplicates)
        return perfect and equal and not holds and not deployment.tracebacks()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000, help="at least so many")
    parser.add_argument("--rate", type=int, default=4_000, help="events a second")
    parser.add_argument("--cluster", action="store_true", help="end each of three brokers in turn")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="an empty folder, for the workers' logs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        faults, servers = (ON_A_CLUSTER, KafkaCluster) if options.cluster else (FULL, Kafka)
        sys.exit(not run(folder, faults, options.events, options.rate, options.seed, servers))
