"""How many units an A/B test needs. docs/how-to/results.md gives the method."""

import math
from statistics import NormalDist
from typing import NamedTuple

from streamfdr.errors import ConfigError
from streamfdr.events import MAX_COUNT
from streamfdr.evidence.formulas import FOR_THE_END, LEAST_UNITS


class Plan(NamedTuple):
    units: int  # in both arms together, which is what `planned` counts
    control: int
    treatment: int
    threshold: float
    power: float


def plan(
    threshold: float,
    *,
    lift: float,
    base_rate: float | None = None,
    standard_deviation: float | None = None,
    mean: float | None = None,
    power: float = 0.8,
    share: float = 0.5,
    one_sided: bool = True,
    looks: bool = True,
) -> Plan:
    """The size at which a test with this threshold finds a real `lift` with the chance `power`.

    Give the control's `base_rate`, or its `standard_deviation`. The lift is a share of `base_rate`
    or `mean`, such as 0.05; with neither, it is the difference itself. `share` is the treatment's
    share of the units. Thresholds are `one_sided` under relay, or with a `side`. A test with
    `looks` keeps part of its threshold for them, and any that end it early only add to its power.
    """
    for name, value in {"threshold": threshold, "share": share, "base_rate": base_rate}.items():
        _require(value is None or 0 < value < 1, f"`{name}` must be above 0 and below 1 (100%).")
    _require(0.5 <= power < 1, "`power` must be at least 0.5, and below 1.")
    _require(
        (base_rate is None) != (standard_deviation is None),
        "Give either `base_rate` or `standard_deviation`.",
    )
    if base_rate is not None:
        _require(mean is None, "`mean` goes with `standard_deviation`. A rate is its own mean.")
        difference, treated = lift * base_rate, base_rate * (1 + lift)
        _require(0 < treated < 1, "`lift` must leave the rate between 0 and 1. 0.05 means 5%.")
        v0, v1 = base_rate * (1 - base_rate), treated * (1 - treated)
    else:
        assert standard_deviation is not None
        _require(0 < standard_deviation < math.inf, "`standard_deviation` must be above 0.")
        _require(mean != 0, "`mean` is 0, so leave it out, and give the lift as a difference.")
        difference, v0, v1 = lift * (mean or 1) / standard_deviation, 1.0, 1.0
    _require(0 < abs(difference) < 1e100, "`lift` must be a number other than 0.")

    # For one unit in all: the effect's variance, and the larger one that a look is tested with.
    real = v0 / (1 - share) + v1 / share
    pooled = (1 - share) * v0 + share * v1 + share * (1 - share) * difference**2
    tested = max(real, pooled / (share * (1 - share)))
    level = threshold * (FOR_THE_END if looks else 1) / (1 if one_sided else 2)
    quantile = NormalDist().inv_cdf
    critical = max(-quantile(max(level, 1e-300)), 0)
    root = (critical * math.sqrt(tested) + quantile(power) * math.sqrt(real)) / abs(difference)
    units = max(root * root, LEAST_UNITS / min(share, 1 - share))
    _require(units < MAX_COUNT, "`lift` is too small for any test with this `share` to find.")
    control, treatment = math.ceil(units * (1 - share)), math.ceil(units * share)
    return Plan(control + treatment, control, treatment, threshold, power)


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ConfigError(otherwise)
