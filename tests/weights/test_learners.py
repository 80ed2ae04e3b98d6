"""What the learners arrive at, and that no features can harm them."""

import csv
import math

import numpy as np
import pytest

import streamfdr
from streamfdr.errors import Untestable
from streamfdr.procedures.contextual import scores
from tests.data import data_file
from tests.engine.driving import Driver, answers, partition, policy, reasons, records
from tests.weights import literal
from tests.weights.streams import decide, events, informative, p_values

LEARNING = pytest.mark.parametrize("name", ["contextual", "cw-lord++"])  # one for each learner


def genes(name):
    with data_file(name).open() as file:
        table = np.array([(r["p_value"], r["x_log_count"]) for r in csv.DictReader(file)], float)
    return table[:, 0], table[:, 1:]


def test_the_weights_learnt_on_the_bottomly_data_are_as_expected():
    ps, features = genes("bottomly.csv")
    weights = decide("contextual", ps, features=features, tau=0.5).weight[[199, 999, -1]]
    np.testing.assert_allclose(weights, [0.8604450, 1.0654515, 0.7403728], rtol=0, atol=5e-8)


@pytest.mark.parametrize(
    ("file", "expected"), [("airway.csv", [4966, 5217, 3960]), ("bottomly.csv", [1666, 1744, 1261])]
)
def test_the_discoveries_in_gene_data_are_as_expected(file, expected):
    ps, features = genes(file)
    found = [
        decide("steady", ps, tau=0.5),
        decide("contextual", ps, features=features, tau=0.5),
        decide("cw-lord++", ps, features=features),
    ]
    assert [each.discovery.sum() for each in found] == expected


@pytest.mark.parametrize("d", [3, 15])
def test_the_default_learner_follows_its_formulas(d):
    ps, features, _ = informative(0, 2200, d)
    weights = decide("contextual", ps, features=features).weight
    assert weights.max() > 2 * weights.min()  # there is something to compare
    np.testing.assert_allclose(weights, literal.contextual_weights(ps, features, 0.1), rtol=1e-7)


@pytest.mark.parametrize(
    ("knots", "expected"),
    [
        ([0, 1, 2, 4, 8], {-9: -4, -1: -3, 0.5: -1.5, 2: 0, 3: 0.5, 10: 2.5, 1e299: 4}),
        ([0, 0, 0, 1, 1], {-1e-9: -4, 0: -1, 0.5: 0.5, 1: 1.5, 1.1: 4}),
        ([5, 5, 5, 5, 5], {4: -4, 5: 0, 6: 4, 1e300: 0, -math.inf: 0, math.nan: 0}),
    ],
)
def test_features_are_standardised_by_their_quantiles(knots, expected):
    scale, z = np.zeros(scores.WIDTH), np.zeros(2)
    scale[:6] = [*knots, 1]
    for value, score in expected.items():
        scores.standardise(scale, np.array([value], float), z)
        assert z.tolist() == [score, 1]


def test_informative_features_add_power_and_keep_the_error_rate():
    ps, features, effects = informative(1, 100_000)
    plain, learnt = decide("steady", ps), decide("contextual", ps, features=features)
    assert learnt.discovery[effects].mean() > plain.discovery[effects].mean() + 0.08
    assert 1 - effects[learnt.discovery].mean() < 0.1 + 0.01  # three standard errors


@pytest.mark.parametrize(("share", "trials"), [(0.05, 5), (0.005, 40)])
def test_noise_for_features_costs_at_most_two_percent_of_the_power(share, trials):
    plain = learnt = 0
    for trial in range(trials):
        draw = np.random.default_rng([5, trial])
        features, effects = draw.standard_normal((100_000, 10)), draw.random(100_000) < share
        ps = p_values(draw, effects)
        plain += decide("steady", ps).discovery[effects].sum()
        learnt += decide("contextual", ps, features=features).discovery[effects].sum()
    assert learnt >= 0.98 * plain > 0


AWKWARD = {
    "constant": lambda x: np.full_like(x, 7.0),
    "zero": lambda x: -0.0 * x,
    "huge": lambda x: np.sign(x) * 9.9e299,
    "too huge": lambda x: np.sign(x) * np.where(abs(x) < 1, 1.7e308, np.inf),
    "tiny": lambda x: np.round(x) * 5e-324,
    "of every size": lambda x: np.sign(x) * 10 ** np.clip(200 * x, -320, 308),
    "tiny, then huge": lambda x: np.concatenate([x[:5000] * 1e-310, x[5000:] * 1e299]),
    "missing": lambda x: np.full_like(x, np.nan),
    "often missing": lambda x: np.where(x > 0, np.nan, x),
    "growing": lambda x: np.cumsum(abs(x), axis=0),
}


@LEARNING
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_features_give_no_nan_and_do_not_stop_discoveries(name, kind):
    draw = np.random.default_rng(2)
    effects = draw.random(20_000) < 0.1
    ps, features = p_values(draw, effects), AWKWARD[kind](draw.standard_normal((20_000, 3)))
    ps[::997], ps[1::997] = 0.0, 1.0
    rule = streamfdr.procedure(name, alpha=0.1)
    found = rule.test_many(ps, features=features)
    for column in (found.weight, found.threshold, found.wealth):
        assert np.isfinite(column).all() and column.min() > 0
    base = decide("steady" if name == "contextual" else "lord-recent++", ps)
    assert found.discovery[-5000:].sum() > 0.9 * base.discovery[-5000:].sum()
    streamfdr.procedure(name, model=rule.model())  # which refuses a NaN anywhere in the learner


@LEARNING
def test_a_partition_takes_awkward_features_and_refuses_another_length(name):
    lists = [None, [1, 2], [1], [None, 1e308], [1, 2, 3], None, [0, 0], list(range(1025))]
    sent = [{"p_value": 0.2} | ({} if row is None else {"features": row}) for row in lists]
    result = partition(name).step(records(sent))
    assert reasons(result) == ["invalid_value", "invalid_value", "over_limit"]
    kept = answers(partition(name).step(records([sent[n] for n in (0, 1, 3, 5, 6)])))
    assert [x["threshold"] for x in answers(result)] == [x["threshold"] for x in kept]
    assert kept[0]["weight"] == 1 and all(x["threshold"] > 0 for x in kept)


@LEARNING
def test_features_of_another_length_change_nothing(name):
    rule = streamfdr.procedure(name)
    rule.test(0.2, features=[1, 2])
    before = rule.save()
    with pytest.raises(Untestable, match="have 2 features, and this one has 3"):
        rule.test(0.2, features=[1, 2, 3])
    with pytest.raises(Untestable, match="have 2 features, and this one has 1"):
        rule.test_many([0.2, 0.3], features=[[1], [2]])
    assert rule.save() == before


@LEARNING
def test_a_test_may_have_features_up_to_the_limit(name):
    ps, features, _ = informative(3, 300, 1024)
    rule, one_by_one = streamfdr.procedure(name), streamfdr.procedure(name)
    weights = rule.test_many(ps, features=features).weight
    assert np.isfinite(weights).all() and weights[-1] != 1
    for p, row in zip(ps, features, strict=True):
        one_by_one.test(p, features=row)
    assert one_by_one.save() == rule.save()


def test_until_there_are_features_or_with_no_learner_contextual_is_steady():
    ps, features, _ = informative(4, 500)
    weights = np.exp(features[:, 0])
    np.testing.assert_equal(decide("contextual", ps), decide("steady", ps))
    given = decide("contextual", ps, weights=weights, learner="none")
    np.testing.assert_equal(given, decide("steady", ps, weights=weights))


@pytest.mark.parametrize(
    ("name", "learner"),
    [
        ("contextual", "default"),
        ("contextual", "mlp"),
        ("cw-lord++", "mlp"),
        ("cw-saffron", "default"),
    ],
)
def test_a_partition_restarted_often_gives_the_librarys_bits(name, learner):
    ps, features, _ = informative(5, 1500)
    expected = decide(name, ps, features=features, learner=learner)
    settings, sent = policy(name, alpha=0.1, params={"learner": learner}), events(ps, features)
    unbroken, running, store, told = Driver(settings, 0, 1), Driver(settings, 0, 1), {}, []
    unbroken.step(records(sent))
    for first in range(0, len(sent), 173):  # out of step with the buffers and the batches
        told += answers(running.step(records(sent[first : first + 173], first)))
        store.update(running.changes())
        running = Driver.restore(settings, 0, 1, [x for x in store.items() if x[1] is not None])
    assert [answer["weight"] for answer in told] == expected.weight.tolist()
    assert [answer["threshold"] for answer in told] == expected.threshold.tolist()
    assert dict(running.fields()) == dict(unbroken.fields())


def test_each_family_learns_alone():
    ps, features, _ = informative(6, 600)
    sent = events(ps, features)
    for event in sent[1::2]:
        del event["features"][2:]
    told = answers(
        partition("contextual", alpha=0.1, family="key").step(
            records(sent, keys=[b"a", b"b"] * 300)
        )
    )
    for first, d in ((0, 4), (1, 2)):
        alone = decide("contextual", ps[first::2], features=features[first::2, :d])
        assert [answer["weight"] for answer in told[first::2]] == alone.weight.tolist()


@pytest.mark.parametrize("name", ["contextual", "steady"])
@pytest.mark.parametrize("seen", [0, 400])
def test_explain_shows_the_weight_and_changes_nothing(name, seen):
    ps, features, _ = informative(7, seen + 1)
    sent = [event | {"weight": 2.5} for event in events(ps, features)]
    running = partition(name)
    running.step(records(sent[:seen]))
    before, record = dict(running.fields()), records(sent[seen:], seen)
    text = " ".join(running.explain(record))
    assert dict(running.fields()) == before
    [answer] = answers(running.step(record))
    assert f"weight is {answer['weight']:.6g}." in text
    assert f"threshold of {answer['threshold']:.6g}." in text


def test_the_cap_on_stakes_keeps_a_cw_rule_from_losing_all_its_wealth():
    ps, features, _ = informative(8, 30_000)
    printed = decide("cw-lord++", ps, features=features, max_stake=1, taper=False)
    guarded, base = decide("cw-lord++", ps, features=features), decide("lord-recent++", ps)
    assert printed.threshold[-1] == 0
    assert guarded.discovery.sum() > base.discovery.sum()
