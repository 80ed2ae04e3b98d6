"""Each learner's gradients against finite differences."""

import numpy as np
import pytest

from streamfdr.ledger import account
from streamfdr.procedures.contextual import default_learner, mlp

STEP = 1e-6


def differences(function, parameters):
    steps = STEP * np.eye(len(parameters))
    return [(function(parameters + h) - function(parameters - h)) / (2 * STEP) for h in steps]


@pytest.mark.parametrize("d", [1, 10])
def test_the_default_learners_gradient_matches_finite_differences(d):
    draw = np.random.default_rng(d)
    parameters = draw.standard_normal(default_learner.size(d))
    z, sums, gain, error = np.append(draw.standard_normal(d), 1), np.zeros(16), 0.7, -1.3

    def objective(at):
        default_learner.activate(at, z, sums)
        forecast = default_learner.output(at[default_learner.V :], sums) + at[default_learner.C]
        return gain * default_learner.output(at[default_learner.U :], sums) + error * forecast

    expected, slopes = differences(objective, parameters), np.zeros(len(parameters))
    objective(parameters)
    default_learner.gradient(parameters, z, sums, gain, error, slopes)
    assert np.count_nonzero(slopes) > len(slopes) / 2
    np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("d", [1, 12])
def test_the_mlp_gradient_matches_finite_differences(d):
    draw = np.random.default_rng(d)
    parameters = mlp.Mlp(np.zeros((0, 0))).parameters(d) + 0.1 * draw.standard_normal(mlp.size(d))
    work = np.zeros(200)
    work[: d + 1] = np.append(draw.standard_normal(d), 1)
    expected = differences(lambda at: 0.7 * mlp.forward(at, work, d), parameters)
    sums = np.ones(len(parameters))
    mlp.forward(parameters, work, d)
    mlp.add_gradient(parameters, work, d, 0.7, sums)
    assert np.any(sums[: 10 * (d + 1)] != 1)  # it reaches the first layer
    np.testing.assert_allclose(sums - 1, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("p", [0.001, 0.009, 0.02, 0.05])
def test_the_slope_of_a_smoothed_discovery_matches_finite_differences(p):
    threshold, at = 0.01, np.zeros(1)
    [logistic] = differences(lambda s: 1 / (1 + np.exp(100 * (p - threshold * np.exp(s[0])))), at)
    assert mlp.slope(p, threshold) == pytest.approx(logistic, rel=1e-3)  # our exp is rough

    [cubic] = differences(lambda s: 1 / (1 + (p / (threshold * np.exp(s[0]))) ** 3), at)
    test = np.zeros(account.PAYLOAD)
    test[[account.VALUE, account.THRESHOLD, account.WEIGHT]] = p, threshold, 1
    assert default_learner._gain(np.ones(4), test, False, 0.1) == pytest.approx(
        4 / 3 * cubic, rel=1e-6
    )
