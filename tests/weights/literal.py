"""`steady` and the default learner, written out as the manual states them. They share no code with
the package, and take no care over speed."""

import math

import numpy as np


def added(values):
    """From the first to the last. `sum` compensates for rounding, from Python 3.12 on."""
    total = 0.0
    for value in values:
        total += value
    return total


class Steady:
    def __init__(self, alpha, lambda_=0.15, tau=1.0):
        self.alpha, self.w0, self.lambda_, self.tau = alpha, 0.8 * alpha, lambda_, tau
        self.pots, self.started, self.found = [0.0] * 20, 0, 0
        self.deposit(self.w0, [3**k / 4**k for k in range(1, 21)])

    def deposit(self, credit, shape):
        self.pots = [x + (credit / added(shape)) * b for x, b in zip(self.pots, shape, strict=True)]

    def test(self, p, w):
        self.started += 1
        stakes = [x * (w / (w + (4**k - 1))) for k, x in enumerate(self.pots, 1)]
        left = [x - s for x, s in zip(self.pots, stakes, strict=True)]
        self.pots = [0.0 if x < 1e-200 else x for x in left]
        threshold = min(self.lambda_, (self.tau - self.lambda_) * added(stakes))
        if not self.lambda_ < p <= self.tau:
            self.pots = [x + s for x, s in zip(self.pots, stakes, strict=True)]
        if p <= threshold:
            h = min(8 * math.sqrt(self.started), 16384)
            credit = self.alpha if self.found else self.alpha - self.w0
            self.deposit(credit, [min(1, h / 4**k) for k in range(1, 21)])
            self.found += 1
        return threshold


def contextual_weights(ps, features, alpha):
    """For features that are continuous, and never missing."""
    d, rule, weights = features.shape[1], Steady(alpha), []
    draws = [2 * pow(48271, n + 1, 2**31 - 1) / (2**31 - 1) - 1 for n in range(16 * (d + 1))]
    H = np.reshape(draws, (16, d + 1)) / math.sqrt(d + 1)
    U, V, c = np.zeros(16), np.zeros(16), np.zeros(1)
    squares = [np.zeros_like(parameter) for parameter in (H, U, V, c)]
    A, B, Y, M, knots, m = 0.0, 0.0, 0.0, 1.0, np.zeros((5, d)), 0
    for n, (p, x) in enumerate(zip(ps, features, strict=True)):
        z = np.array([_score(x[j], knots[:, j]) if m else 0.0 for j in range(d)] + [1.0])
        if n % 128 == 127:
            m = min(m + 1, 64)
            knots += (np.sort(features[n - 127 : n + 1], axis=0)[[2, 19, 63, 108, 125]] - knots) / m
        sigma = np.where(H @ z > 0, 1, np.tile([0, -1], 8))
        h = sigma * (H @ z)
        w = np.clip((1 + np.clip(U @ h, -30, 30) / 65536) ** 65536 / M, 1 / 30, 30)
        weights.append(w)
        threshold = rule.test(p, w)

        rho, charged = 1 / min(n + 10, 2000), p > 0.15
        u = (min(p, threshold) / max(p, threshold, 1e-300)) ** 3
        near, cost = 4 * u / (1 + u) ** 2, w * charged
        strength = max(0, math.sqrt(max(0, -math.frexp(max(p, 1e-300))[1])) - 2)
        A, B, Y = A + rho * (near - A), B + rho * (cost - B), Y + rho * (strength - Y)
        M *= 1 + rho * (w - 1) * charged
        g = near - cost * A / max(B, 1e-9)
        if (g > 0 and (w == 30 or threshold == 0.15)) or (g < 0 and w == 1 / 30):
            g = 0.0
        e = strength / max(Y, 0.01) - 1 - (V @ h + c[0])
        gradients = np.outer(sigma * (g * U + e * V), z), g * h, e * h, e
        eta = 0.002 / math.sqrt((1 + min(n, 1e6) / 1e4) * max(1, d / 10))
        for parameter, v, G in zip((H, U, V, c), squares, gradients, strict=True):
            v += rho * (G**2 + 0.001 - v)
            parameter += eta * G / np.sqrt(v)
    return weights


def _score(value, knots):
    k = np.clip(np.searchsorted(knots, value) - 1, 0, 3)
    return np.clip(k - 2 + (value - knots[k]) / (knots[k + 1] - knots[k]), -4, 4)
