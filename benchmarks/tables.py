"""Generated tables of every kind of test, with the settings under which each is decided."""

from functools import lru_cache

import numpy as np
import pandas as pd

LOOKS_A_TEST = 20


def _p_values(draw, count):
    return draw.random(count) ** np.where(draw.random(count) < 0.1, 12, 1)


def plain(draw, count):
    return {"id": [f"test-{n}" for n in range(count)], "p_value": _p_values(draw, count)}


def families(draw, count):
    teams = [f"team-{n}" for n in draw.integers(200, size=count)]
    return plain(draw, count) | {"team": teams, "weight": 0.5 + draw.random(count)}


def batches(draw, count):
    return plain(draw, count) | {"batch": [f"b{n // 20}" for n in range(count)]}


def overlapping(draw, count):
    """A start and then, about a hundred tests later, its result."""
    tests = count // 2
    times = np.concatenate([np.arange(tests), np.arange(tests) + 200 * draw.random(tests)])
    order = times.argsort()
    return {
        "type": np.where(order < tests, "start", "result"),
        "id": [f"test-{n}" for n in order % tests],
        "p_value": np.where(order < tests, np.nan, _p_values(draw, 2 * tests)),
    }


def looks(draw, count):
    """Each day one test launches, and those that are running get a look. A tenth have an effect."""
    tests, days = count // LOOKS_A_TEST, np.arange(LOOKS_A_TEST)
    rates = 0.1 + 0.01 * (draw.random((tests, 1)) < 0.1), np.full((tests, 1), 0.1)
    treated, control = (draw.binomial(1000, x, (tests, len(days))).cumsum(1) for x in rates)
    order = (np.arange(tests)[:, None] + days).ravel().argsort(kind="stable")
    units = 1000 * (order % len(days) + 1)
    return {
        "id": [f"test-{n}" for n in order // len(days)],
        "planned": 2000 * len(days),
        "control.n": units,
        "control.successes": control.ravel()[order],
        "treatment.n": units,
        "treatment.successes": treated.ravel()[order],
    }


KINDS = {
    "with ids": (plain, {}),
    "200 families with weights": (families, {"family": "field:team"}),
    "batches": (batches, {}),
    "starts and results": (overlapping, {}),
    "looks": (looks, {"evidence": "arms"}),
}


@lru_cache(maxsize=3)
def table(kind, count):
    return pd.DataFrame(KINDS[kind][0](np.random.default_rng(count), count))
