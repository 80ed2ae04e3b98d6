"""The studies of A/B tests behind the figures in docs/explanation/looks.md."""

from dataclasses import replace

from streamfdr.simulate.experiments import DAYS, Experiments, Ratios
from streamfdr.simulate.looking import Looking, Peeking
from streamfdr.simulate.study import Case, Study

ALPHA, TRIALS, TEAMS = 0.05, 100, 10
DRIFT = 0.023  # standard deviations: a tenth of a rate of 5%

USUAL = Experiments(count=500, wins=0.1, harms=0.1)
PLANNED = Looking("looks, with a plan")
TITLE = f"One experiment launches each day, and gets {DAYS} daily looks"


def peeking() -> Study:
    """What correction costs and buys."""
    ways = [
        Peeking(f"stop at p < {ALPHA}", None),
        Peeking(f"p < {ALPHA} on the last day", None, patient=True),
        Peeking("peeked p-values, saffron-async", "saffron-async"),
        Looking("no peeking", patient=True),
        PLANNED,
        Looking("looks, with no plan", planned=False),
        Looking(f"{TEAMS} teams, one guarantee by shares", partitions=TEAMS),
        Looking(f"{TEAMS} teams, a guarantee each", partitions=TEAMS, shares_guarantee=False),
    ]
    metrics = replace(USUAL, count=250, metrics=4, correlation=0.9)
    cases = [
        Case("500 tests, 20% effects", USUAL, ways, TRIALS),
        Case("250 experiments with 4 metrics, correlation 0.9", metrics, [PLANNED], TRIALS),
    ]
    return Study("peeking", TITLE, cases, ALPHA)


def ramps() -> Study:
    ways = [PLANNED, Looking("the same, with no check of the split", checks_split=False)]
    cases = [
        Case(
            f"500 tests, 20% effects; half go from {share:.0%} to 50% as the base rate moves",
            replace(USUAL, daily=20_000, first_share=share, drift=DRIFT),
            ways,
            TRIALS,
        )
        for share in (0.1, 0.45)
    ]
    return Study("ramps", TITLE, cases, ALPHA)


def wins() -> Study:
    case = Case(
        "1,000 tests, 1% wins and 30% harms; only discovered wins count",
        Experiments(count=1000, wins=0.01, harms=0.3, wins_only=True),
        [Looking("relay, two accounts"), Looking("steady-async, one account", "steady-async")],
        TRIALS,
    )
    return Study("wins", TITLE, [case], ALPHA)


def ends() -> Study:
    ways = [Looking("planned and ends", ends=True), Looking("planned alone")]
    cases = [
        Case(
            f"500 tests, 20% effects with a mean z of 4; {traffic:.0%} of the planned traffic",
            replace(USUAL, size=4.0, traffic=traffic),
            ways,
            TRIALS,
        )
        for traffic in (1.0, 0.99)
    ]
    return Study("ends", TITLE, cases, ALPHA)


def ratios() -> Study:
    ways = [
        Looking("estimates, with a delta-method error", planned=False, ends=True, estimates=True),
        Looking("sessions as units", planned=False, ends=True),
    ]
    case = Case("100 A/A tests of clicks per session", Ratios(count=100), ways, 5 * TRIALS)
    return Study("ratios", TITLE, [case], ALPHA)
