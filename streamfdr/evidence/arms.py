"""An experiment's totals, and what they show. The library and the worker share all of this."""

import struct
from collections.abc import Sequence
from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np
from msgspec import Struct, structs

from streamfdr.errors import Untestable
from streamfdr.evidence.formulas import FROM_ARMS, Floats

ARMS = ("control", "treatment")
TOTALS = ("n", "successes", "mean", "variance")
SIDES = {"both": 0.0, "high": 1.0, "low": -1.0}
BETTER = {"high": 1.0, "low": -1.0}  # the sign of a win
NO_SIDE = 2.0  # in place of a `side` that is not given
_SIDES: dict[str | None, float] = dict([*SIDES.items(), (None, NO_SIDE)])
_BETTER: dict[str | None, float] = dict([*BETTER.items(), (None, 0.0)])
# Beyond these, the sums of squares could overflow.
MAX_MEAN = 1e100
MAX_VARIANCE = 1e200
ESTIMATE = ("estimate", "standard_error", "n")  # in place of arms
OPTIONS = ("planned", "share", "side", "ends", "better")  # a test's design
SINCE_VERSION_3 = ("ends", "better", *ESTIMATE)
# The arguments of `make_arms`, by their names in an event.
FIELDS = (
    *(f"{arm}.{total}" for arm in ARMS for total in TOTALS),
    *("planned", "share", "side", "final"),
    *SINCE_VERSION_3,
)
SAMPLE_RATIO = "sample_ratio"
SHARE_ADVICE = (
    "`share` is the treatment's share of these two arms only, and not of all traffic. If it is "
    "right, look for a fault in how units are assigned or logged, and run the experiment again."
)


class Arms(Struct, gc=False):
    """The size, mean and variance of the control (0) and the treatment (1), with their options."""

    n0: float
    m0: float
    v0: float
    n1: float
    m1: float
    v1: float
    counted: bool  # whether they came as `successes`
    planned: float = 0.0  # 0 if it is not given, as are `share`, `ends` and `better`
    share: float = 0.0
    side: float = NO_SIDE
    final: bool = False
    ends: int = 0
    better: float = 0.0
    # An estimate's standard error. The estimate is then `m1`, and each arm has half of its `n`.
    error: float = FROM_ARMS


# The same fields as a row of a table.
N0, M0, V0, N1, M1, V1, COUNTED, PLANNED, SHARE, SIDE, FINAL, ENDS, SIGN, ERROR = range(14)
PACKED = struct.Struct("14d")
_EMPTY = Arms(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False)


class ArmsColumn(list[Any]):
    """Some events' `Arms`, with None for an event that has none. It makes their table once."""

    @cached_property
    def table(self) -> Floats:
        rows = map(structs.astuple, [arms or _EMPTY for arms in self])
        return np.frombuffer(bytearray().join(starmap(PACKED.pack, rows))).reshape(-1, ERROR + 1)


def table_of(column: Sequence[Arms | None]) -> Floats:
    return (column if isinstance(column, ArmsColumn) else ArmsColumn(column)).table


def make_arms(
    n0: float | None,
    s0: float | None,
    m0: float | None,
    v0: float | None,
    n1: float | None,
    s1: float | None,
    m1: float | None,
    v1: float | None,
    planned: float | None = None,
    share: float | None = None,
    side: str | None = None,
    final: bool | None = None,
    ends: int | None = None,
    better: str | None = None,
    estimate: float | None = None,
    error: float | None = None,
    n: float | None = None,
) -> Arms:
    """Join an event's `FIELDS`, each already in its range. Raises `Untestable` if they clash."""
    options = planned or 0.0, share or 0.0, _SIDES[side], final or False, ends or 0, _BETTER[better]
    if n0 is None or n1 is None or (error and estimate is not None):
        if n0 or n1:
            raise Untestable(
                "invalid_value",
                "The event has an arm as well as an `estimate` or a `standard_error`. Send only "
                "one form. If these fields mean something else, point `fields.estimate` and "
                "`fields.standard_error` at other names.",
            )
        if estimate is None or error is None or n is None:
            absent = ESTIMATE[(estimate, error, n).index(None)]
            raise Untestable(
                "missing_value",
                f"The event has no arms, and no `{absent}`. An estimate needs `estimate`, "
                f"`standard_error` and `n`. Send it, or name its field in `fields.{absent}`.",
            )
        return Arms(n / 2, 0.0, 0.0, n / 2, estimate, 0.0, False, *options, error)
    if s0 is None and s1 is None:
        if m0 is not None and v0 is not None and m1 is not None and v1 is not None:
            return Arms(n0, m0, v0, n1, m1, v1, False, *options)
    elif s0 is not None and s1 is not None and m0 is v0 is m1 is v1 is None:  # noqa: SIM102
        if s0 <= n0 and s1 <= n1:
            m0, m1 = s0 / (n0 or 1), s1 / (n1 or 1)
            return Arms(n0, m0, m0 * (1 - m0), n1, m1, m1 * (1 - m1), True, *options)
    raise (
        _fault("control", n0, s0, m0, v0)
        or _fault("treatment", n1, s1, m1, v1)
        or Untestable(
            "invalid_value",
            "One arm has `successes`, and the other a `mean` and a `variance`. Send both arms in "
            "the same form.",
        )
    )


def _fault(
    arm: str, n: float, successes: float | None, mean: float | None, variance: float | None
) -> Untestable | None:
    remedy = "Send either `successes`, or `mean` and `variance`, or name their fields in"
    if successes is None and (mean is None or variance is None):
        has = "no `successes` or `mean`" if mean is None else "a `mean` but no `variance`"
        return Untestable("missing_value", f"The {arm} has {has}. {remedy} `fields.{arm}`.")
    if successes is not None and (mean is not None or variance is not None):
        return Untestable(
            "invalid_value",
            f"The {arm} has `successes` as well as a `mean` or a `variance`. Send only one form.",
        )
    if successes is not None and successes > n:
        return Untestable(
            "invalid_value",
            f"The {arm} has {successes:,.0f} successes among {n:,.0f} units. Count each unit once; "
            "if a unit can succeed several times, send a `mean` and a `variance`.",
        )
    return None


def make_options(
    planned: float | None,
    share: float | None,
    side: str | None,
    ends: int | None,
    better: str | None,
) -> Arms:
    """A start's `OPTIONS`, with arms that are empty."""
    return make_arms(
        0.0, None, 0.0, 0.0, 0.0, None, 0.0, 0.0, planned, share, side, None, ends, better
    )


def mismatch(arms: Arms) -> Untestable:
    """Why a test with one look is not tested, if its evidence has `MISMATCH`."""
    return Untestable(
        SAMPLE_RATIO,
        f"The treatment has {arms.n1:,.0f} of {arms.n0 + arms.n1:,.0f} units, which is too far "
        f"from the `share` of {arms.share:g} to be chance. {SHARE_ADVICE}",
    )
