"""What happens to the FDR when a producer breaks a condition that no rule can check."""

import numpy as np
from numpy.random import Generator

from streamfdr.procedures.interface import Bools, Floats
from streamfdr.simulate.methods import named
from streamfdr.simulate.streams import Gaussian, Stream, upper_tail
from streamfdr.simulate.study import Case, Study

TESTS, SHARE, MEAN, TRIALS = 1000, 0.1, 3.0, 2000
PROMISING = 0.05
LOOKS = 14
METRICS, CORRELATION = 4, 0.9
PAST_SCORES = 100

_valid_stream = Gaussian(tests=TESTS, share=SHARE, mean=MEAN)


def study() -> Study:
    saffron = named("saffron")
    both = named("saffron", "saffron-minibatch", batch=METRICS)
    cases = [
        Case("every test, in order, once", _valid_stream, saffron, TRIALS),
        Case(f"only tests with p ≤ {PROMISING}", _only_promising, saffron, TRIALS),
        Case("sorted by p", _sorted, saffron, TRIALS),
        Case(f"those with p ≤ {PROMISING} first", _promising_first, saffron, TRIALS),
        Case("each sent as it reaches significance", _as_they_finish, saffron, TRIALS),
        Case(f"the best of {LOOKS} looks", _best_look, saffron, TRIALS),
        Case(f"{METRICS} metrics an experiment, correlation {CORRELATION}", _metrics, both, TRIALS),
        Case("a score from 0 to 1 in place of p", _score, saffron, TRIALS),
        Case(f"a rank among {PAST_SCORES} null scores", _rank, saffron, TRIALS),
    ]
    return Study("producers", "Producers that break the rules", cases)


def _only_promising(random: Generator) -> Stream:
    stream = _valid_stream(random)
    assert stream.effect is not None
    sent = stream.p <= PROMISING
    unsent = int(np.count_nonzero(stream.effect & ~sent))
    return Stream(stream.p[sent], stream.effect[sent], unsent_effects=unsent)


def _sorted(random: Generator) -> Stream:
    stream = _valid_stream(random)
    return _in_order_of(stream.p, stream)


def _promising_first(random: Generator) -> Stream:
    stream = _valid_stream(random)
    return _in_order_of(stream.p > PROMISING, stream)


def _in_order_of(keys: Floats | Bools, stream: Stream) -> Stream:
    assert stream.effect is not None
    order = np.argsort(keys, kind="stable")
    return Stream(stream.p[order], stream.effect[order])


def _looks(random: Generator) -> tuple[Bools, Floats, Floats]:
    """Return the effects, the share of the data at each look, and each test's sum at each look."""
    effect = random.random(TESTS) < SHARE
    time = np.arange(1, LOOKS + 1) / LOOKS
    noise = random.standard_normal((TESTS, LOOKS)).cumsum(axis=1) / np.sqrt(LOOKS)
    return effect, time, noise + MEAN * np.outer(effect, time)


def _as_they_finish(random: Generator) -> Stream:
    """All tests start together. The p-values are anytime-valid, so only their order is wrong."""
    effect, time, sums = _looks(random)
    ratios = np.exp(MEAN * sums - MEAN**2 * time / 2)
    ps = np.minimum(1 / np.maximum.accumulate(ratios, axis=1), 1)
    end = np.minimum((ps > PROMISING).sum(axis=1), LOOKS - 1)
    order = np.argsort(end, kind="stable")
    return Stream(ps[order, end[order]], effect[order])


def _best_look(random: Generator) -> Stream:
    effect, time, sums = _looks(random)
    return Stream(upper_tail((sums / np.sqrt(time)).max(axis=1)), effect)


def _metrics(random: Generator) -> Stream:
    """An experiment moves all of its metrics or none."""
    effect = np.repeat(random.random(TESTS // METRICS) < SHARE, METRICS)
    common = np.repeat(random.standard_normal(TESTS // METRICS), METRICS)
    z = np.sqrt(CORRELATION) * common + np.sqrt(1 - CORRELATION) * random.standard_normal(TESTS)
    return Stream(upper_tail(z + MEAN * effect), effect)


def _z_scores(random: Generator) -> tuple[Bools, Floats]:
    effect = random.random(TESTS) < SHARE
    return effect, random.standard_normal(TESTS) + MEAN * effect


def _score(random: Generator) -> Stream:
    """Draw scores like a classifier's: they rank the tests as p does, but are overconfident."""
    effect, z = _z_scores(random)
    return Stream(1 / (1 + np.exp(3 * z)), effect)


def _rank(random: Generator) -> Stream:
    effect, z = _z_scores(random)
    past = np.sort(random.standard_normal(PAST_SCORES))
    return Stream((1 + PAST_SCORES - np.searchsorted(past, z)) / (PAST_SCORES + 1), effect)
