"""The preset with daily looks."""

import numpy as np

from streamfdr.simulate import presets
from streamfdr.simulate.experiments import DAYS, UNITS
from streamfdr.simulate.study import measure
from tests.evidence.events import answered

[STUDY] = presets.PRESETS["peeking"]({})


def test_peeking_breaks_the_level_and_looks_keep_it():
    naive, peeked, patient, planned, unplanned, _, wins, metrics = measure(STUDY.with_trials(12))
    assert naive.fdr.mean > 0.5
    assert peeked.fdr.mean > 0.1
    assert max(x.fdr.mean for x in (planned, unplanned, wins, metrics)) < 0.05
    assert planned.power.mean >= 0.95 * patient.power.mean
    assert planned.day.mean < 0.8 * patient.day.mean


def test_the_simulation_finds_what_a_partition_does():
    case = STUDY.cases[2]
    stream = case.draw(np.random.default_rng(1))
    looks = sorted(
        (day + age, test, age) for test, day in enumerate(stream.launches) for age in range(DAYS)
    )
    events = [
        {
            "id": test,
            "planned": 2 * UNITS[-1],
            "control": {"n": UNITS[age], "mean": 0, "variance": 1},
            "treatment": {"n": UNITS[age], "mean": stream.differences[test, age], "variance": 1},
        }
        for _, test, age in looks
    ]
    days = np.zeros(len(stream.launches), int)
    for answer in answered(events):
        if answer.get("discovery"):
            days[answer["id"]] = looks[answer["offset"]][2] + 1
    assert days.any()
    assert case.methods[0].prepare(STUDY.alpha)(stream).tolist() == days.tolist()
