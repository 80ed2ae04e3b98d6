"""The warnings about suspect p-values: what raises each, and what must not."""

import csv
from collections import Counter

import numpy as np
import pytest

from streamfdr.engine.stream_warnings import StreamWarnings
from streamfdr.procedures import catalog
from streamfdr.simulate.nonuniform import Poisson
from streamfdr.simulate.streams import Gaussian
from tests.data import data_file


def raised(ps, name="addis", **params):
    return StreamWarnings(catalog.build(name, params=params)).check(np.asarray(ps, float))


def drawn(model):
    return model(np.random.default_rng(0)).p


def public(name):
    with data_file(f"{name}.csv").open(encoding="utf-8") as lines:
        return [float(row["p_value"]) for row in csv.DictReader(lines)]


DISCRETE = drawn(Poisson(tests=10_000, share=0.01, mean=4))
DEPENDENT = drawn(Gaussian(tests=10_000, share=0.1, autocorrelation=0.9))


@pytest.mark.parametrize("model", [{"share": 0}, {"share": 0.8}, {"share": 0.1, "null_mean": -1}])
def test_valid_independent_p_values_raise_nothing(model):
    ps = drawn(Gaussian(tests=200_000, **model))
    assert raised(ps) == {}
    assert raised(ps.round(3)).keys() <= {"rounded"}
    assert raised(ps.round(3).clip(0.001)) == {}


def test_a_filtered_stream_is_flagged_after_100_tests_and_after_each_1000():
    ps = np.random.default_rng(0).random(3000) / 5
    counts = [raised(ps[:n])["few_large"] for n in (99, 100, 999, 1000, 3000)]
    assert counts == [0, 1, 1, 2, 4]


def test_a_large_p_value_takes_100_from_the_sum():
    ps = [0.5] * 500 + [0.76] + [0.5] * 600
    assert raised(ps[:-1]) == {}
    assert raised(ps) == {"few_large": 1}


def test_one_sorted_block_is_flagged_and_a_constant_stream_is_not():
    assert raised(np.linspace(0.3, 0.99, 128)) == {"alike_neighbours": 1}
    assert raised([0.9] * 10_000) == {}


@pytest.mark.parametrize(
    ("name", "params", "flagged"),
    [
        ("tandem", {}, True),
        ("steady-async", {}, True),
        ("lond", {}, True),
        ("lond", {"form": "max"}, False),
        ("online-fallback", {}, False),
        ("steady-minibatch", {}, False),
        ("batch-bh", {}, False),
    ],
)
def test_dependence_is_flagged_unless_the_rule_allows_for_it(name, params, flagged):
    assert ("alike_neighbours" in raised(DEPENDENT, name, **params)) == flagged


@pytest.mark.parametrize(
    ("name", "params", "remedy"),
    [
        ("addis", {}, "Use the default rule, relay, or set `tau: 1`."),
        ("addis-async", {}, "Set `tau: 1`."),
        ("tandem", {"discard": True}, "Set `discard: false`."),
    ],
)
def test_discrete_p_values_are_flagged_under_a_rule_that_discards(name, params, remedy):
    warnings = StreamWarnings(catalog.build(name, params=params))
    [message] = warnings.new_messages(warnings.check(DISCRETE))
    assert message.startswith("Many p-values equal 1")
    assert message.endswith(remedy)


def test_discrete_p_values_are_not_flagged_under_a_safe_rule():
    assert raised(DISCRETE, "tandem") == {}
    assert raised(DISCRETE, "steady") == {}


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("decimals", [1, 2, 3])
def test_p_values_rounded_to_zero_are_flagged(decimals, kind):
    ps = np.random.default_rng(0).random(20_000).round(decimals).astype(kind)
    assert raised(ps, "relay") == {"rounded": (ps == 0).reshape(-1, 20).any(axis=1).sum()}
    assert raised(ps, "relay")["rounded"] > 0


def test_zeros_from_underflow_are_not_flagged():
    ps = np.random.default_rng(0).random(2000)
    ps[::7] = ps[1000:1100] = 0
    assert raised(ps, "relay") == {}


def test_the_same_values_raise_warnings_however_they_are_grouped():
    ps = np.concatenate([DEPENDENT[:1500] / 5, DISCRETE[:500], np.linspace(0.3, 0.9, 700)])
    ps = np.concatenate([ps, DEPENDENT[:400].round(2)])
    one_by_one = StreamWarnings(catalog.build("addis"))
    each = [one_by_one.check(ps[i : i + 1]) for i in range(len(ps))]
    assert len(sum(each, Counter())) == 4
    for size in (7, 99, 1500, len(ps)):
        grouped = StreamWarnings(catalog.build("addis"))
        for i in range(0, len(ps), size):
            assert grouped.check(ps[i : i + size]) == sum(each[i : i + size], Counter())


def test_real_readings_are_flagged_at_row_3903():
    ps = public("nab_ec2_cpu")
    assert raised(ps[:3902], "tandem") == {}
    assert raised(ps[:3903], "tandem") == {"alike_neighbours": 1}


@pytest.mark.parametrize("name", ["upworthy", "airway", "bottomly", "asos", "impc_male"])
def test_public_experiments_pass_the_first_two_checks(name):
    assert raised(public(name), "tandem") == {}
