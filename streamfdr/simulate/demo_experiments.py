"""A year of made-up A/B tests with a look each day, for the results page's demo."""

from datetime import date, timedelta
from itertools import product
from typing import Any

import numpy as np

POLICY = {
    "input": "experiments",
    "output": "experiments.decisions",
    "procedure": "relay",
    "evidence": "arms",
    "family": {"field": "team"},
    "shares": {"checkout": 0.4, "search": 0.3, "onboarding": 0.3},
    "fields": {"time": "date"},
}
DAYS = 21  # that an experiment runs
_FIRST_DAY, _LAST_DAY = date(2026, 1, 5), date(2026, 12, 18)
_IDEAS = {
    "checkout": "one-page guest-pay wallets free-returns saved-cards delivery-date trust-badge",
    "search": "new-ranker typo-fixes fewer-filters big-images suggestions infinite-scroll",
    "onboarding": "short-form welcome-tour social-login first-offer email-reminder",
}
_METRICS = {"conversion": (0.08, "high"), "return-visits": (0.3, "high"), "errors": (0.04, "low")}


def generate(seed: int = 1) -> list[dict[str, Any]]:
    """Events in order of their dates. One experiment ramps its traffic, and one is retracted."""
    random = np.random.default_rng(seed)
    experiments = [
        (team, f"{idea}-v{version}")
        for version, (team, ideas) in product((1, 2, 3), _IDEAS.items())
        for idea in ideas.split()
    ]
    events: list[dict[str, Any]] = []
    for number, (team, name) in enumerate(sorted(experiments, key=lambda _: random.random())):
        start = _FIRST_DAY + (_LAST_DAY - _FIRST_DAY) * number / (len(experiments) + 0.5)
        dates = [start + timedelta(day) for day in range(DAYS)]
        daily = int(random.integers(4000, 20_000))
        units = np.full((2, DAYS), daily)
        units[1, :5] //= 9 if number == 40 else 1
        for metric, (rate, better) in _METRICS.items():
            lift = random.normal(0.02, 0.07) * (random.random() < 0.45)
            successes = random.binomial(units, [[rate], [rate * (1 + lift)]]).cumsum(axis=1)
            arms = np.stack([units.cumsum(axis=1), successes], axis=2).swapaxes(0, 1).tolist()
            test = {"id": f"{name}/{metric}", "team": team}
            events += [
                test
                | {"date": str(day), "better": better, "planned": 2 * daily * DAYS}
                | {"control": {"n": n0, "successes": s0}, "treatment": {"n": n1, "successes": s1}}
                for day, ((n0, s0), (n1, s1)) in zip(dates, arms, strict=True)
            ]
            if number == 30 and metric == "conversion":
                note = "Orders were logged twice in the treatment."
                events.append(test | {"type": "retract", "date": str(dates[-1]), "note": note})
    return sorted((x for x in events if x["date"] <= str(_LAST_DAY)), key=lambda x: x["date"])
