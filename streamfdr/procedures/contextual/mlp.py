"""`learner: mlp`: Algorithm 1 of Chen and Kasiviswanathan (2020).

A deep net gives the log of the weight, and maximises a smoothed count of discoveries. Its
parameters go by layer, unit and input, with each unit's bias last. In `work`, the layers'
inputs follow one another, each ending in a 1 for the bias.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from streamfdr.jit.marks import compiled, inlined
from streamfdr.ledger.account import THRESHOLD, VALUE, Floats
from streamfdr.procedures.contextual import scores
from streamfdr.procedures.contextual.learner import COUNT, PARAMETERS, clip, draws, exp

LAYERS = 10  # hidden
UNITS = 10
WIDTH = UNITS + 1
LIMIT = 7.0  # of the output
SHARPNESS = 100.0
BATCH = 100
RATE, BETA_1, BETA_2, EPSILON = 0.001, 0.9, 0.999, 1e-8

# The averages are Adam's first moments, its second, and then BETA_1 and BETA_2 to the power of
# the steps taken. The sums are each parameter's gradient, and then the tests in the batch.


class Mlp(NamedTuple):
    """A multilayer perceptron that takes one Adam step after every `BATCH` tests."""

    validation: Floats  # a row for each test: its features, and then its label. It may have none

    def name(self) -> Literal["mlp"]:
        return "mlp"

    def parameters(self, d: int) -> Floats:
        inputs = [d] + [UNITS] * (LAYERS - 1)
        ends = UNITS * np.cumsum(inputs)
        layers = [
            np.column_stack([drawn.reshape(UNITS, n) * math.sqrt(6 / n), np.zeros(UNITS)]).ravel()
            for n, drawn in zip(inputs, np.split(draws(ends[-1]), ends[:-1]), strict=True)
        ]
        return np.concatenate([*layers, np.zeros(WIDTH)])

    def averages(self, d: int) -> Floats:
        return np.concatenate([np.zeros(2 * size(d)), np.ones(2)])

    def sums(self, d: int) -> Floats:
        return np.zeros(size(d) + 1)

    def valid_averages(self, averages: Floats) -> bool:
        return bool(averages[len(averages) // 2 - 1 :].min() >= 0 and averages[-2:].max() <= 1)

    def weigh(self, net: Floats, work: Floats, d: int) -> float:
        return _weight(net[PARAMETERS:], work, d)

    def learn(
        self, scales: Floats, net: Floats, work: Floats, d: int, test: Floats, capped: bool
    ) -> None:
        count, end = size(d), d + 1 + LAYERS * WIDTH
        parameters = net[PARAMETERS : PARAMETERS + count]
        averages, sums = net[PARAMETERS + count : -count - 1], net[-count - 1 :]
        if not capped and abs(work[end]) < LIMIT:
            add_gradient(parameters, work, d, slope(test[VALUE], test[THRESHOLD]), sums)
        net[COUNT] += 1
        sums[count] += 1
        if sums[count] < BATCH:
            return
        sums[count] = 0.0
        earlier = work[end + 1 : end + 1 + count]
        _copy(parameters, earlier)
        _adam(parameters, averages, sums)
        if len(self.validation) and not _favours_effects(
            self.validation, scales, parameters, work, d
        ):
            _copy(earlier, parameters)


@inlined
def size(d: int) -> int:
    return UNITS * (d + 1) + (LAYERS - 1) * UNITS * WIDTH + WIDTH


@inlined
def slope(p: float, threshold: float) -> float:
    """The derivative of a smoothed discovery by the log of the weight."""
    smoothed = 1 / (1 + exp(SHARPNESS * (p - threshold)))
    return SHARPNESS * smoothed * (1 - smoothed) * threshold


@compiled
def forward(parameters: Floats, work: Floats, d: int) -> float:
    """The net's output, which is also left in `work`, after the last layer's inputs."""
    at, start, end = 0, 0, d + 1
    for _ in range(LAYERS):
        inputs = work[start:end]
        for unit in range(UNITS):
            work[end + unit] = max(_dot(parameters[at:], inputs), 0.0)
            at += len(inputs)
        work[end + UNITS] = 1.0
        start, end = end, end + WIDTH
    work[end] = _dot(parameters[at:], work[start:end])
    return float(work[end])


@compiled
def add_gradient(parameters: Floats, work: Floats, d: int, factor: float, sums: Floats) -> None:
    """Add `factor` times the output's gradient to `sums`. `forward` has filled `work`."""
    at, end = size(d), d + 1 + LAYERS * WIDTH
    # The slopes by a layer's units, and by its inputs.
    above, below = work[end + 1 : end + 1 + UNITS], work[end + 1 + UNITS : end + 1 + 2 * UNITS]
    above[0] = factor
    for layer in range(LAYERS, -1, -1):
        inputs = work[end - WIDTH if layer else 0 : end]
        units = 1 if layer == LAYERS else UNITS
        at -= units * len(inputs)
        for j in range(UNITS):
            below[j] = 0.0
        for unit in range(units):
            if above[unit]:
                first = at + unit * len(inputs)
                _add(sums[first : first + len(inputs)], above[unit], inputs)
                if layer:
                    _add(below, above[unit], parameters[first:])
        for j in range(UNITS if layer else 0):
            above[j] = below[j] if inputs[j] > 0 else 0.0
        end -= WIDTH


@inlined
def _weight(parameters: Floats, work: Floats, d: int) -> float:
    return exp(clip(forward(parameters, work, d), -LIMIT, LIMIT))


@compiled
def _adam(parameters: Floats, averages: Floats, sums: Floats) -> None:
    count = len(parameters)
    first, second = averages[:count], averages[count:]
    averages[-2] = _flush_tiny(averages[-2] * BETA_1)
    averages[-1] = _flush_tiny(averages[-1] * BETA_2)
    first_share, second_share = 1 - averages[-2], 1 - averages[-1]
    for n in range(count):
        mean = sums[n] / BATCH
        sums[n] = 0.0
        first[n] = _flush_tiny(BETA_1 * first[n] + (1 - BETA_1) * mean)
        second[n] = _flush_tiny(BETA_2 * second[n] + (1 - BETA_2) * (mean * mean))
        spread = math.sqrt(second[n] / second_share) + EPSILON
        parameters[n] += RATE * (first[n] / first_share) / spread


@compiled
def _favours_effects(
    validation: Floats, scales: Floats, parameters: Floats, work: Floats, d: int
) -> bool:
    effects, of_effects, of_nulls = 0.0, 0.0, 0.0
    for i in range(len(validation)):
        scores.standardise(scales, validation[i, :d], work[: d + 1])
        weight, label = _weight(parameters, work, d), validation[i, d]
        effects += label
        of_effects += label * weight
        of_nulls += (1 - label) * weight
    return bool(of_effects / effects > of_nulls / (len(validation) - effects))


@inlined
def _dot(weights: Floats, inputs: Floats) -> float:
    total = 0.0
    for j in range(len(inputs)):
        total += weights[j] * inputs[j]
    return total


@inlined
def _add(totals: Floats, factor: float, amounts: Floats) -> None:
    for j in range(len(totals)):
        totals[j] += factor * amounts[j]


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for n in range(len(source)):
        target[n] = source[n]


@inlined
def _flush_tiny(value: float) -> float:
    """Round a tiny value to 0, before it decays into a denormal number, which is slow."""
    return value if abs(value) > 1e-200 else 0.0
