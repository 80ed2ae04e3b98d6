import math

import numpy as np
import pytest

from streamfdr import StreamfdrError, p_value_from_rank


def test_ties_count_against_the_score_and_no_p_value_is_zero():
    scores = [-math.inf, 1, 2, 2.5, 3, math.inf]
    assert p_value_from_rank(scores, [3, 2, 1, 2]).tolist() == [1, 1, 0.8, 0.4, 0.4, 0.2]


@pytest.mark.parametrize("score", [2, 2.0, np.float32(2), np.array(2.0)])
def test_one_score_gives_a_float(score):
    assert repr(p_value_from_rank(score, [1, 2, 3])) == "0.75"


@pytest.mark.parametrize("scores", [range(10), [0, 0, 0, 1, 1, 2, 5, 5, 5, 5]])
def test_the_p_value_is_valid_for_exchangeable_scores(scores):
    ps = np.array([p_value_from_rank(x, np.delete(scores, n)) for n, x in enumerate(scores)])
    assert all((ps <= level).mean() <= level for level in ps)


@pytest.mark.parametrize(
    ("scores", "nulls"),
    [(math.nan, [1]), (1, [1, math.nan]), (1, []), ("1", [1]), (None, [1]), ([[1]], [1]), (1, 1)],
)
def test_what_cannot_be_ranked_is_refused(scores, nulls):
    with pytest.raises(StreamfdrError):
        p_value_from_rank(scores, nulls)
