"""The default rule beside `tandem`: its error rates, its power, and `shares`."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.random import Generator

from streamfdr.simulate.methods import Method, named, with_params
from streamfdr.simulate.nonuniform import AlwaysValid, Poisson
from streamfdr.simulate.streams import Gaussian, Stream
from streamfdr.simulate.study import Case, Study

TESTS, SHARE = 5000, 0.05
TEAMS = 20


def errors() -> Study:
    declared = [
        Method("relay, with batches", "relay", batch=200),
        Method("relay, with lags", "relay", batch=200, as_lags=True),
    ]
    cases = [
        _case("uniform nulls, no effects", Gaussian(tests=TESTS, share=0), 3000),
        _case("uniform nulls", Gaussian(tests=TESTS, share=SHARE)),
        _case("16 partitions, no effects", Gaussian(tests=TESTS, share=0), 3000, partitions=16),
        _case("16 partitions", Gaussian(tests=TESTS, share=SHARE), partitions=16),
        _case("exact Poisson tests", Poisson(tests=TESTS, share=SHARE)),
        _case("always-valid, mean 4", AlwaysValid(tests=TESTS, share=SHARE, mean=4), 100),
        *(
            _case(f"autocorrelation {r}", Gaussian(tests=TESTS, share=SHARE, autocorrelation=r))
            for r in (0.5, 0.9, 0.99)
        ),
        _case("each 20 share a control", _shared_control(20)),
        Case("each 200 share a control", _shared_control(200), [*_rules(), *declared], 500),
        _case("all share a control", _shared_control(TESTS), 2000),
    ]
    return Study("relay-errors", f"{TESTS:,} tests, {SHARE:.0%} effects of mean 3", cases)


def power() -> Study:
    cases = [
        _case("20 tests, 20% effects", Gaussian(tests=20, share=0.2), 4000),
        _case("100 tests, 10% effects", Gaussian(tests=100, share=0.1), 4000),
        _case("1,000 tests, 10% effects", Gaussian(tests=1000, share=0.1)),
        _case("1,000 tests, 50% effects of mean 2", Gaussian(tests=1000, share=0.5, mean=2)),
        _case("100,000 tests, 1% effects", Gaussian(tests=100_000, share=0.01), 50),
        _case("the same, null mean -1", Gaussian(tests=100_000, share=0.01, null_mean=-1), 50),
        _case("100,000 tests, 50% in bursts", Gaussian(tests=100_000, share=0.5, bursts=True), 50),
        _case(
            "100,000 tests, 10% in the last tenth",
            Gaussian(tests=100_000, share=0.1, quiet=0.9),
            50,
        ),
    ]
    return Study("relay-power", "Independent tests, with effects of mean 3", cases)


def shares() -> Study:
    """Families with equal shares open with the same wealth as partitions of one family do."""
    ways = [
        Method("a guarantee each", "relay", partitions=TEAMS, shares_guarantee=False),
        Method(f"shares of 1/{TEAMS}", "relay", partitions=TEAMS),
    ]
    cases = [
        Case(f"{each:,} tests a team", Teams(each), ways, trials)
        for each, trials in ((200, 1000), (5000, 100))
    ]
    return Study("relay-shares", f"{TEAMS} teams, of which one has 10% effects of mean 3", cases)


@dataclass(frozen=True)
class Teams:
    """Draws a test for each team in turn. Only the first team has any effects."""

    each: int

    def __call__(self, random: Generator) -> Stream:
        p = random.random(self.each * TEAMS)
        effect = p < 0
        first = Gaussian(tests=self.each, share=0.1)(random)
        p[::TEAMS], effect[::TEAMS] = first.p, first.effect
        return Stream(p, effect)


def _shared_control(size: int) -> Gaussian:
    """Two comparisons with one control, among arms of equal size, have correlation 0.5."""
    return Gaussian(tests=TESTS, share=SHARE, batch=size, correlation=0.5)


def _rules(partitions: int = 1) -> list[Method]:
    return [
        *named("relay", "tandem", partitions=partitions),
        with_params("relay", partitions=partitions, lag=0),
    ]


def _case(
    name: str, draw: Callable[[Generator], Stream], trials: int = 1000, partitions: int = 1
) -> Case:
    return Case(name, draw, _rules(partitions), trials)
