"""One feature through one interface, against its baseline, on a small and a large input."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.results import Result, ratios

SMALL = 1000


class Case(NamedTuple):
    """`ours` and `baseline` take an input's size, and return CPU seconds."""

    what: str
    ours: Callable
    against: str
    baseline: Callable
    large: int
    at_most: float | None = None  # times the baseline's cost, on the large input


def measure(cases, repeats):
    """Set BENCHMARK_ONLY to measure only the cases whose names have that text."""
    for what, ours, against, baseline, large, at_most in cases:
        if os.environ.get("BENCHMARK_ONLY", "") not in what:
            continue
        sizes = [SMALL, large // 10, large]
        ours(large), baseline(SMALL)  # loads modules, and caches all the code that gets compiled
        own, base = {size: [] for size in sizes}, {SMALL: [], large: []}
        for size in sizes * repeats:
            own[size].append(ours(size))
            if size in base:
                base[size].append(baseline(size))
        for size, target in ((SMALL, None), (large, at_most)):
            name = f"{what}, {size:,}, against {against}"
            yield Result(name, ratios(own[size], base[size]), at_most=target)
        yield Result(
            f"{what}: ten times the input", ratios(own[large], own[large // 10]), at_most=12
        )
        yield Result(f"{what}: CPU for {large:,}", own[large], "s")


def cpu_of(function, *arguments, **keywords):
    began = time.process_time()
    function(*arguments, **keywords)
    return time.process_time() - began
