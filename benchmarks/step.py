"""The CPU cost of the partition step alone, with saves and gauges, for each kind of stream.

python -m benchmarks.step [--records N] [--chunk N] [STREAM ...]
"""

import argparse
import json
import time
import tracemalloc

import msgspec
import numpy as np

from benchmarks import streams
from benchmarks.streams import FAMILIES, STREAMS, WITHOUT_SKIP
from streamfdr.codec.records import Records
from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import Partition, warm_up
from streamfdr.pipeline.pipeline import Pipeline

SAVE_EVERY = 250_000  # records: about a second's worth in the worker
SKIP_TARGET = 1.3  # the most that `skip` may multiply the cost of a step by


def prepared(name, count, **settings):
    policy = {"input": "in", "output": "out"} | STREAMS[name].policy | settings
    policy = from_mapping({"policies": {"bench": policy}}).policies["bench"]
    values, keys = map(list, zip(*streams.records(name, count), strict=True))
    warm_up(policy)
    return policy, Records(list(range(count)), values, keys, [None] * count, list(range(count)))


def step_cost(policy, records, chunk):
    """CPU microseconds a record: in steps, and in saves and gauges."""
    partition = Partition(policy, 0, 1)
    pipeline = Pipeline(partition)
    stepping = saving = 0.0
    for first in range(0, len(records), SAVE_EVERY):
        end = min(first + SAVE_EVERY, len(records))
        parts = [records[start : min(start + chunk, end)] for start in range(first, end, chunk)]
        began = time.process_time()
        for part in parts:
            pipeline.process(part)
        stepped = time.process_time()
        list(partition.state.changes())
        partition.state.mark_saved()
        partition.gauges(100)
        stepping += stepped - began
        saving += time.process_time() - stepped
    return np.array([stepping, saving]) * 1e6 / len(records)


def json_cost(records):
    """The yardstick: decode each plain test with msgspec, and encode a record of the same size."""
    decode = msgspec.json.Decoder(msgspec.defstruct("In", [("id", str), ("p_value", float)])).decode
    policy, _ = prepared("plain", 1)
    answer = json.loads(Pipeline(Partition(policy, 0, 1)).process(records[:1]).outputs.values[0])
    encode = msgspec.json.Encoder().encode
    began = time.process_time()
    for value in records.values:
        test = decode(value)
        answer["id"], answer["p_value"] = test.id, test.p_value
        encode(answer)
    return (time.process_time() - began) * 1e6 / len(records)


def skip_ratio(name, count, chunk):
    """The step's cost with `skip` over its cost without. They take turns, and the best counts."""
    pair = [prepared(each, count) for each in (name, WITHOUT_SKIP[name])]
    costs = np.min([[step_cost(*each, chunk)[0] for each in pair] for _ in range(5)], axis=0)
    return costs[0] / costs[1]


def bytes_a_family():
    policy, records = prepared("families-by-key", FAMILIES)
    tracemalloc.start()
    pipeline = Pipeline(Partition(policy, 0, 1))
    for start in range(0, FAMILIES, 2000):
        pipeline.step(records[start : start + 2000])
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return size / FAMILIES


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("streams", nargs="*", help=f"of {', '.join(STREAMS)}; default: all")
    parser.add_argument("--records", type=int, default=500_000)
    parser.add_argument("--chunk", type=int, default=2000, help="records a step")
    options = parser.parse_args()
    _, yardstick = prepared("plain", 100_000)
    print(f"{'stream':20}{'step µs':>9}{'save µs':>9}{'÷ JSON alone':>14}  (the best of three)")
    for name in options.streams or STREAMS:
        policy, records = prepared(name, options.records)
        runs = [(step_cost(policy, records, options.chunk), json_cost(yardstick)) for _ in range(3)]
        stepping, saving = min((cost for cost, _ in runs), key=sum)
        ratio = (stepping + saving) / min(alone for _, alone in runs)
        print(f"{name:20}{stepping:9.2f}{saving:9.2f}{ratio:14.1f}", flush=True)
    for name in filter(WITHOUT_SKIP.get, options.streams or STREAMS):
        ratio = skip_ratio(name, options.records, options.chunk)
        target = f"at most {SKIP_TARGET}" + (": MISSED" if ratio > SKIP_TARGET else "")
        print(f"{name} ÷ {WITHOUT_SKIP[name]}: {ratio:.2f} ({target})", flush=True)
    if not options.streams:
        print(f"{bytes_a_family():,.0f} bytes a family, with {FAMILIES:,} and a full window of ids")


if __name__ == "__main__":
    main()
