"""What is remembered of a test between its looks, and after them. Both structs are stored."""

from msgspec import Struct

from streamfdr.errors import Untestable
from streamfdr.evidence.arms import BETTER, SIDES, Arms
from streamfdr.evidence.formulas import AT_PLAN, BEFORE_PLAN, NO_PLAN

UNSEEN = -2.0  # in place of the first look's size, for a test that has had only its start
_FORMS = ("a `mean` and a `variance`", "`successes`", "an `estimate`")


class Design(Struct, array_like=True, gc=False, omit_defaults=True):
    """What a test's start and its first look fix for all later looks. Only add fields."""

    first: float  # that look's size
    planned: float  # 0 if no size is planned
    share: float  # 0 if none is given
    side: float  # a value of `SIDES`
    counted: bool
    estimated: bool = False
    better: float = 1.0  # the sign of a win
    ends: int = 0  # 0 if there is no such time
    keeps_side: bool = False  # whether the first look comes too late to choose it
    keeps_better: bool = False
    first0: float = 0.0  # the arms' sizes at the first look at which neither was empty
    first1: float = 0.0
    latest: float = 0.0  # the latest look's size
    latest_time: int = -1  # and its own time

    def choose(self, options: Arms) -> None:
        """Take those options of a start or a first look that are not yet fixed."""
        self.planned = self.planned or options.planned or 0.0
        self.share = self.share or options.share or 0.0
        self.ends = self.ends or options.ends or 0
        if options.side and not self.keeps_side:
            self.side = SIDES[options.side]
        if options.better and not self.keeps_better:
            self.better = BETTER[options.better]

    def begin(self, arms: Arms) -> None:
        """Take the first look."""
        self.choose(arms)
        self.first, self.counted = arms.n0 + arms.n1, arms.counted
        self.estimated = arms.error is not None

    def check_form(self, arms: Arms) -> None:
        was, now = self.counted + 2 * self.estimated, arms.counted + 2 * (arms.error is not None)
        if was != now:
            raise Untestable(
                "invalid_value",
                f"The test's first look had {_FORMS[was]}, and this one has {_FORMS[now]}. Keep to "
                "one form; if this is another metric, give it its own id.",
            )

    def differs(self, arms: Arms) -> bool:
        """Whether a look names other options."""
        return bool(
            (arms.planned and arms.planned != self.planned)
            or (arms.share and arms.share != self.share)
            or (arms.ends and arms.ends != self.ends)
            or (arms.side and SIDES[arms.side] != self.side)
            or (arms.better and BETTER[arms.better] != self.better)
        )

    def stage(self, n: float, time: int) -> float:
        if 0 < self.planned <= n or 0 < self.ends <= time:
            return AT_PLAN
        return BEFORE_PLAN if self.planned or self.ends else NO_PLAN


class Ending(Struct, array_like=True, gc=False, omit_defaults=True):
    """A test that a look decided, or that was retracted. Only add fields."""

    latest: float = 0.0  # the latest look's size
    latest_time: int = -1
    effect: float = 0.0  # that look's
    discovered: float = 0.0  # the effect at the decision, if that was a discovery
    retracted: bool = False
    value: float | None = None  # what the id was remembered with when it was retracted


def is_old(seen: Design | Ending, n: float, time: int) -> bool:
    """Whether a look is older than the latest: by their own times, or else by their sizes."""
    if time >= 0 and seen.latest_time >= 0 and time != seen.latest_time:
        return time < seen.latest_time
    return n < seen.latest
