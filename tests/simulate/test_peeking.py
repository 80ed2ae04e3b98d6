"""The presets with daily looks."""

from dataclasses import replace

import numpy as np
import pytest

from streamfdr.simulate.experiments import DAYS, Ratios
from streamfdr.simulate.looking import Looking
from streamfdr.simulate.presets import experiments
from streamfdr.simulate.study import measure
from tests.evidence.events import answered


def test_peeking_breaks_the_level_and_looks_keep_it():
    naive, at_end, peeked, patient, planned, unplanned, *teams, metrics = measure(
        experiments.peeking().with_trials(6)
    )
    assert naive.fdr.mean > 0.5
    assert min(at_end.fdr.mean, peeked.fdr.mean) > 0.1
    assert max(x.fdr.mean for x in (patient, planned, unplanned, *teams, metrics)) < 0.05
    assert planned.power.mean >= 0.95 * patient.power.mean
    assert planned.day.mean < 0.8 * patient.day.mean
    assert planned.power.mean > teams[0].power.mean


def test_the_check_of_the_split_keeps_the_level_on_ramps():
    checked, unchecked, slight, _ = measure(experiments.ramps().with_trials(4))
    assert max(checked.fdr.mean, slight.fdr.mean) < 0.05
    assert unchecked.fdr.mean > 0.2


def test_two_accounts_keep_the_level_among_the_wins():
    two, one = measure(experiments.wins().with_trials(10))
    assert two.fdr.mean < 0.05 < 0.15 < one.fdr.mean
    assert two.power.mean > 0.15


def test_with_ends_a_little_less_traffic_costs_little():
    full, _, short, without = (x.power.mean for x in measure(experiments.ends().with_trials(6)))
    assert full - short < 0.03
    assert full - without > 0.2


def test_a_ratios_estimates_keep_the_level_and_its_sessions_do_not():
    estimates, sessions = measure(experiments.ratios().with_trials(10))
    assert estimates.discoveries.mean <= 0.1
    assert sessions.discoveries.mean > 1


def test_the_delta_method_gives_the_error_that_the_ratio_has():
    estimate, error, _ = Ratios(count=1000, daily=10)(np.random.default_rng(1)).estimates[:, -1].T
    assert (estimate / error).std() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("procedure", ["relay", "steady-async"])
def test_the_simulation_finds_what_a_partition_does(procedure):
    draw = replace(experiments.USUAL, count=150, metrics=2, traffic=0.99, first_share=0.1)
    stream = draw(np.random.default_rng(1))
    looks = sorted(
        (day + age, test, age) for test, day in enumerate(stream.launches) for age in range(DAYS)
    )
    events = [
        {"id": test, "planned": stream.planned, "day": int(day), "ends": int(day) - age + DAYS - 1}
        | {
            arm: dict(zip(("n", "mean", "variance"), totals.tolist(), strict=True))
            for arm, totals in zip(
                ("control", "treatment"), stream.totals[test, age].reshape(2, 3), strict=True
            )
        }
        for day, test, age in looks
    ]
    days = np.zeros(len(stream.launches), int)
    for answer in answered(events, procedure=procedure, fields={"time": "day"}):
        if answer.get("discovery"):
            days[answer["id"]] = looks[answer["offset"]][2] + 1
    assert days.any()
    assert Looking("", procedure, ends=True).prepare(0.05)(stream).tolist() == days.tolist()
