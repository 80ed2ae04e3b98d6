"""The cost of the rules alone, with no server. Needs `pip install '.[bench]'`.

    python benchmarks/rules.py

Times are CPU times. Both sides of a ratio are measured in turn, several times over, on a stream
in which a tenth of the tests are effects of mean 3.
"""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import streamfdr
from streamfdr.procedures import catalog

REPEATS = 7
MILLION = 10**6


class Figure(NamedTuple):
    name: str
    samples: list[float]
    at_least: float | None = None
    at_most: float | None = None

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def met(self) -> bool:
        high_enough = self.at_least is None or self.median >= self.at_least
        return high_enough and (self.at_most is None or self.median <= self.at_most)

    def __str__(self) -> str:
        text = f"{self.name}: {self.median:,.2f}"
        if len(self.samples) > 1:
            text += f" ({min(self.samples):,.2f} to {max(self.samples):,.2f})"
        if self.at_least is not None:
            text += f"; target at least {self.at_least:,}"
        if self.at_most is not None:
            text += f"; target at most {self.at_most:,}"
        return text if self.met else f"{text}; MISSED"


def stream(count: int, seed: int = 0) -> np.ndarray:
    draw = np.random.default_rng(seed)
    return ndtr(-draw.standard_normal(count) - 3 * (draw.random(count) < 0.1))


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def in_turn(*works: Callable[[], object], repeats: int = REPEATS) -> np.ndarray:
    """A row of times for each piece of work."""
    return np.array([[seconds(work) for work in works] for _ in range(repeats)]).T


def against_online_fdr(tests: int = 30_000) -> list[Figure]:
    from online_fdr.p_values.investing.saffron.saffron import Saffron

    ps, passes, found = stream(tests), 100, {}

    def theirs() -> None:
        rule = Saffron(alpha=0.05, wealth=0.025, lambda_=0.5)
        found["theirs"] = [rule.test_one(p) for p in ps.tolist()]

    def ours() -> None:
        for _ in range(passes):
            found["ours"] = streamfdr.procedure("saffron").test_many(ps).discovery

    ours()
    slow, fast = in_turn(theirs, ours, repeats=3)
    if found["ours"].tolist() != found["theirs"]:
        raise RuntimeError("The two libraries disagree, so their times cannot be compared.")
    name = f"saffron test_many against online-fdr at {tests:,} tests, times faster"
    return [Figure(name, list(slow / (fast / passes)), at_least=5000)]


def cost_by_length(name: str = "saffron", longest: int = 10**8) -> dict[int, list[float]]:
    """Nanoseconds a test over a further million, by the tests that came before."""
    ps, rule, saved, done = stream(MILLION), streamfdr.procedure(name), {}, 0
    for length in (10**power for power in range(3, len(str(longest)))):
        while done < length:
            done += len(rule.test_many(ps[: length - done]).threshold)
        saved[length] = rule.save()
    works = [lambda data=data: streamfdr.restore(data).test_many(ps) for data in saved.values()]
    times = in_turn(*works) * 1e9 / MILLION
    return dict(zip(saved, times.tolist(), strict=True))


def long_streams() -> list[Figure]:
    figures = []
    for name in ("lord++", "saffron", "addis"):
        costs = cost_by_length(name)
        ratios = list(np.divide(costs[10**8], costs[MILLION]))
        figures += [
            Figure(f"{name}, ns a test", costs[MILLION]),
            Figure(f"{name}, time a test at 1e8 tests over that at 1e6", ratios, at_most=1.2),
        ]
    book, ps = catalog.build("saffron").book(), stream(MILLION)
    family = book.open()
    for _ in range(100):
        book.test_many(np.full(MILLION, family), ps)
    size = len(next(book.dump([family])))
    return [*figures, Figure("saffron, bytes of state after 1e8 tests", [size], at_most=2000)]


class Overlapping:
    """Keeps 1,000 tests open: one picked at random ends, and another starts."""

    def __init__(self) -> None:
        self.book = catalog.build("addis-async").book()
        self.family = self.book.open()
        self.tickets = [self.book.start(self.family) for _ in range(1000)]
        self.draw = np.random.default_rng(1)

    def prepare(self, tests: int) -> Callable[[], None]:
        picks = self.draw.integers(1000, size=(tests // 500, 500)).tolist()
        ps = stream(tests, self.draw.integers(2**32)).reshape(-1, 500).tolist()

        def work() -> None:
            book, family, tickets = self.book, self.family, self.tickets
            for chunk in zip(picks, ps, strict=True):
                for pick, p in zip(*chunk, strict=True):
                    book.result(family, tickets[pick], p)
                    tickets[pick] = book.start(family)
                book.flush()

        return work


def open_tests() -> list[Figure]:
    step, old, times = 100_000, Overlapping(), []
    for _ in range(100):
        old.prepare(step)()
    for _ in range(REPEATS):
        young = Overlapping()
        young.prepare(step)()
        times.append([seconds(young.prepare(step)), seconds(old.prepare(step))])
    early, late = np.array(times).T
    name = "addis-async with 1,000 open"
    return [
        Figure(f"{name}, µs a queued event", list(late * 1e6 / (2 * step))),
        Figure(f"{name}, time after 1e7 tests over after 1e5", list(late / early), at_most=1.5),
    ]


def many_batches() -> list[Figure]:
    book = catalog.build("batch-bh").book()
    family, saved, batches = book.open(), [], stream(101_000 * 20).reshape(-1, 20)
    for count, batch in enumerate(batches[:100_000], 1):
        book.test_batch(family, batch)
        if count in (1000, 100_000):
            saved += book.dump([family])

    def go_on(data: bytes) -> None:
        family = book.load(data)
        for batch in batches[100_000:]:
            book.test_batch(family, batch)

    early, late = in_turn(lambda: go_on(saved[0]), lambda: go_on(saved[1]))
    name = "batch-bh, batches of 20"
    return [
        Figure(f"{name}, µs a batch", list(late * 1e6 / 1000)),
        Figure(f"{name}, time after 1e5 batches over after 1e3", list(late / early), at_most=1.5),
        Figure(f"{name}, bytes of state after 1e5 batches", [len(saved[1])]),
    ]


def many_families(count: int = 100_000) -> list[Figure]:
    book = catalog.build("saffron").book()
    tracemalloc.start()
    for _ in range(count):
        book.open()
    memory = tracemalloc.get_traced_memory()[1] / count
    tracemalloc.stop()
    everyone, ps = np.arange(count), stream(MILLION)
    mixed = np.random.default_rng(1).integers(count, size=MILLION)
    testing, dumping, standing = in_turn(
        lambda: book.test_many(mixed, ps),
        lambda: sum(map(len, book.dump(range(count)))),
        lambda: book.standing(everyone),
    )
    name = f"saffron with {count:,} families"
    return [
        Figure(f"{name}, peak bytes of memory each", [memory], at_most=2000),
        Figure(f"{name}, ns a test", list(testing * 1e9 / MILLION)),
        Figure(f"{name}, µs to dump one", list(dumping * 1e6 / count)),
        Figure(f"{name}, ns for the standing of one", list(standing * 1e9 / count)),
    ]


MEASUREMENTS = (against_online_fdr, long_streams, open_tests, many_batches, many_families)


def main() -> int:
    met = True
    for measure in MEASUREMENTS:
        for figure in measure():
            print(figure, flush=True)
            met &= figure.met
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
