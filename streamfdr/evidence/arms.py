"""An experiment's totals, and what they show. The library and the worker share all of this."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec import Struct

from streamfdr.errors import Untestable
from streamfdr.events import SAMPLE_RATIO
from streamfdr.evidence.formulas import FROM_ARMS, Floats
from streamfdr.jit.marks import compiled

ARMS = ("control", "treatment")
TOTALS = ("n", "successes", "mean", "variance")
SIDES = {"both": 0.0, "high": 1.0, "low": -1.0}
BETTER = {"high": 1.0, "low": -1.0}  # the sign of a win
NO_SIDE = 2.0  # in place of a `side` that is not given
SIDE_CODES: dict[str | None, float] = dict([*SIDES.items(), (None, NO_SIDE)])
BETTER_CODES: dict[str | None, float] = dict([*BETTER.items(), (None, 0.0)])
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
JOINED = (*FIELDS[:8], *ESTIMATE)  # the arguments of `_join`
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
    counted: float  # 1 if they came as `successes`
    planned: float = 0.0  # 0 if it is not given, as are `share`, `ends` and `better`
    share: float = 0.0
    side: float = NO_SIDE
    final: float = 0.0
    ends: float = 0.0
    better: float = 0.0
    # An estimate's standard error. The estimate is then `m1`, and each arm has half of its `n`.
    error: float = FROM_ARMS


# The same fields as a row of a table.
N0, M0, V0, N1, M1, V1, COUNTED, PLANNED, SHARE, SIDE, FINAL, ENDS, SIGN, ERROR = range(14)
PACKED = struct.Struct("14d")
NO_ARMS = -1.0  # in `N0`, for an event that has none

# Why the fields of an event make no arms.
BOTH_FORMS, PART_OF_ESTIMATE, BAD_TOTALS = 1, 2, 3
_Joined = tuple[float, float, float, float, float, float, float, float, int]


class ArmsColumn(Sequence[Any]):
    """Some events' `Arms` as a table. An item is None for an event that has none."""

    def __init__(self, table: Floats) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice):
            return ArmsColumn(self.table[rows])
        row = self.table[rows].tolist()
        return None if row[N0] == NO_ARMS else Arms(*row)

    def __iter__(self) -> Iterator[Arms | None]:
        return (None if row[N0] == NO_ARMS else Arms(*row) for row in self.table.tolist())


def join_rows(given: Floats, table: Floats, faults: Any) -> None:
    """Fill in the totals of `table`. `given` has a row for each argument of `_join`."""
    for i in range(len(faults)):
        x, row = given[:, i], table[i]
        joined = _join(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9], x[10])
        row[N0], row[M0], row[V0], row[N1], row[M1], row[V1] = joined[:6]
        row[COUNTED], row[ERROR], faults[i] = joined[6:]


@compiled
def _join(
    n0: float,
    s0: float,
    m0: float,
    v0: float,
    n1: float,
    s1: float,
    m1: float,
    v1: float,
    estimate: float,
    error: float,
    n: float,
) -> _Joined:
    """The fields of `Arms` up to `counted`, its `error`, and 0 or a fault. NaN is absent."""
    fault = BAD_TOTALS
    if math.isnan(n0 + n1) or (error > 0 and not math.isnan(estimate)):
        if not (n0 > 0 or n1 > 0 or math.isnan(estimate + error + n)):
            return n / 2, 0.0, 0.0, n / 2, estimate, 0.0, 0.0, error, 0
        fault = BOTH_FORMS if n0 > 0 or n1 > 0 else PART_OF_ESTIMATE
    elif math.isnan(s0) and math.isnan(s1):
        if not math.isnan(m0 + v0 + m1 + v1):
            return n0, m0, v0, n1, m1, v1, 0.0, FROM_ARMS, 0
    elif math.isnan(m0) and math.isnan(v0) and math.isnan(m1) and math.isnan(v1):  # noqa: SIM102
        if s0 <= n0 and s1 <= n1:
            m0, m1 = s0 / max(n0, 1.0), s1 / max(n1, 1.0)
            return n0, m0, m0 * (1 - m0), n1, m1, m1 * (1 - m1), 1.0, FROM_ARMS, 0
    return NO_ARMS, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, FROM_ARMS, fault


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
    totals = n0, s0, m0, v0, n1, s1, m1, v1, estimate, error, n
    joined = _join(*[math.nan if x is None else x for x in totals])
    if joined[8]:
        raise clash(joined[8], totals)
    return Arms(
        *joined[:7], planned or 0.0, share or 0.0, SIDE_CODES[side], final or 0.0, ends or 0.0,
        BETTER_CODES[better], joined[7],
    )  # fmt: skip


def clash(fault: int, totals: Sequence[Any]) -> Untestable:
    """The error for a fault that `_join` has found in these arguments, of which None is absent."""
    if fault == BOTH_FORMS:
        return Untestable(
            "invalid_value",
            "The event has an arm as well as an `estimate` or a `standard_error`. Send only "
            "one form. If these fields mean something else, point `fields.estimate` and "
            "`fields.standard_error` at other names.",
        )
    if fault == PART_OF_ESTIMATE:
        absent = ESTIMATE[totals[8:].index(None)]
        return Untestable(
            "missing_value",
            f"The event has no arms, and no `{absent}`. An estimate needs `estimate`, "
            f"`standard_error` and `n`. Send it, or name its field in `fields.{absent}`.",
        )
    return (
        _fault("control", *totals[:4])
        or _fault("treatment", *totals[4:8])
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
