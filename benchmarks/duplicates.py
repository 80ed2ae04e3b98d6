"""What a rare duplicate adds to the cost of the partition step."""

import time

from benchmarks import step
from benchmarks.results import Result
from streamfdr.codec.records import Records
from streamfdr.engine.partition import Partition
from streamfdr.pipeline.pipeline import Pipeline

RECORDS = 400_000  # four windows of ids
CHUNK = 2000


def measure(repeats):
    policy, plain = step.prepared("plain", RECORDS)
    for what, distance in [("the record before", 1), ("one 50,000 records back", 50_001)]:
        values = list(plain.values)
        for row in range(distance + 500, RECORDS, 1000):
            values[row] = values[row - distance]
        repeated = Records(plain.offsets, values, plain.keys, plain.headers, plain.timestamps)
        found = [_ratio(policy, repeated, plain, distance) for _ in range(repeats)]
        name = f"the step with one duplicate in 1,000, of {what}, against none"
        yield Result(name, found, at_most=1.2)


def _ratio(policy, repeated, plain, first):
    """CPU time from record `first` on. The two take turns, so that both meet the same load."""
    sides = [(Pipeline(Partition(policy, 0, 1)), records, []) for records in (repeated, plain)]
    for start in range(0, RECORDS, CHUNK):
        sides.reverse()
        for pipeline, records, seconds in sides:
            part, began = records[start : start + CHUNK], time.process_time()
            pipeline.process(part)
            seconds.append(time.process_time() - began if start >= first else 0.0)
    total = {records is plain: sum(seconds) for _, records, seconds in sides}
    return total[False] / total[True]
