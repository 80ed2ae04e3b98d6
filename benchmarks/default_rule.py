"""What the default rule's generality costs plain tests: the worker under `relay` and `tandem`."""

import numpy as np

import streamfdr
from benchmarks.bundles import MILLION, SIZE, a_million
from benchmarks.results import Result, ratios
from benchmarks.streams import records

RULES = ("relay", "tandem")


def measure(bench, repeats):
    bundles = a_million() * 3
    for what, topic, count in (
        ("single tests", bench.load(records("plain", MILLION)), MILLION),
        (f"bundles of {SIZE:,}", bench.load(bundles), len(bundles)),
    ):
        cpu = {rule: [] for rule in RULES}
        for rule in RULES * repeats:
            with bench.worker(topic, {"procedure": rule}) as worker:
                cpu[rule].append(worker.cost(count)[0])
        speed = ratios(cpu["tandem"], cpu["relay"])
        yield Result(f"`relay` against `tandem`: {what}", speed, at_least=0.9)

    rule, draw, sizes = streamfdr.procedure(), np.random.default_rng(1), []
    for count in (10**4, 10**7):
        rule.test_many(draw.random(count) ** np.where(draw.random(count) < 0.1, 12, 1))
        sizes.append(len(rule.save()))
    what = "`relay`'s saved state after 10⁷ tests, against 10⁴"
    yield Result(what, [sizes[1] / sizes[0]], at_most=1.05)
