"""Records per CPU-second of this checkout's worker, against the worker of an earlier commit."""

import argparse
from collections import defaultdict

from benchmarks import bench, results
from benchmarks.streams import STREAMS, records
from tests.release.earlier import source_of

RECORDS = 1_000_000


def measure(servers, earlier, stream, repeats):
    topic = servers.load(records(stream, RECORDS))
    cpu = defaultdict(list)
    for repeat in range(repeats + 1):
        # The order alternates, and the first round only warms up the broker.
        for checkout in (earlier, bench.ROOT)[:: 1 if repeat % 2 else -1]:
            with servers.worker(topic, STREAMS[stream].policy, checkout=checkout) as worker:
                cpu[checkout].append(worker.cost(RECORDS)[0])
    return results.Result(stream, results.ratios(cpu[earlier][1:], cpu[bench.ROOT][1:]))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.earlier", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("streams", nargs="*", default=["plain"], help=", ".join(STREAMS))
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with source_of(options.commit) as earlier, bench.servers() as servers:
        print(results.HEAD)
        for stream in options.streams:
            print(measure(servers, earlier, stream, options.repeats).row(), flush=True)


if __name__ == "__main__":
    main()
