"""When a rule changes from plain Python to compiled code."""

import numpy as np
import pytest

import streamfdr
from streamfdr.jit import switch
from streamfdr.procedures import catalog, kernel


@pytest.fixture
def compilations(monkeypatch):
    """The rules for which compiled code was asked, as if in a new process with an empty cache."""
    asked, shared = [], switch.Switch("no such kernel")
    monkeypatch.setattr(switch, "named", lambda name: shared)
    monkeypatch.setattr(kernel, "compiled_for", lambda rule: asked.append(rule) or skip_all)
    return asked


def skip_all(*arguments):
    return len(arguments[7])


def test_a_small_job_is_not_compiled(compilations):
    streamfdr.procedure("saffron").test_many(np.full(200, 0.5))
    assert compilations == []


def test_a_large_job_is_compiled_before_it_starts(compilations, monkeypatch):
    monkeypatch.setattr(kernel, "run_plain", None)
    streamfdr.procedure("saffron").test_many(np.full(100_000, 0.5))
    assert len(compilations) == 1


def test_the_small_jobs_of_many_rules_add_up(compilations, monkeypatch):
    monkeypatch.setattr(kernel, "run_plain", skip_all)
    for _ in range(50):
        streamfdr.procedure("saffron").test_many(np.full(1000, 0.5))
    assert 0 < len(compilations) < 50


def test_after_warm_up_even_one_test_runs_compiled(compilations, monkeypatch):
    monkeypatch.setattr(kernel, "run_plain", None)
    rule = streamfdr.procedure("saffron")
    kernel.warm_up(rule._accounts._rule)
    rule.test_many([0.5])
    assert len(compilations) == 2


def test_a_job_that_an_open_test_slows_is_compiled_part_way(compilations, monkeypatch):
    monkeypatch.setattr(switch, "IMPORT", 0.0)
    accounts = catalog.build("saffron-async").accounts()
    accounts.start(family := accounts.open())
    for _ in range(4000):  # too few to compile for, were it not for the open test
        accounts.test(family, 0.0)
    accounts.flush()
    assert len(compilations) == 1
