"""A rolling upgrade from an earlier commit to this checkout, on real servers and under load.

Three workers are replaced one at a time, by the changelog's steps. Every policy's output must equal
`replay`'s. An earlier worker may hold a partition that a present one has had, until it is replaced.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from tests.release.earlier import LAST_RELEASE, source_of
from tests.servers import Kafka, Redis
from tests.system.deployment import QUICK, STREAMFDR, Deployment, streamfdr
from tests.system.flow import Flow
from tests.system.streams import p_value
from tests.system.verifier import Verdict, verify

WORKERS = 3
OPEN = 200  # tests, all through the run
# Long enough for a busy machine, and short enough to wait for after the one `kill -9`.
PROPERTIES = QUICK | {"session.timeout.ms": 10_000, "transaction.timeout.ms": 10_000}


class Overlapping(Flow):
    def _events(self):
        running = []
        for number in itertools.count():
            running.append(f"e{number}")
            yield {"type": "start", "id": running[-1]}
            if len(running) > OPEN:
                ended = running.pop(self._rng.randrange(OPEN))
                yield {"type": "result", "id": ended, "p_value": p_value(self._rng, 0.3)}


class Batched(Flow):
    def _events(self):
        for number in itertools.count():
            batch, place = divmod(number, OPEN)
            yield {"id": f"b{number}", "batch": batch, "p_value": p_value(self._rng, 0.3)}
            if place == OPEN // 2 and batch:
                yield {"type": "close_batch", "id": "close", "batch": batch - 1}


# By name: a policy's settings, its input, and its share of the rate.
POLICIES = {
    "plain": ({"procedure": "saffron", "partitions": 6}, Flow, 0.6),
    "overlapping": ({"procedure": "saffron-async", "partitions": 3}, Overlapping, 0.3),
    "batched": ({"procedure": "batch-bh", "partitions": 1}, Batched, 0.1),
}


class Upgrade:
    def __init__(self, deployment, source):
        self.deployment = deployment
        self.policies = {name: deployment.policy(name, **x[0]) for name, x in POLICIES.items()}
        python = ["env", f"PYTHONPATH={source}", sys.executable, "-P"]
        loaded = subprocess.check_output(
            [*python, "-c", "import streamfdr as s; print(s.__file__)"]
        )
        assert loaded.decode().startswith(source), "the earlier commit's code is not what runs"
        self.programs = {"earlier": [*python, "-m", "streamfdr"], "present": STREAMFDR}
        self.running = []
        self.decided = Counter()  # tests, by which program decided them

    def start(self, which):
        worker = self.deployment.start(program=self.programs[which])
        self.running.append((which, worker))
        worker.wait_logged("Started.")
        return worker

    def stop_oldest(self, kill=False):
        which, worker = self.running.pop(0)
        self.decided[which] += int(worker.total("streamfdr_tests_total"))
        worker.kill() if kill else worker.stop()

    def wait_deciding(self):
        """Until every worker has partitions, and each is decided or held by an earlier worker."""
        wanted = {(x.name, index) for x in self.policies.values() for index in x.ends(x.input)}

        def settled():
            shares = [
                {
                    (name, index)
                    for name in self.policies
                    for index, n in worker.metric("streamfdr_tests_total", policy=name).items()
                    if n
                }
                | {
                    (name, index)
                    for name in self.policies
                    for index in worker.held(policy=name, reason="newer_format")
                    if which == "earlier"
                }
                for which, worker in self.running
            ]
            return all(shares) and set().union(*shares) == wanted

        self.deployment.wait_until(settled, "every partition to be decided", 300, 0.5)

    def roll(self):
        """These policies need no edit, so the only step is to run the new `check` first."""
        streamfdr("check", "-c", self.deployment.write_config())
        for number in range(WORKERS):
            self.start("present")
            self.stop_oldest(kill=number == 1)
            self.wait_deciding()
            print(f"Running: {', '.join(which for which, _ in self.running)}", flush=True)

    def equals_replay(self, name, file):
        policy = self.policies[name]
        flags = "--partitions", len(policy.ends(policy.input)), "--key", "id"
        answers = policy.answers()
        equal = answers == policy.replay(file, *flags, status=int(name == "plain"))
        print(f"{name}: {len(answers):,} answers; equal to replay: {equal}")
        return equal and bool(answers)


def run(folder, commit, rate):
    with ExitStack() as stack:
        source = stack.enter_context(source_of(commit))
        kafka, redis = stack.enter_context(Kafka()), stack.enter_context(Redis())
        deployment = stack.enter_context(Deployment(kafka, redis, folder, properties=PROPERTIES))
        upgrade = Upgrade(deployment, source)
        files = {name: folder / f"{name}.jsonl" for name in POLICIES}
        for _ in range(WORKERS):
            upgrade.start("earlier")
        with ExitStack() as load:
            flows = {
                name: load.enter_context(
                    flow(upgrade.policies[name], files[name], rate * share, pause=0.1)
                )
                for name, (_, flow, share) in POLICIES.items()
            }
            upgrade.wait_deciding()
            upgrade.roll()
        _close_last_batches(upgrade.policies["batched"], files["batched"])
        for policy in upgrade.policies.values():
            policy.wait_decided()
        while upgrade.running:
            upgrade.stop_oldest()

        equal = [upgrade.equals_replay(name, file) for name, file in files.items()]
        verdict, plain = verify(upgrade.policies["plain"]), flows["plain"]
        holds = Counter(
            ("earlier" if number < WORKERS else "present", x["reason"])
            for number, worker in enumerate(deployment.workers)
            for x in worker.logged(("Partition held", "Policy held"))
        )
        print(
            f"{sum(flow.sent for flow in flows.values()):,} events; {verdict}; holds: {dict(holds)}"
        )
        print(f"Tests that the last owners of partitions decided: {dict(upgrade.decided)}")
        perfect = verdict == Verdict(right=plain.sent - plain.duplicates)
        unexpected = holds.keys() - {("earlier", "newer_format")}
        print(*deployment.tracebacks(), sep="\n", end="")
        return all(equal) and perfect and not unexpected and not deployment.tracebacks()


def _close_last_batches(policy, file):
    """As `replay` does at the end of a file."""
    events = list(map(json.loads, file.read_text().splitlines()))
    closed = {event["batch"] for event in events if "type" in event}
    left = sorted({event["batch"] for event in events} - closed)
    lines = [json.dumps({"type": "close_batch", "id": "close", "batch": x}) for x in left]
    policy.kafka.produce(policy.input, [line.encode() for line in lines], partition=0)
    with file.open("a") as appended:
        print(*lines, sep="\n", file=appended)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.system.upgrade", description=__doc__)
    parser.add_argument("commit", nargs="?", default=LAST_RELEASE)
    parser.add_argument("--rate", type=int, default=2000, help="events a second")
    parser.add_argument("--keep", type=Path, help="an empty folder, for the workers' logs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        passed = run(folder, options.commit, options.rate)
    print("Passed." if passed else "FAILED.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
