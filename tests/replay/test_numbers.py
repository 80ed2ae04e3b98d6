"""A column of numbers gives what its cells would, spelt one by one."""

import numpy as np
import pandas as pd
import pytest

import streamfdr
from streamfdr.files.numbers import Numbers, spelt
from streamfdr.files.typed import text


def floats(seed):
    draw = np.random.default_rng(seed)
    edges = 10.0 ** np.arange(-20, 20)
    near = [edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), [0, 5e-324, 1e300, np.nan]]
    drawn = draw.normal(size=5000) * 10.0 ** draw.integers(-25, 25, 5000)
    values = np.concatenate([*near, drawn, drawn.round()])
    return np.concatenate([values, -values])


def test_floats_are_spelt_as_python_spells_them():
    values = floats(1)
    assert spelt(values) == [repr(x).replace("nan", "") for x in values.tolist()]
    for alone in (1e-9, 1e-6, 1e-5, 1e16):
        assert spelt(np.array([alone])) == [repr(alone)]


def test_a_column_of_numbers_is_spelt_as_its_cells_are():
    values = floats(2)
    values = values[~(abs(values) >= 2**53)]
    assert list(Numbers.of(values)) == list(map(text, values.tolist()))
    assert list(Numbers.of([7, 0.5]).take([1, -1, 0])) == ["0.5", "", "7"]


@pytest.mark.parametrize("number", [2**53 + 1, -(2**53), np.inf])
def test_numbers_that_a_float_may_change_are_left_to_the_text(number):
    assert Numbers.of(np.array([1, number])) is None


def test_a_column_of_numbers_may_be_named_for_a_second_field():
    frame = pd.DataFrame({"p_value": [0.4, 0.001, 0.3]})
    with pytest.warns(UserWarning, match="3 of 3 rows were not tested"):
        decided = streamfdr.decide(frame, fields={"type": "p_value"})
    assert set(decided.outcome) == {"dead_letter"}
