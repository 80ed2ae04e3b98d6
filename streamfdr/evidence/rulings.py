"""What each look does to its test, as one loop over tables that runs plain or compiled."""

from typing import Any

from streamfdr.evidence import arms
from streamfdr.evidence.arms import M0, M1, N0, N1, NO_SIDE, V0, V1
from streamfdr.evidence.formulas import (
    AT_PLAN,
    BASELINE,
    BEFORE_PLAN,
    BETTER,
    DIFFERS,
    EFFECT,
    EITHER,
    ERROR,
    FLAGS,
    FROM_ARMS,
    HAS_BASELINE,
    HAS_TURNED,
    IS_EARLY,
    IS_OLD,
    MISMATCH,
    NO_EVIDENCE,
    NO_PLAN,
    ONE_LOOK,
    SIDE,
    UNITS,
    Floats,
    P,
    weigh_look,
)
from streamfdr.jit.marks import compiled, inlined

# A test's row begins with the fields of its `Design`.
FIRST, PLANNED, SHARE, TEST_SIDE, COUNTED, ESTIMATED, TEST_BETTER, ENDS = range(8)
FIRST0, FIRST1, LATEST, LATEST_TIME = range(10, 14)
LATEST_EFFECT, CHANGED, DISCOVERED = 14, 15, 16  # the first and last are as in `Ending`
THRESHOLD = 17  # for wins, and in the next place for harms
STATE = 19
# The states. A test that is `CLOSED` has ended with no result, or was retracted.
UNKNOWN, OPEN, BEGINNING, DECIDED, CLOSED, ONCE = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0

# The rulings. Those from `DECISION` on stop the loop, and leave the test's row as it was.
PROGRESS, PROGRESS_OF_HARM, UPDATE, DUPLICATE, DECISION, CANCELLED, OTHER_FORM = range(7)
NOTABLE = 8  # added to progress, if the look differs from its design or lacks a time for `ends`


def weigh_looks(
    tests: Floats,
    slots: Any,
    looks: Floats,
    times: Any,
    found: Floats,
    rulings: Any,
    first: int,
    until: int,
    dated: int,
    paired: int,
    revised: int,
) -> int:
    """Rule on the looks from `first` on, and return the first that the caller must see to.

    That is one which ends its test, or whose test is `UNKNOWN`, or whose time is at least `until`.
    `slots` has each look's row in `tests`. Its evidence goes to `found`. `dated` says that the
    times are the looks' own, and `paired` that wins and harms have an account each.
    """
    for i in range(first, len(slots)):
        test, look, evidence = tests[slots[i]], looks[i], found[i]
        if test[STATE] == UNKNOWN or times[i] >= until:
            return i
        own_time = float(times[i]) if dated else -1.0
        if test[STATE] == CLOSED:
            ruling = DUPLICATE
        elif test[STATE] == DECIDED:
            ruling = _update(test, look, evidence, own_time, paired, revised)
        elif test[STATE] == ONCE:
            flags = DIFFERS if _differs(test, look) else 0
            _weigh(test, look, evidence, ONE_LOOK, NO_PLAN, flags, False, paired, revised)
            ruling = PROGRESS  # only its evidence is wanted
        else:
            ruling = _look(test, look, evidence, float(times[i]), own_time, paired, revised)
        rulings[i] = ruling
        if DECISION <= ruling < NOTABLE:
            return i
    return len(slots)


@inlined
def is_old(latest: float, latest_time: float, n: float, time: float) -> bool:
    """Whether a look is older than the latest: by their own times, or else by their sizes."""
    if time >= 0 and latest_time >= 0 and time != latest_time:
        return time < latest_time
    return n < latest


@inlined
def is_harm(evidence: Any) -> bool:
    """Whether the p-value is compared with the threshold for harms."""
    return bool(evidence[SIDE] * evidence[BETTER] < 0)


@compiled
def _look(
    test: Floats,
    look: Floats,
    evidence: Floats,
    time: float,
    own_time: float,
    paired: int,
    revised: int,
) -> int:
    """There is no evidence until a test has grown past its first look.

    An experiment's first looks thus set all its thresholds before any of its results can move them.
    """
    from_arms = look[arms.ERROR] == FROM_ARMS
    if test[COUNTED] != look[arms.COUNTED] or (test[ESTIMATED] != 0) == from_arms:
        return OTHER_FORM
    n = look[N0] + look[N1]
    old = revised != 0 and is_old(test[LATEST], test[LATEST_TIME], n, own_time)
    stage = BEFORE_PLAN if test[PLANNED] != 0 or test[ENDS] != 0 else NO_PLAN
    # An old look cannot end its test by the date, as a record sent again has a new timestamp.
    if 0 < test[PLANNED] <= n or (0 < test[ENDS] <= time and not old):
        stage = AT_PLAN
    ends = look[arms.FINAL] != 0 or stage == AT_PLAN
    waits = n <= test[FIRST] and not ends
    if waits and test[STATE] != BEGINNING:
        return DUPLICATE
    flags = IS_OLD if old else 0
    if ends:
        flags = IS_EARLY if stage == BEFORE_PLAN else 0
    if _differs(test, look):
        flags |= DIFFERS
    _weigh(test, look, evidence, test[FIRST], stage, flags, waits, paired, revised)
    if evidence[MISMATCH]:
        return CANCELLED
    harm = 1 if is_harm(evidence) else 0
    if ends or (not waits and evidence[P] <= test[THRESHOLD + harm]):
        evidence[FLAGS] = int(evidence[FLAGS]) & ~IS_OLD  # no reader may pass over a decision
        return DECISION
    test[CHANGED] = 1.0
    if not old:
        test[LATEST], test[LATEST_TIME] = n, own_time
    if revised != 0 and from_arms and (test[FIRST0] == 0 or test[FIRST1] == 0):
        test[FIRST0], test[FIRST1] = look[N0], look[N1]
    notable = int(evidence[FLAGS]) & DIFFERS != 0 or (test[ENDS] != 0 and time < 0)
    return PROGRESS + harm + (NOTABLE if notable else 0)


@compiled
def _update(
    test: Floats, look: Floats, evidence: Floats, own_time: float, paired: int, revised: int
) -> int:
    """A look after the decision gives an effect, unless it is nothing new."""
    n = look[N0] + look[N1]
    if is_old(test[LATEST], test[LATEST_TIME], n, own_time):
        return DUPLICATE
    _weigh(test, look, evidence, ONE_LOOK, NO_PLAN, 0, False, paired, revised)
    effect = evidence[EFFECT]
    if n == test[LATEST] and own_time == test[LATEST_TIME] and effect == test[LATEST_EFFECT]:
        return DUPLICATE
    test[LATEST], test[LATEST_TIME], test[LATEST_EFFECT], test[CHANGED] = n, own_time, effect, 1.0
    evidence[P], evidence[FLAGS] = 0.0, HAS_TURNED if effect * test[DISCOVERED] < 0 else 0
    return UPDATE


@compiled
def _differs(test: Floats, look: Floats) -> bool:
    """Whether a look names other options."""
    return bool(
        (look[arms.PLANNED] != 0 and look[arms.PLANNED] != test[PLANNED])
        or (look[arms.SHARE] != 0 and look[arms.SHARE] != test[SHARE])
        or (look[arms.ENDS] != 0 and look[arms.ENDS] != test[ENDS])
        or (look[arms.SIDE] != NO_SIDE and look[arms.SIDE] != test[TEST_SIDE])
        or (look[arms.SIGN] != 0 and look[arms.SIGN] != test[TEST_BETTER])
    )


@compiled
def _weigh(
    test: Floats,
    look: Floats,
    evidence: Floats,
    first: float,
    stage: float,
    flags: int,
    waits: bool,
    paired: int,
    revised: int,
) -> None:
    side, better, error = test[TEST_SIDE], test[TEST_BETTER], look[arms.ERROR]
    if paired != 0 and side == 0:
        side = 1.0 if look[M1] > look[M0] else -1.0 if look[M1] < look[M0] else better
    weighed = NO_EVIDENCE
    if not waits:
        weighed = weigh_look(
            look[N0], look[M0], look[V0], look[N1], look[M1], look[V1], error, side,
            test[SHARE] if error == FROM_ARMS else 0.0, test[PLANNED], first, stage,
            test[FIRST0], test[FIRST1], float(revised),
        )  # fmt: skip
    for place in range(len(evidence)):
        evidence[place] = weighed[place] if place < UNITS else 0.0
    if revised == 0 and paired == 0:
        return
    if evidence[ERROR] == 0:
        side = better if paired != 0 and test[TEST_SIDE] == 0 else test[TEST_SIDE]
    evidence[UNITS], evidence[BASELINE] = look[N0] + look[N1], look[M0]
    evidence[HAS_BASELINE] = 1.0 if error == FROM_ARMS and look[N0] > 0 else 0.0
    evidence[SIDE], evidence[BETTER] = side, better
    evidence[EITHER], evidence[FLAGS] = 1.0 if test[TEST_SIDE] == 0 else 0.0, flags
