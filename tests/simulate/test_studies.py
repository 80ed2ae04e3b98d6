import dataclasses
import math
from dataclasses import replace

import numpy as np
import pytest

from streamfdr.procedures import catalog
from streamfdr.simulate import custom, plots, presets
from streamfdr.simulate.methods import UNCORRECTED, named
from streamfdr.simulate.streams import Gaussian
from streamfdr.simulate.study import Case, Study, measure, summarise


def test_estimates_match_a_worked_example():
    found, true, effects = np.array([[0.0, 4, 10], [0, 3, 5], [0, 6, 5]])
    result = summarise(None, "rule", found, true, effects)
    assert result.fdr == pytest.approx((0.25, 0.25 / math.sqrt(3)))
    assert result.power == pytest.approx((0.5, 0.5 / math.sqrt(3)))
    assert result.mfdr == pytest.approx((6 / 15, math.sqrt((0.4**2 + 0.6**2 + 1) / 2 / 3) / 5))
    assert result.fwer == pytest.approx((2 / 3, 1 / 3))


def test_known_values_lie_within_the_errors():
    """BH's FDR is exactly α times the share of nulls; a lone test's power is Φ(2 − 1.645)."""
    case = Case("s", Gaussian(tests=200, share=0.4, mean=2), [*named("bh"), UNCORRECTED], 1500)
    bh, uncorrected = measure(Study("", "", [case]))
    assert bh.fdr.mean == pytest.approx(0.03, abs=4 * bh.fdr.error)
    assert uncorrected.power.mean == pytest.approx(0.63876, abs=4 * uncorrected.power.error)
    assert uncorrected.power.error == pytest.approx(math.sqrt(0.639 * 0.361 / 80 / 1500), rel=0.1)


def test_only_the_most_powerful_of_best_of_is_reported():
    case = Case("s", Gaussian(tests=300, share=0.3), [], 5, best_of=named("saffron", "bh", "toad"))
    assert [result.rule for result in measure(Study("", "", [case]))] == ["bh"]


def test_progress_adds_up_to_one():
    parts = []
    measure(custom.study(custom.Design(share=(0.1, 0.2)), named("bh")).with_trials(3), parts.append)
    assert len(parts) == 6
    assert sum(parts) == pytest.approx(1)


def test_every_kind_of_rule_can_be_measured():
    kinds = {}
    for rule in map(catalog.build, catalog.names()):
        kind = rule.mode, rule.value_field, "features" in rule.reads
        if kind not in kinds or rule.name.startswith(("saffron", "contextual")):
            kinds[kind] = rule.name
    design = custom.Design(tests=200, share=(0.5,), mean=5, batch=20, delay=2, features=True)
    for result in measure(custom.study(design, named(*kinds.values())).with_trials(5)):
        assert result.power.mean > 0.5, result.rule
        assert result.fdr.mean < 0.15, result.rule


@pytest.mark.parametrize("name", presets.PRESETS)
def test_every_preset_names_valid_rules(name):
    for study in presets.PRESETS[name]({}):
        for case in study.cases:
            methods = [*case.methods, *case.best_of]
            assert len({each.label for each in methods}) == len(methods)
            for each in (each for each in methods if each.procedure):
                catalog.build(each.procedure, study.alpha * each.alpha_share, each.params)


def test_producers_that_filter_or_reorder_tests_break_the_fdr():
    valid, promising, ordered, first, early, looks, _, batched, score, rank = measure(
        presets.PRESETS["producers"]({})[0].with_trials(40)
    )
    assert valid.fdr.mean < 0.06
    assert batched.mfdr.mean < 0.06
    assert min(each.fdr.mean for each in (promising, ordered, first, looks, score)) > 0.1
    assert early.mfdr.mean > 0.1
    assert promising.power.mean < 0.93  # the effects that were never sent are missed
    assert rank.discoveries.mean == 0


def test_a_whole_rule_on_each_partition_breaks_the_fdr():
    (study,) = presets.PRESETS["partitions"]({})
    _, whole, *split = measure(replace(study, cases=study.cases[:1]).with_trials(100))
    assert whole.fdr.mean > 0.15
    assert max(each.fdr.mean for each in split) < 0.08


def test_repeated_bh_breaks_the_fdr_where_batch_bh_keeps_it():
    (study,) = presets.PRESETS["batching"]({})
    cases = [replace(case, methods=case.methods[:1]) for case in study.cases if case.x == 0.05]
    ours, _, repeated = measure(replace(study, cases=cases).with_trials(15))
    assert ours.fdr.mean < 0.05 < repeated.fdr.mean - 4 * repeated.fdr.error


def test_a_plot_shows_the_figures():
    study = custom.study(custom.Design(tests=100, share=(0.3, 0.1)), named("bh")).with_trials(4)
    results = measure(study)
    power, fdr = plots.draw(study, results).axes
    assert power.lines[0].get_xydata().tolist() == [[x.case.x, x.power.mean] for x in results[::2]]
    assert fdr.lines[1].get_ydata().tolist() == [x.fdr.mean for x in results[1::2]]


def test_tandem_keeps_the_fdr_and_matches_its_rivals_on_the_short_streams_of_its_table():
    study = presets.PRESETS["tandem"]({})[0]
    short = [case for case in study.cases if case.draw.share and case.draw.tests <= 1000]
    results = measure(dataclasses.replace(study, cases=short).with_trials(300))
    for case in short:
        of = {result.rule: result for result in results if result.case.stream == case.stream}
        best = max(of[name].power.mean for name in ("steady", "saffron", "addis"))
        assert of["tandem"].fdr.mean < 0.05, case.stream
        assert of["tandem"].power.mean >= 0.97 * best, case.stream
