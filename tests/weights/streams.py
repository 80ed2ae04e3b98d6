"""Generated tests whose truth is known."""

import numpy as np
from scipy.special import expit, ndtr

import streamfdr


def p_values(draw, effects):
    return ndtr(-draw.standard_normal(effects.shape) - 3 * effects)


def informative(seed, count, d=4):
    """The first three features set the chance of an effect, which is about 10%."""
    draw = np.random.default_rng(seed)
    features = draw.standard_normal((count, d))
    effects = draw.random(count) < expit(-3.2 + features[:, 0] + features[:, 1] - features[:, 2])
    return p_values(draw, effects), features, effects


def decide(name, ps, *, weights=None, features=None, **params):
    rule = streamfdr.procedure(name, alpha=0.1, **params)
    return rule.test_many(ps, weights=weights, features=features)


def trained(name="contextual", count=3000, **params):
    ps, features, _ = informative(99, count)
    rule = streamfdr.procedure(name, alpha=0.1, **params)
    rule.test_many(ps, features=features)
    return rule


def events(ps, features):
    return [
        {"id": n, "p_value": p, "features": row}
        for n, (p, row) in enumerate(zip(ps.tolist(), features.tolist(), strict=True))
    ]
