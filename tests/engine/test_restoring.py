"""The edit that a `settings_changed` hold gives restores the sealed settings, as it is written."""

import re

import pytest
import yaml

from streamfdr.engine.state.restoring import how_to_restore
from streamfdr.engine.state.seal import Seal, changed_settings, fingerprint
from tests.engine.test_carry import policy


def sealed(settings):
    origin = {"offset": 0, "epoch": 1, "first": 0, "topic_id": "t", "original_partitions": 1}
    rules = policy(**settings).rules
    return Seal(**origin, shards=2, partitions=1, fingerprint=fingerprint(rules))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"params": {"tau": 0.5}}, {"params": {"tau": 1}}),
        ({"alpha": 1e-05}, {"alpha": 0.1, "shards": 3}),
        ({"procedure": "steady", "params": {"tau": 0.5}}, {"procedure": "tandem"}),
        ({"procedure": "lond"}, {"procedure": "addis", "params": {"tau": 0.6}}),
        ({"expire_after": "1500ms", "dedup_window": 5}, {"expire_after": "2h"}),
        ({"family": {"field": "a: b"}, "forget_after": "1d"}, {"accept_bounds": True}),
        ({"fields": {"id": ["a", "b"]}}, {"fields": {"p_value": "p"}}),
        ({"skip": {"when": {"op": "d"}}}, {}),
    ],
)
def test_the_edit_restores_the_sealed_settings(old, new):
    seal = sealed({"procedure": "steady-async"} | old)
    config = {"procedure": "steady-async", "params": {}, "fields": {}} | new
    words = how_to_restore(seal, policy(**config).rules)
    for edit in re.findall("`(.*?)`", words):
        if ": " in edit:
            [(name, value)] = yaml.safe_load(edit).items()
            config[name] = config[name] | value if name in ("params", "fields") else value
        else:
            block, _, inner = edit.partition(".")
            (config[block] if inner else config).pop(inner or block, None)
    assert changed_settings(seal, policy(**config).rules) == [], words


def test_a_change_of_rule_is_named_without_the_two_rules_parameters():
    seal = sealed({"procedure": "weighted-saffron"})
    assert changed_settings(seal, policy(procedure="relay", alpha=0.1).rules) == [
        "alpha was 0.05 and is now 0.1",
        'procedure was "weighted-saffron" and is now "relay"',
    ]


def test_a_value_that_the_seal_only_hashes_is_named():
    seal = sealed({"procedure": "lond", "fields": {"p_value": "p" * 60}})
    words = how_to_restore(seal, policy(procedure="lond").rules)
    assert words == "To go on as before, put back the earlier `fields.p_value`."
