"""Studies of weights learnt from features: how much power they add, and why."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from streamfdr.procedures.library import procedure
from streamfdr.simulate.methods import Method, named
from streamfdr.simulate.presets.steady import Data, in_order, shuffled
from streamfdr.simulate.streams import Stream, upper_tail
from streamfdr.simulate.study import Case, Study

ALPHA = 0.1
TESTS, TRIALS, FEATURES = 100_000, 20, 10
RULES = named("lord-recent++", "cw-lord++", "lord++", "saffron", "steady", "contextual")
TWO_PERCENT, TEN_PERCENT = -5.2, -3.2  # intercepts that give these shares of effects
TRAINING_TESTS, TRAINING_SEED = 30_000, 999


def study(data: Data) -> Study:
    cases = [
        Case("size, 10% effects", partial(_size, 0.1), RULES, TRIALS),
        Case("size, 50% effects", partial(_size, 0.5), RULES, TRIALS),
        Case("chance, 2% effects", partial(_chance, TWO_PERCENT, TESTS), RULES, TRIALS),
        Case("chance, 10% effects", partial(_chance, TEN_PERCENT, TESTS), RULES, TRIALS),
        Case("chance, 10% effects, 1,000 tests", partial(_chance, TEN_PERCENT, 1000), RULES, 500),
        Case("noise, 5% effects", partial(_noise, 0.05, TESTS), RULES, TRIALS),
        Case("noise, 0.5% effects", partial(_noise, 0.005, TESTS), RULES, TRIALS),
        Case("noise, no effects, 10,000 tests", partial(_noise, 0, 10_000), RULES, 2000),
    ]
    for name, stream in data.items():
        cases += [in_order(name, stream, RULES), shuffled(name, stream, RULES, TRIALS)]
    return Study("contextual", "Weights learnt from features", cases, ALPHA, seed_of=_seed)


def learners() -> Study:
    constant = {"learner": "none", "taper": True}
    rules = [
        *named("lord-recent++", "cw-lord++"),
        Method("cw-lord++, noise for features", "cw-lord++", view=_with_others_features),
        Method("cw-lord++, every weight 1,000", "cw-lord++", constant, view=_with_huge_weights),
        Method("cw-lord++, no guard", "cw-lord++", {"max_stake": 1, "taper": False}),
    ]
    cases = [
        Case(f"size, {share:.0%} effects", partial(_size, share), rules, TRIALS)
        for share in (0.1, 0.5, 0.9)
    ]
    training = _chance(TEN_PERCENT, TRAINING_TESTS, np.random.default_rng(TRAINING_SEED))
    trained = procedure("contextual", ALPHA)
    trained.test_many(training.p, features=training.features)
    frozen = {"model": trained.model()}
    learning = {**frozen, "frozen": False}
    short = partial(_chance, TEN_PERCENT, 1000)
    rules = [
        *named("steady", "contextual"),
        Method("contextual, frozen model", "contextual", frozen),
        Method("contextual, misled model", "contextual", learning, view=_with_signs_reversed),
    ]
    cases.append(Case("chance, 10% effects, 1,000 tests", short, rules, 500))
    return Study("learners", "What the learners learn", cases, ALPHA, seed_of=_seed)


def _seed(trial: int) -> int:
    return 1000 + trial


def _size(share: float, random: Generator) -> Stream:
    """The model of Chen and Kasiviswanathan: features tell how large an effect is."""
    slopes = random.uniform(-2, 2, FEATURES)
    effect = random.random(TESTS) < share
    x = random.standard_normal((TESTS, FEATURES)) * math.sqrt(2 * math.log(TESTS))
    x += 0.1 * effect[:, None]
    z = random.standard_normal(TESTS) + effect * (x * slopes).sum(axis=1)
    return Stream(2 * upper_tail(np.abs(z)), effect, features=x)


def _chance(intercept: float, tests: int, random: Generator) -> Stream:
    """Three of the features tell how likely an effect is."""
    x = random.standard_normal((tests, FEATURES))
    effect = random.random(tests) < 1 / (1 + np.exp(-(intercept + x[:, 0] + x[:, 1] - x[:, 2])))
    return Stream(upper_tail(random.standard_normal(tests) + 3 * effect), effect, features=x)


def _noise(share: float, tests: int, random: Generator) -> Stream:
    x = random.standard_normal((tests, FEATURES))
    effect = random.random(tests) < share
    return Stream(upper_tail(random.standard_normal(tests) + 3 * effect), effect, features=x)


def _with_others_features(stream: Stream) -> Stream:
    assert stream.features is not None
    return replace(stream, features=stream.features[::-1])


def _with_signs_reversed(stream: Stream) -> Stream:
    assert stream.features is not None
    return replace(stream, features=-stream.features)


def _with_huge_weights(stream: Stream) -> Stream:
    return replace(stream, weights=np.full(len(stream.p), 1000.0))
