from dataclasses import replace

import numpy as np
import pandas
import pytest

import streamfdr
from streamfdr.simulate import custom
from streamfdr.simulate.methods import Method
from streamfdr.simulate.presets import relay
from streamfdr.simulate.streams import Gaussian
from streamfdr.simulate.study import measure
from tests.relay.literal import Literal


def results(study, stream, trials):
    cases = [case for case in study.cases if case.stream == stream]
    return measure(replace(study, cases=cases).with_trials(trials))


@pytest.mark.parametrize(
    ("stream", "trials", "breaks_tandem"),
    [
        ("uniform nulls", 100, False),
        ("16 partitions", 100, False),
        ("exact Poisson tests", 20, False),
        ("always-valid, mean 4", 3, False),
        ("autocorrelation 0.9", 100, True),
        ("each 20 share a control", 100, True),
    ],
)
def test_the_default_keeps_the_fdr(stream, trials, breaks_tandem):
    ours, tandem, _ = results(relay.errors(), stream, trials)
    assert ours.fdr.mean < 0.05
    assert ours.power.mean > 0.1
    assert (tandem.fdr.mean > 0.08) == breaks_tandem


def test_shares_keep_the_fdr_of_all_teams_together():
    apart, shared = results(relay.shares(), "200 tests a team", 100)
    assert shared.fdr.mean < 0.05 < apart.fdr.mean


def test_the_simulated_shares_are_those_of_a_policy():
    stream = relay.Teams(200)(np.random.default_rng(1))
    teams = [f"t{team}" for team in range(relay.TEAMS)]
    frame = pandas.DataFrame({"p_value": stream.p, "team": teams * 200})
    decided = streamfdr.decide(frame, family="team", shares=dict.fromkeys(teams, 0.05))
    found = relay.shares().cases[0].methods[1].prepare(0.05)(stream)
    assert found.any()
    assert found.tolist() == decided["discovery"].tolist()


@pytest.mark.parametrize("as_lags", [False, True])
@pytest.mark.parametrize("partitions", [1, 3])
@pytest.mark.parametrize("delay", [0, 20])
def test_batches_reach_the_rule(as_lags, partitions, delay):
    stream = Gaussian(tests=1000, share=0.3, delay=delay, weights=True)(np.random.default_rng(2))
    ends = np.arange(1000) + (stream.delays if delay else 0)
    rules = [Literal(pot=1 / partitions) for _ in range(partitions)]
    thresholds = []
    for test, weight in enumerate(stream.weights):
        declared = {"lag": test % 150 // partitions} if as_lags else {"batch": test // 150}
        thresholds.append(rules[test % partitions].start(test, weight=weight, **declared))
        if test % 150 == 149:
            for rule in rules:
                rule.earn(*rule.batches.pop(test // 150, (0.0, 0)))
        for ended in np.flatnonzero(ends == test).tolist():
            rules[ended % partitions].end(ended, stream.p[ended])
    method = Method("", "relay", batch=150, partitions=partitions, as_lags=as_lags)
    found = method.prepare(0.05)(stream).tolist()
    assert found == (stream.p <= thresholds).tolist()
    assert found != replace(method, batch=None).prepare(0.05)(stream).tolist()


@pytest.mark.parametrize(
    "design",
    [{}, {"delay": 5}, {"batch": 20, "partitions": 4}, {"stream": "always-valid"}],
    ids=str,
)
def test_with_no_rule_named_the_default_comes_first(design):
    (case,) = custom.study(custom.Design(**design)).cases
    assert case.methods[0].label == "relay"
