"""A/B tests that are looked at every day."""

from streamfdr.evidence.rules import DEFAULT_RULE, with_defaults
from streamfdr.simulate.experiments import DAYS, Experiments, Peeking, from_looks, last_day_only
from streamfdr.simulate.study import Case, Study

ALPHA, TRIALS = 0.05, 100


def study() -> Study:
    rule = DEFAULT_RULE, with_defaults(DEFAULT_RULE, ALPHA, {})
    planned = Peeking("looks, with a plan", *rule, p_values=from_looks(True))
    high = Peeking("looks, with a plan and side: high", *rule, p_values=from_looks(True, "high"))
    ways = [
        Peeking(f"stop at p < {ALPHA}", None),
        Peeking("peeked p-values, saffron-async", "saffron-async"),
        Peeking("no peeking", *rule, p_values=last_day_only),
        planned,
        Peeking("looks, with no plan", *rule, p_values=from_looks(False)),
    ]
    cases = [
        Case("500 tests, 20% effects", Experiments(count=500, wins=0.1, harms=0.1), ways, TRIALS),
        Case(
            "500 tests, 5% wins and 20% harms; only discovered wins count",
            Experiments(count=500, wins=0.05, harms=0.2, wins_only=True),
            [planned, high],
            TRIALS,
        ),
        Case(
            "250 experiments with 4 metrics, correlation 0.9",
            Experiments(count=250, wins=0.1, harms=0.1, metrics=4, correlation=0.9),
            [planned],
            TRIALS,
        ),
    ]
    title = f"One experiment launches each day, and gets {DAYS} daily looks"
    return Study("peeking", title, cases, ALPHA)
