"""Each way of feeding a rule, against the library called one event at a time."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import streamfdr
from streamfdr.errors import Untestable
from streamfdr.procedures import catalog
from streamfdr.simulate.methods import UNCORRECTED, Method, bh_on_each_batch
from streamfdr.simulate.streams import Gaussian

N, BATCH = 603, 25
MODEL = Gaussian(tests=N, share=0.3, delay=15, e_values=True, weights=True, features=True)
STREAM = MODEL(np.random.default_rng(3))
BATCHES = np.split(STREAM.p, range(BATCH, N, BATCH))


def decided(name, params=None, **settings):
    decide = Method(name, name, params or {}, **settings).prepare(0.05)
    decide(MODEL(np.random.default_rng(4)))  # an earlier trial must leave nothing behind
    found = decide(STREAM).tolist()
    assert 0 < sum(found) < N
    return found


@pytest.mark.parametrize(
    ("name", "values", "given"),
    [
        ("saffron", STREAM.p, {}),
        ("e-lond", STREAM.e, {}),
        ("steady", STREAM.p, {"weights": STREAM.weights}),
        ("contextual", STREAM.p, {"features": STREAM.features}),
        ("saffron-lag", STREAM.p, {"lags": np.arange(N) % BATCH}),
    ],
)
def test_one_test_at_a_time_matches_the_library(name, values, given):
    expected = streamfdr.procedure(name).test_many(values, **given).discovery
    assert decided(name, batch=BATCH) == expected.tolist()


@pytest.mark.parametrize("name", ["saffron-async", "steady-async"])
def test_a_result_comes_after_as_many_starts_as_its_delay(name):
    rule, ends, expected = streamfdr.procedure(name), np.arange(N) + STREAM.delays, [None] * N
    for now in range(ends.max() + 1):
        if now < N:
            rule.start(now, weight=STREAM.weights[now] if name == "steady-async" else None)
        for test in np.flatnonzero(ends == now).tolist():
            expected[test] = rule.result(test, STREAM.p[test]).discovery
    assert decided(name) == expected
    assert expected != decided(name.removesuffix("-async"))


@pytest.mark.parametrize("name", ["saffron-minibatch", "batch-bh"])
def test_batches_match_the_library(name):
    rule = streamfdr.procedure(name)
    expected = np.concatenate([rule.test_batch(batch).discovery for batch in BATCHES])
    assert decided(name, batch=BATCH) == expected.tolist()


def test_a_deadline_is_the_end_of_the_batch():
    deadlines = np.repeat(np.arange(1, len(BATCHES) + 1) * BATCH, BATCH)[:N]
    expected = streamfdr.procedure("toad").test_batch(STREAM.p, deadlines=deadlines).discovery
    assert decided("toad", batch=BATCH) == expected.tolist() != decided("online-bh")


def test_baselines_match_scipy():
    by_scipy = np.concatenate([stats.false_discovery_control(batch) for batch in BATCHES]) <= 0.05
    assert (bh_on_each_batch(BATCH).prepare(0.05)(STREAM) == by_scipy).all()
    assert decided("bh") == (stats.false_discovery_control(STREAM.p) <= 0.05).tolist()
    assert (UNCORRECTED.prepare(0.05)(STREAM) == (STREAM.p <= 0.05)).all()


@pytest.mark.parametrize("shared", [True, False])
def test_tests_go_to_partitions_round_robin(shared):
    found = decided("saffron", partitions=4, shares_guarantee=shared)
    for partition in range(4):
        accounts, ps = catalog.build("saffron").accounts(4 if shared else 1), STREAM.p[partition::4]
        expected = accounts.test_many(np.full(len(ps), accounts.open()), ps).discoveries
        assert found[partition::4] == expected.tolist()


def test_a_stream_may_fill_the_horizon_but_not_pass_it():
    decided("saffron", {"horizon": 201}, partitions=3)
    with pytest.raises(Untestable, match="horizon"):
        decided("saffron", {"horizon": 301}, partitions=2)


def test_an_empty_stream_has_no_decisions():
    decide = Method("", "batch-bh").prepare(0.05)
    assert not len(decide(replace(STREAM, p=np.zeros(0))))
