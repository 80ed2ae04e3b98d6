"""What a test's looks show of their order, as one loop that runs plain or compiled."""

from typing import Any

import numpy as np

from streamfdr.evidence.arms import COUNTED, ERROR, M0, M1, N0, N1
from streamfdr.evidence.formulas import FROM_ARMS, Floats
from streamfdr.jit.marks import compiled

JUDGED = 24  # different looks of each test
_FALL = 0.99  # a total that loses less has only been cleaned, as of bots

# A test's row. Totals take four places: each arm's units, and each one's successes or 0.
_NOW, _LAST, _MOST = 0, 4, 8
_LOOKS = 12
_SHARED_CONTROLS = 13  # looks that differ from the one before only in the treatment
_RISES = 14  # looks that are larger than the one before
_FALLS = 15  # that have a total below the one before
_CROSSINGS = 16  # and another above it, which a look that is only late cannot have
_BEHIND = 17  # that have a total below any before
# A look's moment is the control's size, with its own time or -1.
_MOMENTS, _TIED, _SIZES = 18, 19, 20  # how many differ; how many recur; how many sizes differ
_DONE = 21
_MARK, _SIZE, _TIME = 22, 22 + JUDGED, 22 + 2 * JUDGED  # each has a place for every look
ROW = 22 + 3 * JUDGED

# What a look shows, as a sum. The first three say that it is a new look, and how it compares.
IS_STEP, RISES, FALLS, FALLING, REVERSED, SHARED_ID = 1, 2, 4, 8, 16, 32


def marks_of(looks: Floats) -> Floats:
    """A hash of each look's sizes and means."""
    marks = np.zeros(len(looks), np.uint64)
    for place in (N0, M0, N1, M1):
        marks = (marks ^ (looks[:, place] + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        marks ^= marks >> np.uint64(32)
    return (marks >> np.uint64(11)).astype(np.float64)


def watch_looks(
    tests: Floats, slots: Any, looks: Floats, marks: Floats, times: Any, shown: Any
) -> None:
    """`slots` has each look's row in `tests`: negated if the row begins anew, and 0 for none."""
    for i in range(len(slots)):
        test, look = tests[abs(slots[i])], looks[i]
        if slots[i] < 0:
            for place in range(_MARK):
                test[place] = 0.0
        if slots[i] == 0 or test[_DONE] != 0 or _has_seen(test, marks[i]):
            continue
        counted = look[COUNTED] != 0
        test[_NOW], test[_NOW + 1] = look[N0], look[N1]
        test[_NOW + 2] = np.rint(look[M0] * look[N0]) if counted else 0.0
        test[_NOW + 3] = np.rint(look[M1] * look[N1]) if counted else 0.0
        _note(test, look, marks[i], float(times[i]))
        if test[_LOOKS] > 1:
            step, sign = _compare(test), _sign(test, counted)
            shown[i] = step + sign
            test[_DONE] = 1.0 if sign != 0 or test[_LOOKS] == JUDGED else 0.0
        for total in range(4):
            test[_LAST + total] = test[_NOW + total]
            test[_MOST + total] = max(test[_MOST + total], test[_NOW + total])


@compiled
def _has_seen(test: Floats, mark: float) -> bool:
    for earlier in range(int(test[_LOOKS])):  # noqa: SIM110 (it is compiled)
        if test[_MARK + earlier] == mark:
            return True
    return False


@compiled
def _note(test: Floats, look: Floats, mark: float, time: float) -> None:
    """An estimate's size counts its variant too, so a near one at the same time is alike."""
    count, size = int(test[_LOOKS]), look[N0]
    if look[ERROR] != FROM_ARMS and time >= 0:
        for earlier in range(count):
            near = test[_SIZE + earlier]
            if test[_TIME + earlier] == time and abs(near - size) <= near / 30:
                size = near
                break
    as_large = alike = 0
    for earlier in range(count):
        if test[_SIZE + earlier] == size:
            as_large += 1
            alike += 1 if test[_TIME + earlier] == time else 0
    if alike and look[COUNTED] != 0 and test[_NOW + 2] == test[_LAST + 2]:
        test[_SHARED_CONTROLS] += 1
    if alike < 2:
        test[_TIED if alike else _MOMENTS] += 1
    test[_SIZES] += 0 if as_large else 1
    test[_MARK + count], test[_SIZE + count], test[_TIME + count] = mark, size, time
    test[_LOOKS] += 1


@compiled
def _compare(test: Floats) -> int:
    shown = IS_STEP
    if test[_NOW] + test[_NOW + 1] > test[_LAST] + test[_LAST + 1]:
        test[_RISES] += 1
        shown += RISES
    if _is_below(test, _NOW, _MOST):
        test[_BEHIND] += 1
        if _is_below(test, _NOW, _LAST):
            test[_FALLS] += 1
            test[_CROSSINGS] += 1 if _is_below(test, _LAST, _NOW) else 0
            shown += FALLS
    return shown


@compiled
def _is_below(test: Floats, totals: int, other: int) -> bool:
    for total in range(4):  # noqa: SIM110 (it is compiled)
        if test[totals + total] + 1 < _FALL * test[other + total]:
            return True
    return False


@compiled
def _sign(test: Floats, counted: bool) -> int:
    steps, moments, tied, behind = test[_LOOKS] - 1, test[_MOMENTS], test[_TIED], test[_BEHIND]
    # Successes that only grow, in both arms, may be one test's outcomes coming in late.
    contradicts = not counted or test[_FALLS] != 0 or test[_SHARED_CONTROLS] > 1
    if contradicts and tied > 1 and 3 * tied >= 2 * moments:
        return SHARED_ID
    if behind < 2:
        return 0
    if test[_RISES] == 0 and test[_SIZES] > 2:
        return REVERSED
    mostly_behind = test[_FALLS] >= 3 and behind >= 4 and 3 * behind >= 2 * steps
    return FALLING if mostly_behind or test[_CROSSINGS] >= max(3.0, steps / 3) else 0
