"""Records per CPU-second of this checkout's worker, against the worker of an earlier commit."""

import argparse
from collections import defaultdict

from benchmarks import bench, results
from benchmarks.streams import STREAMS, records
from tests.release.earlier import source_of

RECORDS = 1_000_000


def measure(servers, earlier, stream, repeats, procedure):
    topic = servers.load(records(stream, RECORDS))
    cpu, policy = defaultdict(list), STREAMS[stream].policy
    policies = {earlier: {"procedure": procedure} | policy, bench.ROOT: policy}
    for repeat in range(repeats + 1):
        # The order alternates, and the first round only warms up the broker.
        for checkout in (earlier, bench.ROOT)[:: 1 if repeat % 2 else -1]:
            with servers.worker(topic, policies[checkout], checkout=checkout) as worker:
                cpu[checkout].append(worker.cost(RECORDS)[0])
    return results.Result(stream, results.ratios(cpu[earlier][1:], cpu[bench.ROOT][1:]))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.earlier", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("streams", nargs="*", default=["plain"], help=", ".join(STREAMS))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--procedure", default="saffron", help="the earlier worker's, if the stream names none"
    )
    options = parser.parse_args()
    with source_of(options.commit) as earlier, bench.servers() as servers:
        print(results.HEAD)
        for stream in options.streams:
            result = measure(servers, earlier, stream, options.repeats, options.procedure)
            print(result.row(), flush=True)


if __name__ == "__main__":
    main()
