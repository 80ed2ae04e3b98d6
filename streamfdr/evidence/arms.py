"""An experiment's totals, and what they show. The library and the worker share all of this."""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np
from msgspec import Struct

from streamfdr.errors import Untestable
from streamfdr.evidence import formulas
from streamfdr.evidence.formulas import NO_EVIDENCE, Evidence, Floats

ARMS = ("control", "treatment")
TOTALS = ("n", "successes", "mean", "variance")
SIDES = {"both": 0.0, "high": 1.0, "low": -1.0}
# Beyond these, the sums of squares could overflow.
MAX_MEAN = 1e100
MAX_VARIANCE = 1e200
# The arguments of `make_arms`, by their names in an event.
FIELDS = (
    *(f"{arm}.{total}" for arm in ARMS for total in TOTALS),
    *("planned", "share", "side", "final"),
)
SAMPLE_RATIO = "sample_ratio"


class Arms(Struct, gc=False):
    """The size, mean and variance of the control (0) and the treatment (1), with their options."""

    n0: float
    m0: float
    v0: float
    n1: float
    m1: float
    v1: float
    counted: bool  # whether they came as `successes`
    planned: float | None
    share: float | None
    side: str | None
    final: bool | None


def make_arms(
    n0: float,
    s0: float | None,
    m0: float | None,
    v0: float | None,
    n1: float,
    s1: float | None,
    m1: float | None,
    v1: float | None,
    planned: float | None = None,
    share: float | None = None,
    side: str | None = None,
    final: bool | None = None,
) -> Arms:
    """Join an event's `FIELDS`, each already in its range. Raises `Untestable` if they clash."""
    if s0 is None and s1 is None:
        if m0 is not None and v0 is not None and m1 is not None and v1 is not None:
            return Arms(n0, m0, v0, n1, m1, v1, False, planned, share, side, final)
    elif s0 is not None and s1 is not None and m0 is v0 is m1 is v1 is None:  # noqa: SIM102
        if s0 <= n0 and s1 <= n1:
            m0, m1 = s0 / (n0 or 1), s1 / (n1 or 1)
            v0, v1 = m0 * (1 - m0), m1 * (1 - m1)
            return Arms(n0, m0, v0, n1, m1, v1, True, planned, share, side, final)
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


class Design(Struct, array_like=True, gc=False):
    """What a test's first look fixes for all its later ones. It is stored, so only add fields."""

    first: float  # that look's size
    planned: float  # 0 if there is no plan
    share: float  # 0 if the split is not checked
    side: float  # a value of `SIDES`
    counted: bool

    @classmethod
    def of(cls, arms: Arms, default_side: str) -> "Design":
        side = SIDES[arms.side or default_side]
        return cls(arms.n0 + arms.n1, arms.planned or 0.0, arms.share or 0.0, side, arms.counted)

    def weigh(self, arms: Arms) -> tuple[Evidence | None, bool]:
        """A look's evidence, and whether the look ends the test whatever that evidence is.

        There is none until the test has grown past its first look. An experiment's first looks
        thus set all its thresholds before any of its results can move them.
        """
        if arms.counted != self.counted:
            forms = ("a `mean` and a `variance`", "`successes`")
            raise Untestable(
                "invalid_value",
                f"The test's first look had {forms[self.counted]}, and this one has "
                f"{forms[arms.counted]}. Keep to one form; if this is another metric, give it its "
                "own id.",
            )
        n0, n1 = arms.n0, arms.n1
        ends = arms.final or 0 < self.planned <= n0 + n1
        if n0 + n1 <= self.first and not ends:
            return None, False
        evidence = formulas.kernels_for(1).weigh(
            n0, arms.m0, arms.v0, n1, arms.m1, arms.v1,
            self.side, self.share, self.planned, self.first,
        )  # fmt: skip
        return evidence, ends


def weigh_once(arms: Arms, default_side: str) -> Evidence:
    """The evidence of a test whose size was chosen without sight of its results."""
    return formulas.kernels_for(1).weigh(
        *(arms.n0, arms.m0, arms.v0, arms.n1, arms.m1, arms.v1),
        *(SIDES[arms.side or default_side], arms.share or 0.0, 0.0, formulas.ONE_LOOK),
    )


def mismatch(arms: Arms) -> Untestable:
    """Why a test with one look is not tested, if its evidence has `MISMATCH`."""
    return Untestable(
        SAMPLE_RATIO,
        f"The treatment has {arms.n1:,.0f} of {arms.n0 + arms.n1:,.0f} units, which is too far "
        f"from the `share` of {arms.share:g} to be chance. Look for a fault in how units are "
        "assigned or logged, and run the experiment again.",
    )


def estimates(evidence: Sequence[Evidence | None], thresholds: Floats) -> Floats:
    """A row of effect, low and high for each test, with NaN for any that it does not have."""
    count, width = len(evidence), len(NO_EVIDENCE)
    flat = chain.from_iterable([row or NO_EVIDENCE for row in evidence])
    table = np.fromiter(flat, np.float64, count * width).reshape(count, width)
    found = np.full((count, 3), math.nan)
    formulas.kernels_for(count).fill_intervals(table, thresholds, found)
    return found
