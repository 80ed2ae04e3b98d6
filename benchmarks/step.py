"""The CPU cost of the partition step alone, with saves and gauges, for each kind of stream.

python benchmarks/step.py [--records N] [--chunk N] [STREAM ...]
"""

import argparse
import json
import time
import tracemalloc

import msgspec
import numpy as np

from streamfdr.config.settings import FamilyField, Fields, Policy, Rules
from streamfdr.engine.partition import Partition, warm_up
from streamfdr.engine.records import Records

FAMILIES = 100_000
SAVE_EVERY = 250_000  # records: about a second's worth in the worker


def plain(n, p):
    return {"id": f"test-{n}", "p_value": p}


def overlapping(n, p):
    """A thousand tests are open."""
    if n % 2 == 0:
        return {"id": f"test-{n}", "type": "start"}
    if n < 2000:
        return plain(n, p)
    return {"id": f"test-{n - 2001}", "type": "result", "p_value": p}


def batched(n, p):
    if n % 101 == 100:
        return {"type": "close_batch", "batch": f"b{n // 101}"}
    return plain(n, p) | {"batch": f"b{n // 101}"}


def featured(n, p):
    return plain(n, p) | {"features": [round(n * k * 0.618 % 1, 4) for k in range(1, 11)]}


STREAMS = {
    "plain": (plain, {}),
    "malformed-1%": (lambda n, p: plain(n, p if n % 100 else "oops"), {}),
    "repeats-1%": (lambda n, p: plain(n - (n % 100 == 99), 0.5 if n % 100 > 97 else p), {}),
    "families-by-key": (plain, {"family": "key"}),
    "families-by-field": (
        lambda n, p: plain(n, p) | {"team": f"team-{n * 7919 % FAMILIES}"},
        {"family": FamilyField("team")},
    ),
    "families-forgotten": (plain, {"family": "key", "forget_after": 10**9}),
    "nested": (
        lambda n, p: {"experiment": n, "metric": "clicks", "stats": {"pval": p}},
        {"fields": Fields(p_value="stats.pval", id=("experiment", "metric"))},
    ),
    "wide": (lambda n, p: plain(n, p) | {"meta": {"note": "x" * 200, "tags": ["a", "b"]}}, {}),
    "strings": (lambda n, p: plain(n, str(p)), {}),
    "async": (overlapping, {"procedure": "addis-async", "expire_after": 10**9}),
    "minibatch": (batched, {"procedure": "saffron-minibatch"}),
    "batch": (batched, {"procedure": "batch-bh", "max_wait": 10**9}),
    "contextual": (featured, {"procedure": "contextual"}),
}


def prepared(name, count):
    event, rules = STREAMS[name]
    rules = Rules(**{"procedure": "saffron"} | rules)
    policy = Policy(name="bench", input="in", output="out", dead_letter="dead", rules=rules)
    rng = np.random.default_rng(1)
    ps = rng.random(count) ** np.where(rng.random(count) < 0.1, 12, 1)
    values = [json.dumps(event(n, p)).encode() for n, p in enumerate(ps.tolist())]
    keys = [b"team-%d" % (n * 7919 % FAMILIES) for n in range(count)]
    warm_up(policy)
    return policy, Records(list(range(count)), values, keys, [None] * count, list(range(count)))


def step_cost(policy, records, chunk):
    """CPU microseconds a record: in steps, and in saves and gauges."""
    partition = Partition(policy, 0, 1)
    stepping = saving = 0.0
    for first in range(0, len(records), SAVE_EVERY):
        end = min(first + SAVE_EVERY, len(records))
        parts = [records[start : min(start + chunk, end)] for start in range(first, end, chunk)]
        began = time.process_time()
        for part in parts:
            partition.step(part)
        stepped = time.process_time()
        list(partition.changes())
        partition.gauges(100)
        stepping += stepped - began
        saving += time.process_time() - stepped
    return np.array([stepping, saving]) * 1e6 / len(records)


def json_cost(records):
    """The yardstick: decode each plain test with msgspec, and encode a record of the same size."""
    decode = msgspec.json.Decoder(msgspec.defstruct("In", [("id", str), ("p_value", float)])).decode
    policy, _ = prepared("plain", 1)
    answer = json.loads(Partition(policy, 0, 1).step(records[:1]).answers.values[0])
    encode = msgspec.json.Encoder().encode
    began = time.process_time()
    for value in records.values:
        test = decode(value)
        answer["id"], answer["p_value"] = test.id, test.p_value
        encode(answer)
    return (time.process_time() - began) * 1e6 / len(records)


def bytes_a_family():
    policy, records = prepared("families-by-key", FAMILIES)
    tracemalloc.start()
    partition = Partition(policy, 0, 1)
    for start in range(0, FAMILIES, 2000):
        partition.step(records[start : start + 2000])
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
    if not options.streams:
        print(f"{bytes_a_family():,.0f} bytes a family, with {FAMILIES:,} and a full window of ids")


if __name__ == "__main__":
    main()
