"""The weighted and cw rules that have no reference cases, against their formulas."""

import numpy as np
import pytest

from streamfdr.procedures import catalog
from tests.weights.streams import decide, informative, p_values
from tests.weights.test_steady import ALPHA, HARMFUL, side_by_side

PS, FEATURES, _ = informative(0, 1000)
WEIGHTS = np.exp(FEATURES[:, 0] - 0.5)


@pytest.mark.parametrize(
    ("name", "base", "params"),
    [("weighted-lord", "lord-recent", {"w0": 0.05}), ("weighted-lord-dep", "lord-dep", {})],
)
def test_a_weighted_rule_is_its_base_on_p_over_w(name, base, params):
    ours, theirs = (
        decide(name, PS, weights=WEIGHTS, trust_weights=True),
        decide(base, np.minimum(PS / WEIGHTS, 1), **params),
    )
    assert ours.discovery.sum() > 5
    np.testing.assert_array_equal(ours.threshold, WEIGHTS * theirs.threshold)
    np.testing.assert_array_equal(ours.wealth, theirs.wealth)


@pytest.mark.parametrize("name", [n for n in catalog.names() if n.startswith("weighted-")])
def test_a_weight_above_one_counts_as_one_unless_it_is_trusted(name):
    capped = np.minimum(WEIGHTS, 1)
    found = decide(name, PS, weights=WEIGHTS)
    assert found.discovery.any()
    np.testing.assert_array_equal(found.weight, capped)
    np.testing.assert_equal(found, decide(name, PS, weights=capped, trust_weights=True))
    assert "counts as 1" in catalog.build(name).condition
    assert "average at most 1" in catalog.build(name, params={"trust_weights": True}).condition


def test_weights_of_ten_discover_nearly_every_null_only_on_trust():
    ps, weights = np.random.default_rng(0).random(5000), np.full(5000, 10.0)
    assert (
        decide("weighted-saffron", ps, weights=weights, trust_weights=True).discovery.sum() > 4900
    )
    assert not decide("weighted-saffron", ps, weights=weights).discovery.any()


@pytest.mark.parametrize("harm", HARMFUL)
@pytest.mark.parametrize("name", [n for n in catalog.names() if n.startswith(("weighted-", "cw-"))])
def test_harmful_weights_leave_each_rule_within_its_guarantee(name, harm, use_compiled):
    use_compiled(True)
    params = {"learner": "none"} if name.startswith("cw-") else {}
    for share in (0, 0.1):
        draw = np.random.default_rng(1)
        effects = draw.random((1000, 300)) < share
        ps, weights = p_values(draw, effects), HARMFUL[harm](draw, effects)
        found = side_by_side(name, ps, weights, **params)[1]
        false, counted = (found & ~effects).sum(axis=1), np.maximum(found.sum(axis=1), 1)
        is_fdr = catalog.build(name).guarantee == "fdr"
        excess = false / counted - ALPHA if is_fdr else false - ALPHA * counted
        assert excess.mean() <= 3 * excess.std() / np.sqrt(len(excess))


@pytest.mark.parametrize("taper", [False, True])
def test_cw_lord_follows_its_formula(taper):
    gamma = {"kind": "power", "s": 2, "c": 0.6}
    wealth, latest, expected = 0.05, 0, []
    for t, (p, w) in enumerate(zip(PS, WEIGHTS, strict=True), 1):
        stake = 0.3 / t**0.5 if taper else 0.3
        expected.append(min(w * 0.05 * 0.6 / (t - latest) ** 2, stake * wealth, 1))
        wealth -= expected[-1]
        if p <= expected[-1]:
            wealth, latest = wealth + 0.05, t
    params = {"learner": "none", "gamma": gamma, "max_stake": 0.3, "taper": taper}
    assert latest
    np.testing.assert_allclose(
        decide("cw-lord", PS, weights=WEIGHTS, **params).threshold, expected, rtol=1e-9
    )
