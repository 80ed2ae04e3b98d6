"""Where control of the FDR is easily lost, by seeded simulation."""

import numpy as np
import pytest
from scipy.special import ndtr

from streamfdr.procedures import catalog

ALPHA = 0.05


def standard_error(shares):
    return np.std(shares) / np.sqrt(len(shares))


def any_discovery(name, shards, trials=3000, partitions=16, tests=60):
    """With no effects, a trial's share of false discoveries is 1 if it has any."""
    accounts = catalog.build(name, ALPHA).accounts(shards)
    families = np.repeat([accounts.open() for _ in range(trials * partitions)], tests)
    ps = np.random.default_rng(0).random(len(families))
    return accounts.test_many(families, ps).discoveries.reshape(trials, -1).any(axis=1)


@pytest.mark.parametrize("name", ["lord++", "saffron", "saffron-ai", "addis", "d-lord", "lond"])
def test_the_fdr_is_controlled_over_16_partitions_with_no_effects(name):
    shares = any_discovery(name, shards=16)
    assert shares.mean() + 3 * standard_error(shares) < ALPHA


def test_a_whole_budget_for_each_partition_would_break_fdr_control():
    assert any_discovery("saffron", shards=1).mean() > 4 * ALPHA


def shares_when_futile_tests_end(end, trials=300, tests=500, delay=1):
    accounts, draw, shares = (
        catalog.build("addis-async", ALPHA).accounts(),
        np.random.default_rng(0),
        [],
    )
    for _ in range(trials):
        effects = draw.random(tests) < 0.1
        ps = ndtr(-draw.standard_normal(tests) - 3 * effects)
        family, tickets, answers = accounts.open(), [], []
        for now in range(tests + delay):
            if now < tests:
                tickets.append(accounts.start(family))
            if (old := now - delay) >= 0:
                answers.append(len(tickets) + old)
                if ps[old] > 0.25:
                    end(accounts, family, tickets[old])
                else:
                    accounts.result(family, tickets[old], ps[old])
        found = accounts.flush().discoveries[answers]
        shares.append(np.sum(found & ~effects) / max(found.sum(), 1))
    return np.array(shares)


def test_cancelling_futile_tests_keeps_the_fdr():
    shares = shares_when_futile_tests_end(lambda accounts, *test: accounts.cancel(*test))
    assert 0 < shares.mean() + 3 * standard_error(shares) < ALPHA


def test_reporting_futile_tests_as_p_equal_to_1_would_break_fdr_control():
    shares = shares_when_futile_tests_end(lambda accounts, *test: accounts.result(*test, 1.0))
    assert shares.mean() - 3 * standard_error(shares) > ALPHA


def decaying_shares(delta, trials=6000, span=200, effects=40):
    """Amid nulls, effects that `mem-lord++` finds only if it has found nothing before them."""
    params = {"w0": ALPHA, "delta": delta, "gamma": {"values": [1 / span] * span}}
    accounts = catalog.build("mem-lord++", ALPHA, params).accounts()
    ps = np.random.default_rng(0).random((trials, 2 * span + effects - 10))
    first, null = span - 10, np.ones(ps.shape[1], bool)
    null[first : first + effects] = False
    ps[:, ~null] = ALPHA / span * delta * (1 - 1e-9)
    ps[:, first] = ALPHA / span * (1 - 1e-9)
    families = np.repeat([accounts.open() for _ in range(trials)], len(null))
    found = accounts.test_many(families, ps.ravel()).discoveries.reshape(ps.shape)
    found = found * float(delta) ** np.arange(len(null))[::-1]
    return found[:, null].sum(axis=1) / np.maximum(found.sum(axis=1), 1)


def test_mem_lord_can_exceed_alpha_but_not_alpha_plus_w0():
    fading, lasting = decaying_shares(0.99999), decaying_shares(1)
    assert fading.mean() - 3 * standard_error(fading) > 1.5 * ALPHA
    assert fading.mean() + 3 * standard_error(fading) < 2 * ALPHA
    assert lasting.mean() + 3 * standard_error(lasting) < ALPHA
