"""P-values from a series' readings."""

import csv
from collections import Counter

import numpy as np
import pytest

import streamfdr
from tests.data import data_file


def p_values(series, side="both"):
    return np.array(list(map(streamfdr.Readings(side).p_value, series)))


@pytest.mark.parametrize(
    ("side", "reading", "expected"),
    [
        ("both", 150, 0.00131872),
        ("both", 50, 1),
        ("both", -49, 0.00131872),
        ("high", 150, 0.00065936),
        ("high", -49, 1),
        ("high", 80, 1),
        ("low", -49, 0.00065936),
    ],
)
def test_spot_values(side, reading, expected):
    assert p_values([*range(1, 101), reading], side)[-1] == pytest.approx(expected, rel=5e-6)


def test_the_first_hundred_readings_only_teach():
    assert p_values([*range(99), 1e9]).tolist() == [1] * 100


def test_a_flat_series_gives_a_rank():
    assert p_values([0] * 200 + [5], "high")[-2:].tolist() == [1, 1 / 201]


def test_an_incident_is_forgotten_after_two_blocks():
    quiet = np.random.default_rng(1).random(8192).tolist()
    assert p_values([1e6, *quiet[1:], 2])[-1] == p_values([*quiet, 2])[-1]
    assert p_values([1e6, *quiet[2:], 2])[-1] > 1e-3


def alerts(series):
    return streamfdr.procedure("decay-lord").test_many(p_values(series)).discovery


@pytest.mark.parametrize("sign", [1, -1])
def test_an_outage_does_not_hide_the_same_one_a_thousand_readings_later(sign):
    draw = np.random.default_rng(0)
    series = draw.normal(30, 3, 3000)
    series[1000:1010] = series[2000:2010] = draw.normal(90, 3, 10)
    found = alerts((sign * series).tolist())
    assert found[1000:1010].all() and found[2000:2010].all()


def test_one_in_thirty_of_a_run_of_extreme_readings_joins_the_tail():
    found = p_values([*range(1, 101), *[1000] * 63], "high")[100:]
    scaled = found * np.arange(101, 164)  # without the fall that comes from a longer history
    assert np.flatnonzero(np.diff(scaled) > 1e-3 * scaled[:-1]).tolist() == [0, 30, 60]


def test_a_lasting_change_stops_raising_alerts():
    series = np.random.default_rng(0).normal(30, 3, 3000)
    series[1000:] += 60
    found = alerts(series.tolist())
    assert found[1000] and not found[1200:].any()


def test_p_values_are_exact_for_an_exponential_tail():
    found = p_values(np.random.default_rng(1).exponential(size=60_000).tolist(), "high")
    assert np.count_nonzero(found <= 0.002) == pytest.approx(120, abs=33)  # three standard errors


@pytest.mark.parametrize("reading", [float("nan"), float("inf"), None, "1"])
def test_a_bad_reading_is_refused_and_leaves_no_trace(reading):
    series = streamfdr.Readings()
    for x in range(1, 101):
        series.p_value(x)
    with pytest.raises(streamfdr.StreamfdrError, match="A reading must be"):
        series.p_value(reading)
    assert series.p_value(150) == pytest.approx(0.00131872, rel=5e-6)


def test_an_unknown_side_is_refused():
    with pytest.raises(streamfdr.StreamfdrError, match="both, high or low"):
        streamfdr.Readings("up")


def test_alerts_on_nab():
    series = {}
    with data_file("nab_readings.csv").open() as file:
        for row in csv.DictReader(file):
            series.setdefault(row["series"], []).append((float(row["value"]), row["window"]))
    raised, outside, totals = Counter(), Counter(), Counter()
    for name, rows in series.items():
        values, windows = map(np.array, zip(*rows, strict=True))
        found, quiet = alerts(values.tolist()), windows == "0"
        raised[name], outside[name] = found.sum(), found[quiet].sum()
        at = np.flatnonzero(found)
        episodes = np.split(at, np.flatnonzero(np.diff(at) > 12) + 1)
        totals["incidents"] += len(set(windows[~quiet]))
        totals["caught"] += len(set(windows[found & ~quiet]))
        totals["episodes"] += len(episodes)
        totals["wholly outside"] += sum(quiet[episode].all() for episode in episodes)
    assert totals == {"incidents": 19, "caught": 11, "episodes": 48, "wholly outside": 30}
    names = [
        "24ae8d",
        "53ea38",
        "5f5533",
        "77c1ca",
        "825cc2",
        "ac20cd",
        "c6585a",
        "fe7f93",
        "room",
        "taxi",
    ]
    assert [raised[name] for name in names] == [5, 5, 13, 4, 92, 208, 6, 2, 75, 34]
    assert [outside[name] for name in names] == [5, 2, 2, 4, 9, 102, 6, 1, 16, 5]
