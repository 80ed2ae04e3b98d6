"""The two places where a natural shortcut would lose control of the FDR, by seeded simulation."""

import numpy as np
import pytest
from scipy.special import ndtr

from streamfdr.procedures import catalog

ALPHA = 0.05


def standard_error(shares):
    return np.std(shares) / np.sqrt(len(shares))


def any_discovery(name, shards, trials=3000, partitions=16, tests=60):
    """With no effects, a trial's share of false discoveries is 1 if it has any."""
    book = catalog.build(name, ALPHA).book(shards)
    families = np.repeat([book.open() for _ in range(trials * partitions)], tests)
    ps = np.random.default_rng(0).random(len(families))
    return book.test_many(families, ps).discoveries.reshape(trials, -1).any(axis=1)


@pytest.mark.parametrize("name", ["lord++", "saffron", "saffron-ai", "addis", "d-lord", "lond"])
def test_the_fdr_over_16_partitions_with_no_effects(name):
    shares = any_discovery(name, shards=16)
    assert shares.mean() + 3 * standard_error(shares) < ALPHA


def test_a_whole_budget_for_each_partition_would_break_it():
    assert any_discovery("saffron", shards=1).mean() > 4 * ALPHA


def shares_when_futile_tests_end(end, trials=300, tests=500, delay=1):
    book, draw, shares = catalog.build("addis-async", ALPHA).book(), np.random.default_rng(0), []
    for _ in range(trials):
        effects = draw.random(tests) < 0.1
        ps = ndtr(-draw.standard_normal(tests) - 3 * effects)
        family, tickets, answers = book.open(), [], []
        for now in range(tests + delay):
            if now < tests:
                tickets.append(book.start(family))
            if (old := now - delay) >= 0:
                answers.append(len(tickets) + old)
                if ps[old] > 0.25:
                    end(book, family, tickets[old])
                else:
                    book.result(family, tickets[old], ps[old])
        found = book.flush().discoveries[answers]
        shares.append(np.sum(found & ~effects) / max(found.sum(), 1))
    return np.array(shares)


def test_cancelling_futile_tests_keeps_the_fdr():
    shares = shares_when_futile_tests_end(lambda book, *test: book.cancel(*test))
    assert 0 < shares.mean() + 3 * standard_error(shares) < ALPHA


def test_reporting_them_as_p_equal_to_1_would_break_it():
    shares = shares_when_futile_tests_end(lambda book, *test: book.result(*test, 1.0))
    assert shares.mean() - 3 * standard_error(shares) > ALPHA
