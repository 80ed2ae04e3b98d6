"""What each look does to its test, as one loop over tables that runs plain or compiled."""

from typing import Any

from streamfdr.evidence import arms, order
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
    LEAST_TUNING,
    MISMATCH,
    NO_EVIDENCE,
    NO_PLAN,
    ONE_LOOK,
    SIDE,
    SPLIT_CHANGED,
    UNITS,
    Floats,
    P,
    split_changed,
    weigh_look,
)
from streamfdr.evidence.looks import UNSEEN
from streamfdr.jit.marks import compiled, inlined

# A test's row begins with the fields of its `Design`.
FIRST, PLANNED, SHARE, TEST_SIDE, COUNTED, ESTIMATED, TEST_BETTER, ENDS = range(8)
KEEPS_SIDE, KEEPS_BETTER, FIRST0, FIRST1, LATEST, LATEST_TIME = range(8, 14)
LATEST_EFFECT, DISCOVERED = 14, 15  # as in `Ending`, whose arms' sizes go in `FIRST0` and `FIRST1`
CHANGED, STATE = 16, 17
THRESHOLD = 18  # for wins, and in the next place for harms; or `NOT_KNOWN`
WATCHED = 20  # from here on, its row of `order`
ROW = WATCHED + order.ROW
NOT_KNOWN = -1.0
# The states. A test that is `CLOSED` has ended with no result, or was retracted.
OPEN, DECIDED, CLOSED = 0.0, 1.0, 2.0

# Two rows are no test's. A look in the slot `NEW` is weighed there, as a `BLANK` design's first.
NEW, BLANK = 0, 1
NO_LOOK = -1  # in place of a slot

# The rulings. Those from `NOTABLE` on stop the loop.
PROGRESS, UPDATE, DUPLICATE = range(3)
NOTABLE = 3  # progress that the caller has asked to be told of
DECISION, CANCELLED, OTHER_FORM, ENDS_IN_1970 = range(4, 8)  # the signs of `order` come next
NEEDS_THRESHOLDS, NOT_RULED = 64, 65

# The options, as a sum.
DATED = 1  # the times are the looks' own
PAIRED = 2  # wins and harms have an account each, so the rule is `relay`
REVISED = 4  # version 3 of the rules
ONCE = 8  # each look is its test's only one. Its design is left in `NEW`, and no other row changes
TELL_OF_DESIGN, TELL_OF_TIME = 16, 32  # a look differs from its design; it lacks a time for `ends`

IN_1973, _IN_2001 = 10**11, 10**12  # in milliseconds


def weigh_looks(
    tests: Floats,
    slots: Any,
    keys: Any,
    looks: Floats,
    times: Any,
    found: Floats,
    rulings: Any,
    reports: Any,
    first: int,
    until: int,
    options: int,
) -> int:
    """Rule on the looks from `first` on, and return the first that the caller must see to.

    That is one whose ruling stops the loop, or whose slot is `NEW`. It is not ruled on if its slot
    is `NO_LOOK` or its time is at least `until`. A look's slot, its row in `tests`, is in `slots`
    under its key. Its evidence goes to `found`. For progress, `reports` gets twice the slot, plus 1
    if the effect points to harm.
    """
    for i in range(first, len(keys)):
        slot, look, evidence = slots[keys[i]], looks[i], found[i]
        if options & ONCE:
            test = _copy(tests[slot], tests[NEW], WATCHED)
            _choose(test, look)
            flags = DIFFERS if _differs(test, look) else 0
            _weigh(test, look, evidence, ONE_LOOK, NO_PLAN, flags, False, options)
            continue
        if slot == NO_LOOK or times[i] >= until:
            rulings[i] = NOT_RULED
            return i
        test = _copy(tests[BLANK], tests[NEW], ROW) if slot == NEW else tests[slot]
        own_time = float(times[i]) if options & DATED else -1.0
        if test[STATE] == CLOSED:
            ruling = DUPLICATE
        elif test[STATE] == DECIDED:
            ruling = _update(test, look, evidence, own_time, options)
        else:
            ruling = _look(test, look, evidence, float(times[i]), own_time, options)
        rulings[i] = ruling
        if ruling >= NOTABLE or slot == NEW:
            return i
        if ruling == PROGRESS:
            reports[i] = 2 * slot + (1 if is_harm(evidence) else 0)
    return len(keys)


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
def _copy(source: Floats, test: Floats, places: int) -> Floats:
    for place in range(places):
        test[place] = source[place]
    return test


@compiled
def _choose(test: Floats, look: Floats) -> None:
    """Take those options of a start or a first look that are not yet fixed."""
    if test[PLANNED] == 0:
        test[PLANNED] = look[arms.PLANNED]
    if test[SHARE] == 0:
        test[SHARE] = look[arms.SHARE]
    if test[ENDS] == 0:
        test[ENDS] = look[arms.ENDS]
    if look[arms.SIDE] != NO_SIDE and test[KEEPS_SIDE] == 0:
        test[TEST_SIDE] = look[arms.SIDE]
    if look[arms.SIGN] != 0 and test[KEEPS_BETTER] == 0:
        test[TEST_BETTER] = look[arms.SIGN]


@compiled
def _look(
    test: Floats, look: Floats, evidence: Floats, time: float, own_time: float, options: int
) -> int:
    """There is no evidence until a test has grown past its first look.

    An experiment's first looks thus set all its thresholds before any of its results can move them.
    """
    from_arms, n = look[arms.ERROR] == FROM_ARMS, look[N0] + look[N1]
    begins, revised = test[FIRST] == UNSEEN, options & REVISED != 0
    if begins:
        if 0 < (test[ENDS] if test[ENDS] != 0 else look[arms.ENDS]) < IN_1973 and time >= _IN_2001:
            return ENDS_IN_1970  # a date misread as seconds would make this look the last
        _choose(test, look)
        test[FIRST], test[COUNTED], test[ESTIMATED] = n, look[arms.COUNTED], 0 if from_arms else 1
    elif test[COUNTED] != look[arms.COUNTED] or (test[ESTIMATED] != 0) == from_arms:
        return OTHER_FORM
    if revised:
        test[CHANGED] = 1.0
        sign = order.screen(test[WATCHED:], look, own_time)
        if sign != 0:
            return DUPLICATE if sign == order.RESENT else sign
    old = revised and is_old(test[LATEST], test[LATEST_TIME], n, own_time)
    stage = BEFORE_PLAN if test[PLANNED] != 0 or test[ENDS] != 0 else NO_PLAN
    # An old look cannot end its test by the date, as a record sent again has a new timestamp.
    if 0 < test[PLANNED] <= n or (0 < test[ENDS] <= time and not old):
        stage = AT_PLAN
    ends = look[arms.FINAL] != 0 or stage == AT_PLAN
    waits = n <= test[FIRST] and not ends
    if waits and not begins:
        return DUPLICATE
    flags = IS_OLD if old else 0
    if ends:
        flags = IS_EARLY if stage == BEFORE_PLAN else 0
    if _differs(test, look):
        flags |= DIFFERS
    _weigh(test, look, evidence, test[FIRST], stage, flags, waits, options)
    if evidence[MISMATCH]:
        return CANCELLED
    threshold = test[THRESHOLD + (1 if is_harm(evidence) else 0)]
    # Asking for thresholds is slow, and those of `relay` are below 1.
    if threshold == NOT_KNOWN and not (ends or waits or (evidence[P] == 1 and options & PAIRED)):
        return NEEDS_THRESHOLDS
    if ends or (not waits and evidence[P] <= threshold):
        evidence[FLAGS] = int(evidence[FLAGS]) & ~IS_OLD  # no reader may pass over a decision
        return DECISION
    test[CHANGED] = 1.0
    if revised and not old:
        test[LATEST], test[LATEST_TIME] = n, own_time
    if revised and from_arms and (test[FIRST0] == 0 or test[FIRST1] == 0):
        test[FIRST0], test[FIRST1] = look[N0], look[N1]
    if options & TELL_OF_DESIGN and int(evidence[FLAGS]) & DIFFERS:
        return NOTABLE
    return NOTABLE if options & TELL_OF_TIME and test[ENDS] != 0 and time < 0 else PROGRESS


@compiled
def _update(test: Floats, look: Floats, evidence: Floats, own_time: float, options: int) -> int:
    """A look after the decision gives an effect, unless it is nothing new or the split has changed.

    Totals across a change can show any effect, and a winner is often ramped up.
    """
    n0, n1, from_arms = look[N0], look[N1], look[arms.ERROR] == FROM_ARMS
    n, before = n0 + n1, test[FIRST0] + test[FIRST1]
    if is_old(test[LATEST], test[LATEST_TIME], n, own_time):
        return DUPLICATE
    # An arm that gets no more units may lose a few, as when bots are removed.
    changed = from_arms and split_changed(
        n0, n1, min(test[FIRST0], n0), min(test[FIRST1], n1), n / max(before, LEAST_TUNING)
    )
    _weigh(test, look, evidence, ONE_LOOK, NO_PLAN, 0, changed, options)
    effect = evidence[EFFECT]
    if n == test[LATEST] and own_time == test[LATEST_TIME] and effect == test[LATEST_EFFECT]:
        return DUPLICATE
    test[LATEST], test[LATEST_TIME], test[LATEST_EFFECT], test[CHANGED] = n, own_time, effect, 1.0
    if from_arms and (test[FIRST0] == 0 or test[FIRST1] == 0):
        test[FIRST0], test[FIRST1] = n0, n1
    evidence[P], evidence[FLAGS] = 0.0, HAS_TURNED if effect * test[DISCOVERED] < 0 else 0
    evidence[MISMATCH] = SPLIT_CHANGED if changed else 0.0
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
    options: int,
) -> None:
    paired, revised = options & PAIRED, options & REVISED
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
