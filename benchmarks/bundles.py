"""Tests in bundles of 1,000, on a real broker: their cost, and the worker's memory over a long run.

python -m benchmarks.bundles [--millions 500]

That runs the long run, and exits with 1 if memory grows. `scripts/benchmark bundles` has the cost.
"""

import argparse
import json
import statistics
import sys
from itertools import islice

from benchmarks import bench as servers
from benchmarks import results
from benchmarks.results import Result, ratios
from benchmarks.streams import records
from tests.release.earlier import LAST_RELEASE, source_of

MILLION = 1_000_000
SIZE = 1000
BARE_RECORDS = 1_500_000
ROUND = 5  # millions of tests between two measurements


def a_million():
    """The plain stream in bundles. It can be repeated, as its ids leave the window meanwhile."""
    tests, bundles = records("plain", MILLION), []
    while part := list(islice(tests, SIZE)):
        events = [json.loads(value) for value, _ in part]
        columns = {name: [event[name] for event in events] for name in events[0]}
        bundles.append((json.dumps({"type": "tests"} | columns).encode(), part[0][1]))
    return bundles


def measure(bench, repeats):
    bundles = a_million() * ROUND
    plain, bundled = bench.load(records("plain", BARE_RECORDS)), bench.load(bundles)
    with bench.bare(plain) as warming:  # warms up the broker's JIT
        warming.reach(BARE_RECORDS)
    bare, ours, earlier, filtered, rates = [], [], [], [], []
    for _ in range(repeats):
        with bench.bare(plain) as loop:
            bare.append(loop.cost(BARE_RECORDS)[0])
        with bench.worker(bundled, {}) as worker:
            cpu, wall = worker.cost(len(bundles))
            _require_all_answered(bench, worker, len(bundles))
        with (
            source_of(LAST_RELEASE) as checkout,
            bench.worker(bundled, {"procedure": "saffron"}, checkout=checkout) as worker,
        ):
            earlier.append(worker.cost(len(bundles))[0] / SIZE)
        with bench.worker(bundled, {"emit": "discoveries"}) as worker:
            filtered.append(worker.cost(len(bundles))[0] / SIZE)
        ours.append(cpu / SIZE)
        rates.append(SIZE / wall)
    what = f"tests in bundles of {SIZE:,}, against the bare loop's records"
    yield Result(what, ratios(bare, ours), at_least=4)
    yield Result("the same with `emit: discoveries`", ratios(bare, filtered))
    yield Result(f"bundles, against {LAST_RELEASE}'s", ratios(earlier, ours), at_least=1.6)
    yield Result("CPU per bundled test", [1e6 * seconds for seconds in ours], "µs")
    yield Result("CPU per record: the bare loop", [1e6 * seconds for seconds in bare], "µs")
    yield Result("one worker on one partition, in wall time", rates, "tests/s")


def _require_all_answered(bench, worker, count):
    """A dead letter or a duplicate would be cheaper than a decision."""
    answers, letters = (bench.admin.bounds(x, 0).high for x in (worker.sink, f"{worker.sink}.dead"))
    if answers < count or letters:
        raise RuntimeError(f"{count} bundles gave {answers} answers and {letters} dead letters.")


def soak(bench, millions):
    bundles, topic = a_million() * ROUND, bench.kafka.create_topic()
    redis, memory, stored = bench.redis.client(), [], []
    with bench.worker(topic, {}) as worker:
        for done in range(ROUND, millions + 1, ROUND):
            end = done * MILLION // SIZE
            bench.load(bundles, topic)
            worker.reach(end)
            _require_all_answered(bench, worker, end)
            memory.append(worker.memory())
            stored.append(redis.info("memory")["used_memory"])
            for name in (topic, worker.sink):  # the input's last round may not be saved yet
                bench.kafka.delete_records(name, before=end - len(bundles) * (name == topic))
            print(f"{done} million: {memory[-1] / 1e6:.0f} MB", file=sys.stderr, flush=True)
    tenth = max(1, len(memory) // 10)
    for what, sizes in (("the worker's memory", memory), ("Redis's memory", stored)):
        first, last = statistics.median(sizes[:tenth]), statistics.median(sizes[-tenth:])
        span = f"in the last tenth of {done} million tests, against the first"
        yield Result(f"{what} {span}", [last / first], at_most=1.1)
        yield Result(f"{what} after each {ROUND} million", [size / 1e6 for size in sizes], "MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=int, default=500, help="of tests")
    millions = max(ROUND, parser.parse_args().millions)
    with servers.servers() as bench:
        found = list(soak(bench, millions))
    print(results.HEAD, *(result.row() for result in found), sep="\n")
    return int(any(result.missed for result in found))


if __name__ == "__main__":
    sys.exit(main())
