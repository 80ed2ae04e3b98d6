"""`learner: default`. It raises the weight where p-values land near their thresholds more often
than their cost warrants.

The net has one hidden layer and two outputs. The first is the log of the weight. The second
forecasts the strength of the evidence, and serves only to shape the hidden units.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from streamfdr.jit.marks import compiled, inlined
from streamfdr.ledger.account import CHARGED, THRESHOLD, VALUE, WEIGHT, Floats
from streamfdr.procedures.contextual.learner import COUNT, PARAMETERS, clip, draws, exp

UNITS = 16
HEAVIEST = 30.0
LIGHTEST = 1 / HEAVIEST
RATE = 0.002
DAMPING = 0.001  # without it, rare and meaningless gradients would take full steps

# The parameters.
U = 0  # from the units to the log of the weight
V = UNITS  # to the forecast
C = 2 * UNITS  # the forecast's bias
H = C + 1  # from the inputs to the units: all units' for the first input, and so on

# The averages: the mean square of each parameter's gradient, and then these.
MEAN_NEAR, MEAN_COST, MEAN_STRENGTH, NORM = range(-4, 0)


class DefaultLearner(NamedTuple):
    """A small neural net that takes one gradient step after each test."""

    rate: float = RATE

    def name(self) -> Literal["default"]:
        return "default"

    def parameters(self, d: int) -> Floats:
        inputs = draws(UNITS * (d + 1)).reshape(UNITS, d + 1) / math.sqrt(d + 1)
        return np.concatenate([np.zeros(H), inputs.T.ravel()])

    def averages(self, d: int) -> Floats:
        averages = np.zeros(size(d) + 4)
        averages[NORM] = 1.0
        return averages

    def sums(self, d: int) -> Floats:
        return np.zeros(0)

    def valid_averages(self, averages: Floats) -> bool:
        return bool(averages.min() >= 0 and averages[NORM] > 0)

    def weigh(self, net: Floats, work: Floats, d: int) -> float:
        parameters, sums = net[PARAMETERS:], work[d + 1 : d + 1 + UNITS]
        activate(parameters, work[: d + 1], sums)
        log_weight = clip(output(parameters[U:V], sums), -30.0, 30.0)
        return clip(exp(log_weight) / net[NORM], LIGHTEST, HEAVIEST)

    def learn(
        self, scales: Floats, net: Floats, work: Floats, d: int, test: Floats, capped: bool
    ) -> None:
        parameters = net[PARAMETERS : PARAMETERS + size(d)]
        averages = net[PARAMETERS + size(d) :]
        z, sums = work[: d + 1], work[d + 1 : d + 1 + UNITS]
        slopes = work[d + 1 + UNITS : d + 1 + UNITS + size(d)]
        count = net[COUNT]
        rho = 1 / min(count + 10, 2000.0)

        gain = _gain(averages, test, capped, rho)
        forecast = output(parameters[V:C], sums) + parameters[C]
        error = _strength(averages, test[VALUE], rho) - 1 - forecast
        gradient(parameters, z, sums, gain, error, slopes)
        rate = self.rate / math.sqrt((1 + min(count, 1e6) / 1e4) * max(1.0, d / 10))
        _step(parameters, averages, slopes, rho, rate)
        net[COUNT] += 1


@inlined
def size(d: int) -> int:
    return H + UNITS * (d + 1)


@compiled
def activate(parameters: Floats, z: Floats, sums: Floats) -> None:
    """Fill `sums` with each unit's input."""
    for i in range(len(sums)):
        sums[i] = 0.0
    for j in range(len(z)):
        column, score = parameters[H + j * UNITS :], z[j]
        for i in range(len(sums)):
            sums[i] += column[i] * score


@inlined
def output(weights: Floats, sums: Floats) -> float:
    total = 0.0
    for i in range(UNITS):
        total += weights[i] * (_slope(i, sums[i]) * sums[i])
    return total


@compiled
def gradient(
    parameters: Floats, z: Floats, sums: Floats, gain: float, error: float, slopes: Floats
) -> None:
    """Fill `slopes` with the gradient of gain·(the first output) + error·(the second)."""
    biases = slopes[len(slopes) - len(sums) :]  # the last input is 1
    for i in range(UNITS):
        slope = _slope(i, sums[i])
        slopes[U + i] = gain * (slope * sums[i])
        slopes[V + i] = error * (slope * sums[i])
        biases[i] = slope * (gain * parameters[U + i] + error * parameters[V + i])
    slopes[C] = error
    for j in range(len(z) - 1):
        column, score = slopes[H + j * UNITS :], z[j]
        for i in range(len(biases)):
            column[i] = biases[i] * score


@inlined
def _slope(unit: int, total: float) -> float:
    """Units take turns at being a rectifier and an absolute value."""
    return 1.0 if total > 0 else -1.0 * (unit & 1)


@inlined
def _gain(averages: Floats, test: Floats, capped: bool, rho: float) -> float:
    """What a greater weight would have gained this test, less what it would have cost."""
    p, threshold, weight = test[VALUE], test[THRESHOLD], test[WEIGHT]
    ratio = min(p, threshold) / max(p, threshold, 1e-300)
    u = ratio * ratio * ratio
    near = 4 * u / ((1 + u) * (1 + u))  # the slope of a discovery, smoothed on the log scale
    cost = weight * test[CHARGED]
    averages[MEAN_NEAR] += rho * (near - averages[MEAN_NEAR])
    averages[MEAN_COST] += rho * (cost - averages[MEAN_COST])
    if test[CHARGED]:  # keeps the mean weight of charged tests at 1
        averages[NORM] *= 1 + rho * (weight - 1)
    gain = near - cost * averages[MEAN_NEAR] / max(averages[MEAN_COST], 1e-9)
    at_limit = (capped or weight == HEAVIEST) if gain > 0 else weight == LIGHTEST
    return 0.0 if at_limit else float(gain)


@inlined
def _strength(averages: Floats, p: float, rho: float) -> float:
    """The strength of the evidence, as a multiple of its mean."""
    exponent = math.frexp(max(p, 1e-300))[1]
    strength = max(0.0, math.sqrt(max(0, -exponent)) - 2)
    averages[MEAN_STRENGTH] += rho * (strength - averages[MEAN_STRENGTH])
    return float(strength / max(averages[MEAN_STRENGTH], 0.01))


@compiled
def _step(parameters: Floats, squares: Floats, slopes: Floats, rho: float, rate: float) -> None:
    for n in range(len(parameters)):
        square = squares[n] + rho * (slopes[n] * slopes[n] + DAMPING - squares[n])
        squares[n] = square
        parameters[n] += rate * slopes[n] / math.sqrt(square)
