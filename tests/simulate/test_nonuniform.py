"""Valid p-values on which a rule that discards loses its guarantee, and the safe rules keep it."""

import numpy as np
from scipy import stats

import streamfdr
from streamfdr.simulate import custom
from streamfdr.simulate.methods import LOOKS_PER_ROUND, STARTS_PER_ROUND, named
from streamfdr.simulate.nonuniform import LOOKS, AlwaysValid, Poisson
from streamfdr.simulate.streams import Gaussian
from streamfdr.simulate.study import measure


def fdrs(trials, **design):
    results = measure(custom.study(custom.Design(**design)).with_trials(trials))
    return {result.rule: result.fdr.mean for result in results}


def test_poisson_p_values_are_the_exact_tails():
    ps = np.unique(Poisson(tests=5000, share=0.5, mean=4)(np.random.default_rng(0)).p)[::-1]
    np.testing.assert_allclose(ps[:10], stats.poisson.sf(np.arange(10) - 1, 0.1), rtol=1e-12)


def test_always_valid_p_values_are_valid_at_their_lowest():
    lowest = AlwaysValid(tests=50_000, share=0)(np.random.default_rng(0)).running_p.min(axis=1)
    for level in (0.01, 0.1, 0.5):
        assert level / 3 < np.mean(lowest <= level) < level


def test_autocorrelated_scores_stay_standard_normal():
    ps = Gaussian(tests=100_000, share=0, autocorrelation=0.9)(np.random.default_rng(0)).p
    z = stats.norm.isf(ps)
    assert abs(z.std() - 1) < 0.03
    assert abs(np.corrcoef(z[1:], z[:-1])[0, 1] - 0.9) < 0.01


def test_always_valid_tests_are_fed_as_a_producer_would_send_them():
    stream = AlwaysValid(tests=403, share=0.3)(np.random.default_rng(0))
    rule, running, found = streamfdr.procedure("steady-async"), {}, np.zeros(403, bool)
    for now in range(403 // STARTS_PER_ROUND + LOOKS + 1):
        for test, threshold in list(running.items()):
            first = (now - test // STARTS_PER_ROUND - 1) * LOOKS_PER_ROUND
            for look, p in enumerate(stream.running_p[test, first:][:LOOKS_PER_ROUND], first + 1):
                if p <= threshold or look == LOOKS:
                    found[test] = rule.result(test, p).discovery
                    del running[test]
                    break
        for test in range(403)[now * STARTS_PER_ROUND : (now + 1) * STARTS_PER_ROUND]:
            running[test] = rule.start(test).threshold
    assert not running
    assert found.sum() > 10
    assert np.array_equal(named("steady-async")[0].prepare(0.05)(stream), found)


def test_discrete_p_values_break_the_rules_that_discard_but_not_tandem():
    found = fdrs(20, stream="discrete", tests=10_000, share=[0.01], mean=4)
    assert found["steady"] < 0.05
    assert found["addis"] > 0.5
    assert found["tandem"] < 0.05


def test_always_valid_p_values_break_the_rules_that_discard_unless_tau_is_1():
    found = fdrs(3, stream="always-valid", tests=3000, share=[0.1], mean=4)
    assert found["addis-async"] > 0.1
    assert found["steady-async"] < 0.05
