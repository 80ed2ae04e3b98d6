"""What a test's looks show of their order, as code that runs plain or compiled.

A late, resent or corrected look is ordinary, so each sign of a fault needs several.
"""

from typing import Any

import numpy as np

from streamfdr.evidence.arms import COUNTED, ERROR, M0, M1, N0, N1
from streamfdr.evidence.formulas import FROM_ARMS, Floats
from streamfdr.jit.marks import compiled

JUDGED = 24  # different looks of each test
_AT_ONE_MOMENT = 8  # of those, so that a test with many metrics has room for its second day
_FALL = 0.99  # a total that loses less has only been cleaned, as of bots

# A test's row, which is stored while the test is open.
DONE, _SIGN, _LOOKS = 0, 1, 2
_SHARED_CONTROLS = 3  # looks that differ from the one before only in the treatment
_RISES = 4  # looks that are larger than the one before
_FALLS = 5  # that have a total below the one before
_CROSSINGS = 6  # and another above it, which a look that is only late cannot have
_BEHIND = 7  # that have a total below any before
# A look's moment is the control's size, with its own time or -1.
_MOMENTS, _TIED, _SIZES = 8, 9, 10  # how many differ; how many recur; how many sizes differ
# Totals take four places: each arm's units, and each one's successes or 0.
_NOW, _LAST, _MOST = 11, 15, 19
_HEAD, _HEAD_TIME, _HEAD_MARK = 23, 27, 28  # of the last look that continued those before it
_MARK, _SIZE, _TIME = 29, 30, 31  # these recur for every look
ROW = _MARK + 3 * JUDGED

# What a look shows, as a sum. The first three say that it is a new look, and how it compares.
IS_STEP, RISES, FALLS, FALLING, REVERSED, SHARED_ID = 1, 2, 4, 8, 16, 32
RESENT = -1

SIGNS = {
    FALLING: "its totals often fall from one look to the next. Each look must hold the running "
    "totals since launch, and not one day's counts. Put the looks in order of date, and give each "
    "variant and metric its own id.",
    REVERSED: "its later looks are smaller than its first, so none of them can be tested. Put the "
    "oldest first, and send the running totals since launch.",
    SHARED_ID: "its looks contradict each other: at one size they have different totals, as when "
    "variants or metrics share an id. Give each its own id, as with `id: [experiment, variant, "
    "metric]` in `fields`. If they are one test's totals, restated, put the time at which each was "
    "computed in `fields.time`.",
}


def watch_looks(tests: Floats, slots: Any, looks: Floats, times: Any, shown: Any) -> None:
    """`slots` has each look's row in `tests`, or 0 for none."""
    for i in range(len(slots)):
        test, look = tests[slots[i]], looks[i]
        if slots[i] != 0 and test[DONE] == 0:
            mark = _take(test, look)
            if not _has_seen(test, mark):
                shown[i] = _watch(test, look, mark, float(times[i]))


@compiled
def screen(test: Floats, look: Floats, time: float) -> int:
    """0 if a look may be tested; or else `RESENT`, or the sign that its test has shown.

    After a sign, a look must continue the last that was tested. So one series is tested, with one
    look at each moment, and a test goes on once its producer sends running totals.
    """
    if test[DONE] != 0 and test[_SIGN] == 0:
        return 0
    mark = _take(test, look)
    seen = _has_seen(test, mark)
    if not seen and test[DONE] == 0:
        _watch(test, look, mark, time)
    if test[DONE] != 0 and test[_SIGN] == 0:
        for place in range(DONE + 1, ROW):  # so that they take no room in a save
            test[place] = 0.0
        return 0
    dated = time >= 0 and test[_HEAD_TIME] >= 0
    later = time > test[_HEAD_TIME] if dated else test[_NOW] > test[_HEAD]
    if test[_LOOKS] == 1 or (later and not _is_below(test, _NOW, _HEAD)):
        for total in range(4):
            test[_HEAD + total] = test[_NOW + total]
        test[_HEAD_TIME], test[_HEAD_MARK] = time, mark
    if test[_SIGN] == 0 or mark == test[_HEAD_MARK]:
        return 0
    return RESENT if seen else int(test[_SIGN])


@compiled
def _take(test: Floats, look: Floats) -> float:
    """Put a look's totals in the row, and return a number that tells it from other looks."""
    counted = look[COUNTED] != 0
    test[_NOW], test[_NOW + 1] = look[N0], look[N1]
    test[_NOW + 2] = np.rint(look[M0] * look[N0]) if counted else 0.0
    test[_NOW + 3] = np.rint(look[M1] * look[N1]) if counted else 0.0
    means = 0.7548776662466927 * look[M0] + look[M1]
    return float((look[N0] + 0.5698402909980532 * look[N1]) * (means if means != 0 else 1e-200))


@compiled
def _has_seen(test: Floats, mark: float) -> bool:
    for earlier in range(int(test[_LOOKS])):  # noqa: SIM110 (it is compiled)
        if test[_MARK + 3 * earlier] == mark:
            return True
    return False


@compiled
def _watch(test: Floats, look: Floats, mark: float, time: float) -> int:
    """What a look shows that has not been seen before."""
    if not _note(test, look, mark, time):
        return 0
    shown = 0
    if test[_LOOKS] > 1:
        shown = _compare(test)
        test[_SIGN] = sign = _sign(test, look[COUNTED] != 0)
        test[DONE] = 1.0 if sign != 0 or test[_LOOKS] == JUDGED else 0.0
        shown += sign
    for total in range(4):
        test[_LAST + total] = now = test[_NOW + total]
        if now > test[_MOST + total]:
            test[_MOST + total] = now
    return shown


@compiled
def _note(test: Floats, look: Floats, mark: float, time: float) -> bool:
    """An estimate's size counts its variant too, so a near one at the same time is alike."""
    end, size = 3 * int(test[_LOOKS]), look[N0]
    if look[ERROR] != FROM_ARMS and time >= 0:
        for earlier in range(0, end, 3):
            near = test[_SIZE + earlier]
            if test[_TIME + earlier] == time and abs(near - size) <= near / 30:
                size = near
                break
    as_large = alike = 0
    for earlier in range(0, end, 3):
        if test[_SIZE + earlier] == size:
            as_large += 1
            alike += 1 if test[_TIME + earlier] == time else 0
    if alike == _AT_ONE_MOMENT:
        return False
    if alike and look[COUNTED] != 0 and test[_NOW + 2] == test[_LAST + 2]:
        test[_SHARED_CONTROLS] += 1
    if alike < 2:
        test[_TIED if alike else _MOMENTS] += 1
    test[_SIZES] += 0 if as_large else 1
    test[_MARK + end], test[_SIZE + end], test[_TIME + end] = mark, size, time
    test[_LOOKS] += 1
    return True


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
