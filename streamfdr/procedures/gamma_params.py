"""Reads the parameters `gamma` and `horizon`."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from streamfdr.errors import ConfigError
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger import shapes
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.params import TOLERANCE, Params, is_number

# The constants in use since the papers, by kind and exponent. Any other is 1/ζ(s).
CUSTOMARY_C = {
    (shapes.LOG, 0.0): 0.07720838,
    (shapes.POWER, 1.6): 0.4374901658,
    (shapes.LOG_CUBED, 0.0): 0.139307,
}
MIN_S = 1.0001  # nearer to 1, a sum up to a horizon would be lost in rounding
MAX_S = 5  # a steeper power would need a finer grid of rates
MAX_VALUES = 100_000
MAX_HORIZON = 10**15
VALID_GAMMA = "a `kind` (log, power, log-cubed or list), alone or with its `c`, `s` or `values`"
VALID_HORIZON = "a whole number from 1 to 1e15, or null"
VALID_VALUES = f"a list of 1 to {MAX_VALUES:,} numbers ≥ 0 that never rise, with 0 < sum ≤ 1"


def read_gamma(given: Params, default_kind: str) -> Gamma:
    settings = given.take("gamma", default_kind, VALID_GAMMA)
    if isinstance(settings, str):
        settings = {"kind": settings}
    if not isinstance(settings, Mapping):
        raise given.invalid("gamma", VALID_GAMMA, settings)
    settings = dict(settings)
    horizon = _read_horizon(given, settings.pop("horizon", None))

    inner = Params("`gamma`", settings)
    implied = "list" if "values" in settings else "power" if "s" in settings else default_kind
    kind = shapes.KINDS[inner.choice("kind", implied, shapes.KINDS)]
    gamma = _list(inner, horizon) if kind == shapes.LIST else _formula(inner, kind, horizon)
    inner.reject_unknown()
    given.values["gamma"] = inner.values
    given.constants += sequence.digest(gamma)
    return gamma


def _read_horizon(given: Params, inside_gamma: Any) -> int | None:
    horizon = given.take("horizon", inside_gamma, VALID_HORIZON)
    if inside_gamma is not None and horizon != inside_gamma:
        raise ConfigError("`horizon` is given both inside `gamma` and beside it. Give only one.")
    if horizon is None:
        return None
    if not (is_number(horizon) and 1 <= horizon <= MAX_HORIZON and horizon == int(horizon)):
        raise given.invalid("horizon", VALID_HORIZON, horizon)
    given.values["horizon"] = int(horizon)
    return int(horizon)


def _formula(given: Params, kind: int, horizon: int | None) -> Gamma:
    s = given.number("s", 1.6, at_least=MIN_S, at_most=MAX_S) if kind == shapes.POWER else 0.0
    most = 1 / shapes.total(kind, s, horizon)
    default = CUSTOMARY_C.get((kind, s), most)
    c = given.number("c", default, at_most=most, limit="so that γ sums to at most 1")
    if horizon is not None:
        c = given.values["c"] = most
    return sequence.from_formula(kind, s, c)


def _list(given: Params, horizon: int | None) -> Gamma:
    values = given.take("values", None, VALID_VALUES)
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not (
        isinstance(values, list | tuple)
        and 1 <= len(values) <= MAX_VALUES
        and all(is_number(value) and 0 <= value <= 1 for value in values)
        and all(earlier >= later for earlier, later in pairwise(values))
        and 0 < math.fsum(values) <= 1 + TOLERANCE
    ):
        raise given.invalid("values", VALID_VALUES, values)
    given.values["values"] = [float(value) for value in values]
    used = np.array(values[:horizon], np.float64)
    return sequence.from_list(used if horizon is None else used / math.fsum(used))
