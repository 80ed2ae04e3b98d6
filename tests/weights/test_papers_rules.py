"""The weighted and cw rules that have no reference cases, against their formulas."""

import numpy as np
import pytest

from tests.weights.streams import decide, informative

PS, FEATURES, _ = informative(0, 1000)
WEIGHTS = np.exp(FEATURES[:, 0] - 0.5)


@pytest.mark.parametrize(
    ("name", "base", "params"),
    [("weighted-lord", "lord-recent", {"w0": 0.05}), ("weighted-lord-dep", "lord-dep", {})],
)
def test_a_weighted_rule_is_its_base_on_p_over_w(name, base, params):
    ours, theirs = (
        decide(name, PS, weights=WEIGHTS),
        decide(base, np.minimum(PS / WEIGHTS, 1), **params),
    )
    assert ours.discovery.sum() > 5
    np.testing.assert_array_equal(ours.threshold, WEIGHTS * theirs.threshold)
    np.testing.assert_array_equal(ours.wealth, theirs.wealth)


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
