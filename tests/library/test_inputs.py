"""The library takes the numbers that `replay` takes, in any container, and nothing else."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import streamfdr


def thresholds(ps):
    return streamfdr.procedure("saffron").test_many(ps).threshold.tolist()


@pytest.mark.parametrize(
    "ps",
    [
        np.array([0.001, 1, 0.25], object),
        [Decimal("0.001"), Decimal(1), Decimal("0.25")],
        (0.001, np.int64(1), Fraction(1, 4)),
        np.array([0.001, 1.0000000000000002, 0.25]),
    ],
)
def test_every_kind_of_number_gives_the_same_decisions(ps):
    rule = streamfdr.procedure("saffron")
    assert thresholds(ps) == thresholds([0.001, 1.0, 0.25])
    assert [rule.test(p).threshold for p in ps] == thresholds([0.001, 1.0, 0.25])


def test_a_p_value_just_over_one_is_one_and_the_callers_array_is_kept():
    ps = np.array([1.0000000000000002] * 3)
    discards_above_one = streamfdr.procedure("addis", tau=1).test_many(ps)
    ones = streamfdr.procedure("addis", tau=1).test_many([1, 1, 1])
    assert discards_above_one.threshold.tolist() == ones.threshold.tolist()
    assert ps[0] > 1


@pytest.mark.parametrize(
    "bad", [False, np.False_, "0.5", None, 1.000001, Decimal("NaN"), Decimal("sNaN"), 10**400]
)
@pytest.mark.parametrize("container", [list, tuple, lambda ps: np.array(ps, object)])
def test_what_is_no_p_value_is_refused_among_others(bad, container):
    rule = streamfdr.procedure("saffron")
    fresh = rule.save()
    with pytest.raises(streamfdr.StreamfdrError):
        rule.test_many(container([0.5, bad]))
    with pytest.raises(streamfdr.StreamfdrError):
        rule.test(bad)
    assert rule.save() == fresh
