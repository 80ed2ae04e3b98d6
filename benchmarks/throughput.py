"""Records per CPU-second on a real broker: the worker in each mode, and the alternatives."""

import statistics
from collections import defaultdict
from contextlib import contextmanager
from functools import partial

from benchmarks.results import Result, ratios
from benchmarks.streams import FAMILIES, STREAMS, records
from tests.release.earlier import LAST_RELEASE, source_of

PAIRS = 3
RECORDS = 1_500_000
SLOW_RECORDS = 300_000  # for contenders that would take minutes
OTHERS = {
    "families-by-key": (f"{FAMILIES:,} interleaved families, against one", 0.5),
    "async": ("`addis-async` with 1,000 tests open, against plain tests", 0.4),
    "looks": ("looks at arms, against plain tests", 0.2),
    "batch": ("`batch-bh` in batches of 100, against plain tests", 0.4),
    "contextual": ("`contextual` with ten features, against plain tests", 0.4),
    "malformed-1%": ("1% of records malformed, against none", 0.8),
}


@contextmanager
def _last_release(bench, topic):
    with (
        source_of(LAST_RELEASE) as checkout,
        bench.worker(topic, {"procedure": "saffron"}, checkout=checkout) as worker,
    ):
        yield worker


def measure(bench, repeats):
    topics = {name: bench.load(records(name, RECORDS)) for name in ["plain", *OTHERS]}
    plain = topics["plain"]
    contenders = {
        "bare": (lambda: bench.bare(plain), RECORDS),
        "earlier": (partial(_last_release, bench, plain), RECORDS),
        **{
            name: (lambda name=name: bench.worker(topics[name], STREAMS[name].policy), RECORDS)
            for name in topics
        },
        "quix": (lambda: bench.quix(plain), SLOW_RECORDS),
        "round trip": (lambda: bench.bare(plain, round_trip=True), SLOW_RECORDS),
    }
    with bench.bare(plain) as warming:  # warms up the broker's JIT
        warming.reach(RECORDS)

    # The first ratio is the closest to its target, so its two sides are repeated more often.
    order = ["bare", "earlier", "plain"] * (PAIRS - 1) + list(contenders)
    cpu, wall = defaultdict(list), defaultdict(list)
    for name in order * repeats:
        start, end = contenders[name]
        with start() as contender:
            seconds = contender.cost(end)
        cpu[name].append(seconds[0])
        wall[name].append(seconds[1])

    against_bare = ratios(cpu["bare"], cpu["plain"])
    yield Result("the worker, against the bare loop", against_bare, at_least=0.75)
    against_earlier = ratios(cpu["earlier"], cpu["plain"])
    yield Result(f"against {LAST_RELEASE}'s under `saffron`", against_earlier, at_least=1)
    ours = [
        statistics.median(cpu["plain"][i : i + PAIRS]) for i in range(0, len(against_bare), PAIRS)
    ]
    yield Result("against Quix Streams", ratios(cpu["quix"], ours), at_least=5)
    yield Result(
        "against a Redis round trip per record", ratios(cpu["round trip"], ours), at_least=20
    )
    for name, (what, target) in OTHERS.items():
        yield Result(what, ratios(ours, cpu[name]), at_least=target)
    for name, what in [
        ("plain", "the worker"),
        ("bare", "the bare loop"),
        ("quix", "Quix Streams"),
        ("round trip", "the Redis round trip"),
    ]:
        yield Result(f"CPU per record: {what}", [1e6 * s for s in cpu[name]], "µs")
    rates = [1 / seconds for seconds in wall["plain"]]
    yield Result("one worker on one partition, in wall time", rates, "records/s")
