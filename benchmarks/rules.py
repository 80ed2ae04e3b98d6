"""The cost of the rules alone, with no server.

Times are CPU times. Both sides of a ratio are measured in turn, several times over, on a stream
in which a tenth of the tests are effects of mean 3.
"""

import time
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

import streamfdr
from benchmarks.results import Result
from streamfdr.procedures import catalog, kernel

REPEATS = 7
MILLION = 10**6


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


def against_online_fdr(tests: int = 30_000) -> list[Result]:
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
    name = f"`test_many`'s rate against online-fdr's, at {tests:,} tests"
    return [Result(name, list(slow / (fast / passes)), at_least=5000)]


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


def long_streams() -> list[Result]:
    figures = []
    for name in ("relay", "lord++", "saffron", "addis"):
        costs = cost_by_length(name)
        ratios = list(np.divide(costs[10**8], costs[MILLION]))
        figures += [
            Result(f"`{name}`: a test", costs[MILLION], "ns"),
            Result(f"`{name}`: its time after 10⁸ tests, against 10⁶", ratios, at_most=1.2),
        ]
    accounts, ps = catalog.build("saffron").accounts(), stream(MILLION)
    family = accounts.open()
    for _ in range(100):
        accounts.test_many(np.full(MILLION, family), ps)
    size = len(next(accounts.dump([family])))
    return [*figures, Result("`saffron`: state after 10⁸ tests", [size], "bytes", at_most=2000)]


class Overlapping:
    """Keeps 1,000 tests open: one picked at random ends, and another starts."""

    def __init__(self) -> None:
        self.accounts = catalog.build("addis-async").accounts()
        self.family = self.accounts.open()
        self.tickets = [self.accounts.start(self.family) for _ in range(1000)]
        self.draw = np.random.default_rng(1)

    def prepare(self, tests: int) -> Callable[[], None]:
        picks = self.draw.integers(1000, size=(tests // 500, 500)).tolist()
        ps = stream(tests, self.draw.integers(2**32)).reshape(-1, 500).tolist()

        def work() -> None:
            accounts, family, tickets = self.accounts, self.family, self.tickets
            for chunk in zip(picks, ps, strict=True):
                for pick, p in zip(*chunk, strict=True):
                    accounts.result(family, tickets[pick], p)
                    tickets[pick] = accounts.start(family)
                accounts.flush()

        return work


def open_tests() -> list[Result]:
    step, old, times = 100_000, Overlapping(), []
    for _ in range(100):
        old.prepare(step)()
    for _ in range(REPEATS):
        young = Overlapping()
        young.prepare(step)()
        times.append([seconds(young.prepare(step)), seconds(old.prepare(step))])
    early, late = np.array(times).T
    name = "`addis-async` with 1,000 open"
    return [
        Result(f"{name}: an event", list(late * 1e6 / (2 * step)), "µs"),
        Result(f"{name}: after 10⁷ tests, against 10⁵", list(late / early), at_most=1.5),
    ]


def many_batches() -> list[Result]:
    accounts = catalog.build("batch-bh").accounts()
    family, saved, batches = accounts.open(), [], stream(101_000 * 20).reshape(-1, 20)
    for count, batch in enumerate(batches[:100_000], 1):
        accounts.test_batch(family, batch)
        if count in (1000, 100_000):
            saved += accounts.dump([family])

    def go_on(data: bytes) -> None:
        family = accounts.load(data)
        for batch in batches[100_000:]:
            accounts.test_batch(family, batch)

    early, late = in_turn(lambda: go_on(saved[0]), lambda: go_on(saved[1]))
    name = "`batch-bh` in batches of 20"
    return [
        Result(f"{name}: a batch", list(late * 1e6 / 1000), "µs"),
        Result(f"{name}: after 10⁵ batches, against 10³", list(late / early), at_most=1.5),
        Result(f"{name}: state after 10⁵ batches", [len(saved[1])], "bytes"),
    ]


def own_rules() -> list[Result]:
    ps, few = stream(MILLION), MILLION // 20
    features = np.random.default_rng(1).standard_normal((few, 10))
    works = [
        lambda: streamfdr.procedure("steady").test_many(ps),
        lambda: streamfdr.procedure("contextual").test_many(ps[:few], features=features),
    ]
    in_turn(*works, repeats=1)  # compiles
    steady, contextual = in_turn(*works, repeats=3 * REPEATS)
    learning = list((steady / MILLION) / (contextual / few))
    return [
        Result("`steady`: a test", list(steady * 1e9 / MILLION), "ns"),
        Result(
            "`contextual`'s rate with ten features, against `steady`'s", learning, at_least=0.01
        ),
    ]


def tandem() -> list[Result]:
    ps = stream(MILLION)
    saffron, ours = streamfdr.procedure("saffron"), streamfdr.procedure("tandem")
    works = [lambda: saffron.test_many(ps), lambda: ours.test_many(ps)]
    in_turn(*works, repeats=1)  # compiles
    early = len(ours.save())
    theirs, times = in_turn(*works, repeats=3 * REPEATS)
    return [
        Result("`tandem`: a test", list(times * 1e9 / MILLION), "ns"),
        Result("`tandem`: its time against `saffron`'s", list(times / theirs), at_most=4 / 3),
        Result(
            "`tandem`: its state after 2·10⁷ tests, against 10⁶",
            [len(ours.save()) / early],
            at_most=1,
        ),
    ]


def measure(_repeats):
    for name in ("relay", "saffron", "addis", "lord++", "steady", "contextual"):
        kernel.warm_up(catalog.build(name).rule)  # so that no timing includes the compiling
    for part in (against_online_fdr, long_streams, open_tests, many_batches, own_rules, tandem):
        yield from part()
