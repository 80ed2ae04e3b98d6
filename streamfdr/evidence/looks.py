"""What is remembered of a test between its looks, and after them. Both structs are stored."""

from msgspec import Struct

from streamfdr.errors import Untestable
from streamfdr.evidence.arms import NO_SIDE, Arms
from streamfdr.evidence.formulas import FROM_ARMS

UNSEEN = -2.0  # in place of the first look's size, for a test that has had only its start
_FORMS = ("a `mean` and a `variance`", "`successes`", "an `estimate`")
_IN_1973, _IN_2001 = 10**11, 10**12  # in milliseconds


class Design(Struct, array_like=True, gc=False, omit_defaults=True):
    """What a test's start and its first look fix for all later looks.

    Only add fields, and give each its place in a test's row in `rulings`.
    """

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
        self.planned = self.planned or options.planned
        self.share = self.share or options.share
        self.ends = self.ends or options.ends
        if options.side != NO_SIDE and not self.keeps_side:
            self.side = options.side
        if options.better and not self.keeps_better:
            self.better = options.better

    def check_end(self, arms: Arms, time: int) -> None:
        """Refuse a first look that a date misread as seconds would make the last."""
        ends = self.ends or arms.ends
        if 0 < ends < _IN_1973 and time >= _IN_2001:
            again = " Its `start` gave that `ends`, so cancel it and begin again." * bool(self.ends)
            raise Untestable(
                "invalid_value",
                f"The test's `ends` is {ends // 1000}, which is read as seconds since 1970 and so "
                f"is decades before this look. Write a date as 2026-03-15.{again}",
            )

    def begin(self, arms: Arms) -> None:
        """Take the first look."""
        self.choose(arms)
        self.first, self.counted = arms.n0 + arms.n1, arms.counted
        self.estimated = arms.error != FROM_ARMS

    def other_form(self, arms: Arms) -> Untestable:
        was, now = self.counted + 2 * self.estimated, arms.counted + 2 * (arms.error != FROM_ARMS)
        return Untestable(
            "invalid_value",
            f"The test's first look had {_FORMS[was]}, and this one has {_FORMS[now]}. Keep to "
            "one form; if this is another metric, give it its own id.",
        )


class Ending(Struct, array_like=True, gc=False, omit_defaults=True):
    """A test that a look decided, or that was retracted. Only add fields."""

    latest: float = 0.0  # the latest look's size
    latest_time: int = -1
    effect: float = 0.0  # that look's
    discovered: float = 0.0  # the effect at the decision, if that was a discovery
    retracted: bool = False
    value: float | None = None  # what the id was remembered with when it was retracted
