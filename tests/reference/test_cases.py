"""Every file in cases/: thresholds to a relative 1e-9, and discoveries exactly."""

import json
from collections import defaultdict
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

from streamfdr.procedures import catalog

FILES = sorted((Path(__file__).parent / "cases").glob("*.json"))
CASES = [case for path in FILES for case in json.loads(path.read_text())]


def build(case):
    params = dict(case["params"])
    if case["procedure"].startswith("weighted-"):
        params["trust_weights"] = True  # the cases are of the rules as published
    return catalog.build(case["procedure"], params.pop("alpha"), params)


def sequential(accounts, family, given):
    for i, value in enumerate(given.get("p") or given["e"]):
        accounts.test(family, value, given["weights"][i] if "weights" in given else 1.0)
    return accounts.flush()[:2]


def overlapping(accounts, family, given):
    """A result arrives once `decision_times` tests have started."""
    ending = defaultdict(list)
    for i, time in enumerate(given["decision_times"]):
        ending[min(time, len(given["p"]))].append(i)
    tickets, results = [], {}
    for started in range(1, len(given["p"]) + 1):
        weight = given["weights"][started - 1] if "weights" in given else 1.0
        tickets.append(accounts.start(family, weight))
        for i in ending[started]:
            results[i] = len(tickets) + len(results)
            accounts.result(family, tickets[i], given["p"][i])
    outcomes, places = accounts.flush(), [results[i] for i in range(len(tickets))]
    return outcomes.thresholds[places], outcomes.discoveries[places]


def lagged(accounts, family, given):
    for p, lag in zip(given["p"], given["lags"], strict=True):
        accounts.test(family, p, lag=lag)
    return accounts.flush()[:2]


def batches(given):
    pairs = zip(given.get("batch") or [0] * len(given["p"]), given["p"], strict=True)
    return [np.array([p for _, p in group]) for _, group in groupby(pairs, lambda pair: pair[0])]


def minibatched(accounts, family, given):
    for name, batch in enumerate(batches(given)):
        for p in batch:
            accounts.test(family, p, batch=str(name))
        accounts.close_batch(family, str(name))
    return accounts.flush()[:2]


def batched(accounts, family, given):
    outcomes = [accounts.test_batch(family, batch) for batch in batches(given)]
    levels = [np.full(len(outcome.thresholds), outcome.level) for outcome in outcomes]
    return np.concatenate(levels), np.concatenate([outcome.discoveries for outcome in outcomes])


def late(accounts, family, given):
    deadlines = np.array(given["deadlines"]) if "deadlines" in given else None
    return accounts.test_batch(family, np.array(given["p"]), deadlines)[:2]


DRIVERS = {
    "sequential": sequential,
    "async": overlapping,
    "lag": lagged,
    "minibatch": minibatched,
    "batch": batched,
    "offline": batched,
    "deadline": late,
}


def cases(having="level"):
    chosen = [case for case in CASES if having in case["expected"]]
    return pytest.mark.parametrize("case", chosen, ids=lambda c: f"{c['procedure']}:{c['name']}")


@cases()
def test_thresholds_and_discoveries_match_the_reference(case):
    procedure = build(case)
    accounts = procedure.accounts()
    levels, discoveries = DRIVERS[procedure.mode.name](accounts, accounts.open(), case["input"])
    if "digits" in case:  # the reference is rounded, so round ours in the same way
        levels = [float(f"{level:.{case['digits']}g}") for level in levels]
    np.testing.assert_allclose(levels, case["expected"]["level"], rtol=1e-9, atol=0)
    assert discoveries.tolist() == [bool(flag) for flag in case["expected"]["discovery"]]


@cases(having="cutoff")
def test_a_batch_reports_its_cutoff_as_every_threshold(case):
    accounts = build(case).accounts()
    family = accounts.open()
    for batch, cutoff in zip(batches(case["input"]), case["expected"]["cutoff"], strict=True):
        np.testing.assert_allclose(accounts.test_batch(family, batch).thresholds, cutoff, rtol=1e-9)


@cases(having="discovered_at")
def test_a_late_discovery_is_made_at_the_right_time(case):
    accounts, times = build(case).accounts(), np.array(case["expected"]["discovered_at"])
    for now in {*times, *(times - 1)} - {0, -1}:
        so_far = {name: values[:now] for name, values in case["input"].items()}
        discoveries = late(accounts, accounts.open(), so_far)[1]
        assert discoveries.tolist() == ((times > 0) & (times <= now))[:now].tolist()
