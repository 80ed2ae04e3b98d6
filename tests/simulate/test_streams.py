import math
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from streamfdr.simulate import presets, tuning
from streamfdr.simulate.streams import Gaussian, upper_tail


def draw(seed=1, **model):
    return Gaussian(**model)(np.random.default_rng(seed))


def test_upper_tail_is_accurate_for_large_z():
    z = np.linspace(-8, 36, 500)
    np.testing.assert_allclose(upper_tail(z), stats.norm.sf(z), rtol=1e-11)


def test_effects_occur_only_during_bursts():
    random = np.random.default_rng(1)
    effect, z, on = random.random(20_000) < 0.5, random.standard_normal(20_000), False
    for j, u in enumerate(random.random(20_000)):
        on ^= bool(u < (0.02 if on else 0.001))
        effect[j] &= on
    stream = draw(tests=20_000, share=0.5, null_mean=-1, bursts=True)
    assert effect.any()
    assert (stream.effect == effect).all()
    np.testing.assert_allclose(stream.p, stats.norm.sf(z + np.where(effect, 3, -1)), rtol=1e-11)


def test_the_quiet_start_of_a_stream_has_no_effects():
    assert draw(tests=10, share=1, quiet=0.9).effect.tolist() == [False] * 9 + [True]


def test_correlation_stays_inside_a_batch_and_leaves_nulls_uniform():
    p = draw(tests=40_000, share=0, batch=2, correlation=0.6).p
    z = stats.norm.isf(p)
    assert np.corrcoef(z[::2], z[1::2])[0, 1] == pytest.approx(0.6, abs=0.02)
    assert np.corrcoef(z[1:-1:2], z[2::2])[0, 1] == pytest.approx(0, abs=0.03)
    assert stats.kstest(p[::2], "uniform").pvalue > 0.001


def test_extras_are_valid_and_leave_the_p_values_alone():
    model = {"tests": 100_000, "share": 0.2, "mean": 1}
    stream = draw(**model, e_values=True, weights=True, features=True, delay=4)
    null = ~stream.effect
    assert (stream.p == draw(**model).p).all()
    assert stream.e[null].mean() == pytest.approx(1, abs=0.02)
    assert stream.weights[null].mean() == pytest.approx(1, abs=0.02)
    assert stream.weights[~null].mean() == pytest.approx(math.e, abs=0.1)
    assert abs(np.corrcoef(stream.p[null], stream.features[null, 0])[0, 1]) < 0.015
    assert stream.delays.min() == 0
    assert stream.delays.mean() == pytest.approx(4, abs=0.06)


def test_chance_streams_have_the_share_of_effects_in_their_names():
    cases = {case.stream: case for case in presets.PRESETS["contextual"]({})[0].cases}
    for percent in (2, 10):
        stream = cases[f"chance, {percent}% effects"].draw(np.random.default_rng(1))
        assert round(100 * stream.effect.mean()) == percent


@pytest.mark.parametrize("null_mean", [0, -1])
def test_the_suggested_window_is_nearly_the_cheapest(null_mean):
    def true_cost(lambda_, tau):
        z = stats.norm.isf([lambda_, tau])
        low, high = 0.8 * stats.norm.sf(z - null_mean) + 0.2 * stats.norm.sf(z - 3)
        return (high - low) / (tau - lambda_)

    best = tuning.suggest(draw(tests=200_000, share=0.2, null_mean=null_mean).p)
    least = min(true_cost(*edges) for edges in combinations(np.arange(1, 21) / 20, 2))
    assert best.cost == pytest.approx(true_cost(best.lambda_, best.tau), abs=4 * best.error)
    assert true_cost(best.lambda_, best.tau) < 1.03 * least


def test_uniform_p_values_seldom_give_a_narrow_window():
    windows = [tuning.suggest(np.random.default_rng(seed).random(1000)) for seed in range(40)]
    assert np.median([each.tau - each.lambda_ for each in windows]) > 0.4
