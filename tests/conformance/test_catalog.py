import json
import math
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from streamfdr.cli import main
from streamfdr.cli.procedures import GUARANTEES, SITUATIONS
from streamfdr.errors import ConfigError
from streamfdr.procedures import catalog, modes
from streamfdr.procedures.batched.batch_bh import BatchBh
from streamfdr.procedures.contextual.default_learner import DefaultLearner
from streamfdr.procedures.sequential.saffron import Saffron
from streamfdr.procedures.sequential.steady import Steady
from tests.conformance.streams import Player, events, rules
from tests.data import ROOT

NEVER_VALID = (math.nan, math.inf, -1, -0.5, "nonsense", [0.1], 10**400)


@rules()
def test_each_parameter_refuses_bad_values_and_names_its_range(name):
    for parameter, default, valid in catalog.build(name).described:
        for bad in NEVER_VALID + ((0, True) if isinstance(default, float) else ()):
            with pytest.raises(ConfigError) as refusal:
                catalog.build(name, params={parameter: bad})
            if bad == "nonsense" and parameter in ("gamma", "model", "validation"):
                assert bad in str(refusal.value)  # taken for the name of a kind, or of a file
            else:
                assert parameter in str(refusal.value)
                assert valid in str(refusal.value)


@rules()
def test_alpha_and_unknown_parameters_are_refused(name):
    for bad in (*NEVER_VALID, 0, 1, True, None):
        with pytest.raises(ConfigError, match="0 < alpha < 1"):
            catalog.build(name, bad)
    with pytest.raises(ConfigError, match="no parameter 'colour'"):
        catalog.build(name, params={"colour": 1})


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("lord++", {"w0": 0.051}, "0 < w0 ≤ 0.05 (alpha)"),
        ("saffron", {"lambda": 1}, "0 < lambda < 1"),
        ("saffron", {"lamda": 0.3}, "Did you mean 'lambda'?"),
        ("saffron", {"lambda": 0.3, "lambda_": 0.3}, "Give only one"),
        ("addis", {"lambda_": 0.5}, "0 < lambda < 0.5 (tau)"),
        ("addis", {"tau": 1.01}, "0 < tau ≤ 1"),
        ("d-lord", {"w0": 0.03}, "0 < w0 ≤ 0.025 (tau·alpha)"),
        ("alpha-investing", {"w0": 0.02, "b0": 0.04}, "0 < b0 ≤ 0.03"),
        ("lord-recent", {"w0": 0.02, "b0": 0.01}, "0.02 ≤ b0 ≤ 0.03"),
        ("lord-recent++", {"w0": 0.02}, "0.025 ≤ w0 < 0.05"),
        ("lord-dep", {"gamma": "log"}, "Σγ(j)·(1 + log j) ≤ alpha/b0 = 1.11111"),
        ("lord-dep", {"gamma": {"c": 0.139307 / 0.9}}, "= 1.1111111111, not 1.11111"),
        ("decay-lord", {"delta": 1.5}, "0 < delta ≤ 1"),
        ("batch-bh", {"max_level": 2}, "0 < max_level ≤ 1"),
        ("lond", {"form": "min"}, "one of plus-one, max"),
        ("saffron", {"gamma": {"kind": "power", "s": 1}}, "1.0001 ≤ s ≤ 5"),
        ("lond", {"gamma": {"s": 1 + 1e-15}, "horizon": 100_000}, "1.0001 ≤ s ≤ 5"),
        ("saffron", {"gamma": {"kind": "power", "c": 0.44}}, "0 < c ≤ 0.4374901658"),
        ("saffron", {"gamma": {"kind": "log", "c": 0.0791}}, "0 < c ≤ 0.0790819"),
        ("saffron", {"gamma": {"kind": "log", "s": 2}}, "no parameter 's'"),
        ("saffron", {"gamma": {"kind": "list"}}, "a list of 1 to 100,000"),
        ("saffron", {"gamma": {"values": [0.2, 0.3]}}, "never rise"),
        ("saffron", {"gamma": {"values": [0.6, 0.5]}}, "sum ≤ 1"),
        ("saffron", {"gamma": {"values": [0, 0]}, "horizon": 2}, "0 < sum"),
        ("saffron", {"horizon": 2.5}, "a whole number"),
        ("saffron", {"horizon": 5, "gamma": {"horizon": 6}}, "Give only one"),
        ("saffron", [1], "must be a mapping"),
        ("safron", {}, "Did you mean 'saffron'?"),
        (["saffron"], {}, "There is no procedure"),
    ],
)
def test_a_parameter_error_says_what_would_be_valid(name, params, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        catalog.build(name, 0.05, params)


def test_other_spellings_give_the_same_procedure():
    assert catalog.build("lord") == catalog.build("lord++")
    assert catalog.build("addis", 0.1, {"lambda_": 0.1}) == catalog.build(
        "addis", 0.1, {"lambda": 0.1}
    )
    inside = catalog.build("lord++", 0.1, {"gamma": {"kind": "power", "s": 2, "horizon": 50}})
    assert inside == catalog.build("lord++", 0.1, {"gamma": {"s": 2.0}, "horizon": 50.0})


@rules()
def test_its_parameters_as_json_build_the_same_procedure(name):
    takes_horizon = "horizon" in catalog.build(name).params and not name.endswith("lord-dep")
    for params in ({}, {"horizon": 1000}) if takes_horizon else ({},):
        first = catalog.build(name, 0.07, params)
        again = catalog.build(name, 0.07, json.loads(json.dumps(first.params)))
        assert again == first
        script = events(first, 0, count=50)
        assert Player(again).play(script).bits() == Player(first).play(script).bits()


@pytest.mark.parametrize(
    ("name", "cls", "misspelt", "meant"),
    [
        ("saffron", Saffron, "setle", "settle"),
        ("contextual", Steady, "is_charge", "is_charged"),  # a rule inside another
        ("contextual", DefaultLearner, "lern", "learn"),
        ("batch-bh", BatchBh, "levels", "level"),
    ],
)
def test_a_misspelt_method_is_rejected_with_a_suggestion(monkeypatch, name, cls, misspelt, meant):
    monkeypatch.setattr(cls, misspelt, getattr(cls, meant), raising=False)
    with pytest.raises(TypeError) as error:
        catalog.build(name)
    assert f"{cls.__name__} has a method '{misspelt}'" in str(error.value)
    assert f"Did you mean '{meant}'?" in str(error.value)


def test_no_two_rule_classes_share_a_name():
    """numba tells NamedTuples apart by name."""
    classes = {type(catalog.build(name).rule) for name in catalog.names()}
    assert len({cls.__name__ for cls in classes}) == len(classes)


@rules(lambda procedure: procedure.async_twin)
def test_an_async_twin_exists(name):
    assert catalog.build(catalog.build(name).async_twin).mode is modes.ASYNC


@rules()
def test_the_command_and_the_manual_describe_each_rule(name):
    procedure = catalog.build(name)
    assert name in CliRunner().invoke(main, ["procedures", "--all"]).output
    printed = " ".join(CliRunner().invoke(main, ["procedures", name]).output.split())
    assert GUARANTEES[procedure.guarantee] in printed
    assert procedure.condition in printed
    assert all(parameter in printed for parameter in procedure.params)
    details = json.loads(CliRunner().invoke(main, ["procedures", name, "--json"]).output)
    assert details["defaults"] == {"alpha": 0.05, **procedure.params}
    assert f"`{name}`" in (ROOT / "docs" / "reference/procedures.md").read_text()


def test_the_guide_is_short_and_leads_only_to_rules_that_need_no_more_than_valid_p_values():
    printed = " ".join(CliRunner().invoke(main, ["procedures"]).output.split())
    assert printed.startswith("Keep the default")
    assert "--procedure tandem fdr. The guarantee holds if" in printed
    assert "addis" not in printed
    for name, params in SITUATIONS.values():
        assert not catalog.build(name, params=params).discards


@rules()
def test_the_condition_warns_of_discrete_p_values_exactly_if_the_rule_discards(name):
    procedure = catalog.build(name)
    discards = procedure.params.get("tau", 1) < 1
    assert ("discrete" in procedure.condition) == discards
    assert ("uniformly conservative" in procedure.entry.assumes) == discards
    if "tau" in procedure.params:
        lowered = catalog.build(name, params={"tau": 0.5})
        assert "discrete" in lowered.condition
        assert "uniformly conservative" in lowered.entry.assumes
        safe = catalog.build(name, params={"tau": 1})
        assert "discrete" not in safe.condition
        assert "conservative" not in safe.entry.assumes


@pytest.mark.parametrize(
    ("name", "params", "words"),
    [
        ("tandem", {}, "valid and independent, and no result affects which tests are run"),
        ("tandem", {"discard": True}, "discrete and always-valid p-values often do not"),
        ("lond", {}, "valid and independent,"),
        ("lond", {"form": "max"}, "positively dependent"),
        ("lond", {"dependent": True}, "however they depend on each other"),
        ("steady-async", {}, "what was known when its test started"),
        ("steady-minibatch", {}, "the batches that closed before it"),
    ],
)
def test_the_condition_follows_the_parameters(name, params, words):
    assert words in catalog.build(name, params=params).condition


def test_advice_for_overlapping_tests_asks_no_more_of_the_p_values():
    assert catalog.build("tandem").async_advice == "steady-async"
    assert catalog.build("steady").async_advice == "steady-async"
    assert catalog.build("saffron").async_advice == "saffron-async"


def test_neither_building_nor_listing_imports_numba():
    program = """
import sys
import streamfdr
assert "numpy" not in sys.modules
from streamfdr.cli import main
from streamfdr.procedures import catalog
for name in catalog.names():
    catalog.build(name)
main(["procedures", "--all"], standalone_mode=False)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, cwd=ROOT)
